"""What `solve`, `Expert` and the benchmarks need to know of a method."""

from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ris_baselines.running.jobs import Compute, run_all
from ris_baselines.solvers.ao.settings import AOSettings, Restrictions
from ris_baselines.solvers.bounds import bound_for
from ris_baselines.solvers.bounds.one_beam import ITERATIONS
from ris_baselines.solvers.solution import Solution, Status, join
from ris_gym.channels.cascade import Batch
from ris_gym.links.link import Link
from ris_gym.physics.slot import design_terms
from ris_gym.settings.scenario import Scenario
from ris_gym.support.arrays import Complex, Real
from ris_gym.support.limits import check_seed
from ris_gym.task import Task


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
        links: Those that it can design for.
        access, objectives: Those that it optimises. Any other still scores its design.
        title: Its name in a table's heading, if that is another.
        batched: A batch shares its work, so the time for one channel must be measured alone.
        closed_form: Which parts of its design come from closed forms.
        refine: Carries on from beams [B, M] for some steps, with some inertia. Gives [B, S, M].
    """

    name: str
    description: str
    run: Callable[[Task, Any, Request], Solution]
    links: Collection[Link]
    access: Collection[str] = ("linear",)
    objectives: Collection[str] = ("sum_rate",)
    title: str = ""
    batched: bool = False
    closed_form: str = ""
    restrictions: Restrictions = field(default_factory=Restrictions)
    refine: Callable[[Scenario, Complex, Complex, int, float], Complex] | None = None

    def serves(self, task: Task) -> bool:
        """Return whether it optimises what the task scores."""
        return task.access in self.access and task.objective in self.objectives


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
    terms = design_terms(task, channels, replace(design, applied=True))
    met, rates = terms["qos_met"], list(terms["rates"][:, None])
    states = np.full(len(met), status, "U20")
    states[np.isin(states, [Status.NO_SOLUTION_FOUND, Status.PROVED_INFEASIBLE])] = Status.SOLVED
    if not met.all():
        proved = bound_for(task).compute(task, channels[~met], ITERATIONS) == 0
        states[~met] = np.where(proved, Status.PROVED_INFEASIBLE, Status.NO_SOLUTION_FOUND)
    if earlier is not None:
        rates = list(map(np.concatenate, zip(earlier, rates, strict=True)))
    return Solution(design, terms["sum_rate"] * met, met, states, rates, seconds, terms["score"])


def without_channels(task: Task, channels: Batch) -> Task:
    """Return the task for a job. One whole channel tells the layout of all."""
    return replace(task, channels=channels[:1] if task.feeds else None, channel_model=None)


def progress_label(name: str, scenario: Scenario) -> str:
    """Return what tells one solve's progress from the next."""
    return f"{name} (M={scenario.n_elements}, {scenario.power_dbm:g} dBm)"


def in_jobs(
    solve: Callable[[Any], Solution], channels: Batch, size: int, request: Request, label: str
) -> Solution:
    """Solve `size` channels a job, or here if one job would hold them all."""
    if len(channels) <= size:
        return solve(channels)
    parts = [channels[at : at + size] for at in range(0, len(channels), size)]
    jobs = [partial(solve, part) for part in parts]
    results = dict(run_all(jobs, request.compute, label, list(map(len, parts))))
    return join([results[index] for index in range(len(jobs))])
