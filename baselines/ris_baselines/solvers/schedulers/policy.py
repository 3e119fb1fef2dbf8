"""The schedulers by name, as `Expert` plays them."""

from functools import cached_property

from ris_baselines.running.jobs import Compute
from ris_baselines.solvers.schedulers.rules import RULES, rules_for
from ris_baselines.solvers.schedulers.scheduler import Phases, Scheduler
from ris_baselines.solvers.schedulers.tuning import Method, Variant, tuned_index
from ris_baselines.solvers.solver import Request
from ris_baselines.solvers.tactics import Tactics
from ris_baselines.solvers.variants import without_surface
from ris_gym.links.quick_design import check_linear, closed_form
from ris_gym.support.arrays import Bool, Real
from ris_gym.support.default import Default
from ris_gym.support.errors import InputError
from ris_gym.task import Task

INDEX, RANDOM_PHASE, NO_RIS = "tuned_index", "random_phase", "no_ris"
INDICES = {INDEX: Variant(), NO_RIS: Variant(NO_RIS, phases="off", effort=1 / 3)}
"""The schedulers that are tuned."""
PHASES: dict[str, Phases] = {RANDOM_PHASE: "random", NO_RIS: "off"}


def scheduler_named(task: Task, method: object) -> str | None:
    """Return the scheduler that a method spells, or None if it is a solver's name."""
    name = str(method).lower().replace("-", "_")
    if not task.episode.dynamics.scores_episodes:
        if name in (INDEX, *RULES):
            raise InputError(f"{name} is a scheduler, so it needs a task with dynamics=")
        return None
    if isinstance(method, Default):
        return INDEX
    if name in RULES and name not in rules_for(task):
        raise InputError(f"{name} reads the ages of packets, so it needs dynamics=Traffic(...)")
    if name == NO_RIS and task.link.has_direct_path and task.goal.access == "linear":
        return name
    return name if name in (INDEX, RANDOM_PHASE, *RULES) else None


def index_of(
    task: Task, method: str, slots: int | None = None, compute: Compute | None = None
) -> Method:
    """Return the tuned index that one of `INDICES` plays."""
    task = without_surface(task) if method == NO_RIS else task
    return tuned_index(task, slots, compute, INDICES[method])


class SchedulerPolicy:
    """Tell it of each new episode, with `reset()` or `episode_start`. Some rules remember rates."""

    def __init__(self, task: Task, method: str, request: Request, tactics: Tactics) -> None:
        self.task, self.method, self.seed = task, scheduler_named(task, method) or "", request.seed
        check_linear(task.link, self.method)
        self.closed_form = closed_form(task.link, task.saves_power and self.method in INDICES)
        if tactics != Tactics():
            raise InputError(f"{self.method} is a scheduler, which takes no tactics")
        self.reset()

    @cached_property
    def weighing(self) -> Method:
        if self.method in INDICES:
            return index_of(self.task, self.method)
        return "max_weight" if self.method == RANDOM_PHASE else self.method

    def reset(self) -> None:
        self._scheduler: Scheduler | None = None

    def act(self, obs: Real, episode_start: Bool | None) -> Real:
        if self._scheduler is None:
            phases = PHASES.get(self.method, "designed")
            self._scheduler = Scheduler(self.task, self.weighing, phases, self.seed)
        return self._scheduler.act(obs, episode_start)
