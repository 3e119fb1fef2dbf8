"""The methods for a flight by name, as `Expert` plays them."""

from functools import cached_property

from ris_baselines.running.jobs import Compute
from ris_baselines.solvers.flights.planner import Planner
from ris_baselines.solvers.schedulers.policy import NO_RIS
from ris_baselines.solvers.schedulers.scheduler import Scheduler
from ris_baselines.solvers.schedulers.steering import CENTROID, GREEDY, HOVER
from ris_baselines.solvers.schedulers.tuning import Method, Variant, tuned_index
from ris_baselines.solvers.solver import Request
from ris_baselines.solvers.tactics import Tactics
from ris_baselines.solvers.variants import without_surface
from ris_gym.links.quick_design import check_linear, closed_form
from ris_gym.support.arrays import Bool, Real
from ris_gym.support.default import Default
from ris_gym.support.errors import InputError, unknown
from ris_gym.task import Task

PLANNER = "planner"
VARIANTS = {
    each.name: each
    for each in (
        Variant(GREEDY, GREEDY, effort=2),
        Variant(CENTROID, CENTROID, effort=1 / 3),
        Variant(HOVER, HOVER, effort=1 / 6),
        Variant("random_phase", GREEDY, "random", effort=1 / 6),
        Variant(NO_RIS, GREEDY, "off", effort=1 / 3),
    )
}
"""The methods that are an index. Those that come near the planner are tuned the longest."""


def flight_methods(task: Task) -> list[str]:
    return [PLANNER, *(name for name in VARIANTS if name != NO_RIS or task.link.has_direct_path)]


def indices_of(
    task: Task, method: str, slots: int | None = None, compute: Compute | None = None
) -> dict[str, Method]:
    """Return the tuned indices that a method plays."""
    names = (GREEDY, CENTROID, HOVER) if method == PLANNER else (method,)
    task = without_surface(task) if method == NO_RIS else task
    return {name: tuned_index(task, slots, compute, VARIANTS[name]) for name in names}


class FlightPolicy:
    """An observation shows when an episode begins.

    Attributes:
        slots: Those of an episode that are played.
    """

    def __init__(self, task: Task, method: str, request: Request, tactics: Tactics) -> None:
        name = PLANNER if isinstance(method, Default) else str(method).lower().replace("-", "_")
        if name not in flight_methods(task):
            raise unknown("method for a flight", method, flight_methods(task))
        check_linear(task.link, name)
        if tactics != Tactics():
            raise InputError(f"{name} flies and schedules, and takes no tactics")
        self.task, self.method, self.seed, self.slots = task, name, request.seed, task.slots
        self.closed_form = closed_form(task.link, task.saves_power)
        self.reset()

    @cached_property
    def indices(self) -> dict[str, Method]:
        return indices_of(self.task, self.method)

    def reset(self) -> None:
        self._scheduler: Planner | Scheduler | None = None

    def act(self, obs: Real, episode_start: Bool | None) -> Real:
        if self._scheduler is None:
            self._scheduler = self._player([*self.indices.values()])
        return self._scheduler.act(obs, episode_start)

    def _player(self, indices: list[Method]) -> Planner | Scheduler:
        if self.method == PLANNER:
            return Planner(self.task, indices, self.slots, self.seed)
        return Scheduler(self.task, indices[0], VARIANTS[self.method].phases, self.seed)
