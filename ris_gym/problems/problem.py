"""What defines an env."""

from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass, field

from ris_gym.physics.cascade import Batch
from ris_gym.problems.codec import Codec
from ris_gym.problems.setup import Setup
from ris_gym.problems.simulator import Simulator
from ris_gym.scenario import Scenario
from ris_gym.support.settings import Options, Settings


@dataclass(frozen=True)
class Problem:
    """An env, as tasks, Gymnasium's interfaces and the other packages know it.

    Attributes:
        entry_point, vector_entry_point: Its classes, as Gymnasium registers them.
        slots: The steps of an episode that are scored.
        codec: Its link, apart from any episode.
        simulator: Makes the observation, the step and the reward for a number of links.
        own_settings: The fields of `Setup` that only this env fills, and their types.
        defaults: Where its defaults differ from those of the settings' own classes.
        refuses_channels: Why it cannot play given channels, if it cannot.
        model_settings: Its settings that a user's `channel_model` takes the place of.
        suggest: Further defaults, which follow from the other settings and the given channels.
        fit: Fields that are fitted to the user's channels, given the settings that they stated.
        check: Refuses settings that do not fit together.
        probes: How many steps that earn nothing come before the slots. The episode then terminates.
    """

    env_id: str
    entry_point: str
    vector_entry_point: str
    slots: int
    observation_size: Callable[[Setup], int]
    action_size: Callable[[Setup], int]
    codec: Codec
    simulator: Callable[[Setup, int], Simulator]
    own_settings: Mapping[str, type[Settings]] = field(default_factory=dict)
    defaults: Mapping[str, object] = field(default_factory=dict)
    refuses_channels: str = ""
    model_settings: tuple[str, ...] = ()
    scenario_kind: type[Scenario] = Scenario
    suggest: Callable[[Options, Batch | None], Options] = lambda *_: {}
    fit: Callable[[Setup, Collection[str]], Options] = lambda *_: {}
    check: Callable[[Setup], None] = lambda _: None
    probes: Callable[[Setup], int] | None = None

    @property
    def time_limit(self) -> int | None:
        """Where an episode is truncated; None if it terminates."""
        return None if self.probes else self.slots

    @property
    def own_names(self) -> list[str]:
        """The names of the settings that only this env takes."""
        return [name for group in self.own_settings.values() for name in group.names()]
