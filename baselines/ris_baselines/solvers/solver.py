"""What `solve`, `Expert` and the benchmarks need to know of a method."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from ris_baselines.running.jobs import Compute
from ris_baselines.solvers.ao.settings import AOSettings, Restrictions
from ris_baselines.solvers.bounds import proved_infeasible
from ris_baselines.solvers.solution import Solution, Status
from ris_baselines.solvers.tactics import Tactics
from ris_gym.channels.cascade import Batch
from ris_gym.links.link import Link
from ris_gym.settings.scenario import Scenario
from ris_gym.support.arrays import Complex, Real
from ris_gym.support.limits import check_seed
from ris_gym.surfaces.passive import Surface
from ris_gym.task import Task

Variant = Callable[[Task], Task]


def same_task(task: Task) -> Task:
    return task


@dataclass(frozen=True)
class Request:
    """How to solve: the arguments of `solve` after the channels and the method."""

    seed: int = 0
    settings: AOSettings = AOSettings()
    compute: Compute = Compute(workers=1)
    cache: bool = False

    def __post_init__(self) -> None:
        object.__setattr__(self, "seed", check_seed(self.seed))


@dataclass(frozen=True)
class Solver:
    """A method of `solve`.

    Attributes:
        description: One line for reports.
        run: Solves a batch of checked channels.
        link: The kind of link that it can design for.
        surface: The kind of surface that it can design for. None is the passive one alone.
        variant: Gives the task in which it is solved and scored.
        any_goal: It optimises every objective and access scheme. The others optimise the sum-rate
            under linear access, and any task still scores their designs.
        title: Its name in a table's heading, if that is another.
        batched: A batch shares its work, so the time for one channel must be measured alone.
        slow: It would take many minutes over the slots of a report's episodes.
        closed_form: Which parts of its design come from closed forms.
        refine: Carries on from beams [B, M] for some steps, with some inertia. Gives [B, S, M].
    """

    name: str
    description: str
    run: Callable[[Task, Any, Request], Solution]
    link: type
    any_goal: bool = False
    title: str = ""
    batched: bool = False
    slow: bool = False
    closed_form: str = ""
    restrictions: Restrictions = field(default_factory=Restrictions)
    refine: Callable[[Scenario, Complex, Complex, int, float], Complex] | None = None
    surface: type[Surface] | None = None
    variant: Variant = same_task

    def designs_for(self, link: Link) -> bool:
        fits = isinstance(link.surface, self.surface) if self.surface else link.surface.is_passive
        return fits and isinstance(link, self.link)

    def serves(self, task: Task) -> bool:
        """Return whether it optimises what the task scores."""
        return self.any_goal or task.linear_sum_rate


class Turn(NamedTuple):
    """What a solver that plays as a policy knows in a slot.

    Attributes:
        task: With the margins of the tactics.
        last: [B, M], the coefficients that it last asked for.
    """

    task: Task
    channels: Batch
    last: Complex
    tactics: Tactics
    request: Request


def solution_of(
    task: Task,
    channels: Batch,
    design: Any,
    seconds: Real,
    status: ArrayLike = Status.SOLVED.value,
    earlier: Sequence[Real] | None = None,
) -> Solution:
    """Return a batch of applied designs with what they earn in the env, which is all they claim.

    Args:
        status: Why the solver stopped, for the designs that meet the QoS.
        earlier: For each channel, the users' rates before its last round, [rounds, K].
    """
    terms = task.link.design_terms(channels, replace(design, applied=True))
    met, rates = terms["qos_met"], list(terms["rates"][:, None])
    states = np.full(len(met), status, "U20")
    states[np.isin(states, [Status.NO_SOLUTION_FOUND, Status.PROVED_INFEASIBLE])] = Status.SOLVED
    if not met.all():
        proved = proved_infeasible(task, channels[~met])
        states[~met] = np.where(proved, Status.PROVED_INFEASIBLE, Status.NO_SOLUTION_FOUND)
    if earlier is not None:
        rates = list(map(np.concatenate, zip(earlier, rates, strict=True)))
    return Solution(design, terms["sum_rate"] * met, met, states, rates, seconds, terms["score"])


def without_channels(task: Task, channels: Batch) -> Task:
    """Return the task for a job. One whole channel tells the layout of all."""
    if task.link.shares_one_beam and task.channels is None and task.channel_model is None:
        return task
    return replace(
        task, channels=None if task.link.shares_one_beam else channels[:1], channel_model=None
    )


def progress_label(name: str, scenario: Scenario) -> str:
    """Return what tells one solve's progress from the next."""
    return f"{name} (M={scenario.n_elements}, {scenario.power_dbm:g} dBm)"
