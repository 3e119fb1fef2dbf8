"""The four envs. Each is a link and an episode, with the settings that those need."""

from collections.abc import Mapping
from dataclasses import dataclass, field

from ris_gym.episodes.mobile import MobileEpisodes
from ris_gym.episodes.pilot import PilotEpisodes
from ris_gym.episodes.static import StaticEpisodes
from ris_gym.links.link import Link
from ris_gym.links.multi_feed import MULTI_FEED
from ris_gym.links.one_beam import ONE_BEAM
from ris_gym.settings.base import Settings
from ris_gym.settings.feeds import Feeds, MultiFeedScenario
from ris_gym.settings.mobility import Mobility
from ris_gym.settings.pilots import Pilots
from ris_gym.settings.scenario import Scenario
from ris_gym.support.errors import unknown


@dataclass(frozen=True)
class Problem:
    """An env, as tasks, Gymnasium and the other packages know it.

    Attributes:
        slots: The steps of an episode that are scored.
        own_settings: The fields of `Task` that only this env fills, and their types.
        defaults: Where its defaults differ from those of the settings' own classes.
        has_penalty: With the default objective and access, its reward is the sum-rate less a QoS
            penalty. Otherwise a slot that misses the QoS earns nothing.
    """

    env_id: str
    link: Link
    episode: type[StaticEpisodes]
    slots: int
    own_settings: Mapping[str, type[Settings]] = field(default_factory=dict)
    defaults: Mapping[str, object] = field(default_factory=dict)
    scenario_kind: type[Scenario] = Scenario
    has_penalty: bool = False

    @property
    def time_limit(self) -> int | None:
        """Where an episode is truncated; None if it terminates."""
        return None if self.episode is PilotEpisodes else self.slots

    @property
    def own_names(self) -> list[str]:
        """The names of the settings that only this env takes."""
        return [name for group in self.own_settings.values() for name in group.names()]


STATIC = Problem("TransRIS-v0", ONE_BEAM, StaticEpisodes, 50, has_penalty=True)
MOBILE = Problem(
    "TransRISMobile-v0",
    ONE_BEAM,
    MobileEpisodes,
    200,
    {"mobility": Mobility},
    defaults={"estimation_error": 0.1},
    has_penalty=True,
)
MULTIFEED = Problem(
    "TransRISMultiFeed-v0",
    MULTI_FEED,
    StaticEpisodes,
    50,
    {"feeds": Feeds},
    scenario_kind=MultiFeedScenario,
)
PILOT = Problem("TransRISPilot-v0", ONE_BEAM, PilotEpisodes, 1, {"pilots": Pilots})
PROBLEMS: dict[str, Problem] = {
    problem.env_id: problem for problem in (STATIC, MOBILE, MULTIFEED, PILOT)
}


def problem_named(name: object) -> Problem:
    """Return the problem whose env id `name` spells, in any letter case."""
    for env_id, problem in PROBLEMS.items():
        if str(name).lower() == env_id.lower():
            return problem
    raise unknown("env", name, PROBLEMS)
