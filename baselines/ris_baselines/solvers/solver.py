"""What `solve`, `Expert` and the contests need to know of a method."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from functools import partial
from typing import Any

from ris_baselines.running.jobs import Compute, run_all
from ris_baselines.solvers.ao.settings import AOSettings, Handicap
from ris_baselines.solvers.solution import Solution, join
from ris_gym.physics.cascade import Batch
from ris_gym.scenario import Scenario
from ris_gym.support.arrays import Complex, Real
from ris_gym.support.errors import unknown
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
        batched: A batch shares its work, so the time for one channel must be measured alone.
        closed_form: Which parts of its design come from closed forms.
        refine: Carries on from beams [B, M] for some steps, with some inertia. Gives [B, S, M].
    """

    name: str
    description: str
    run: Callable[[Task, Any, Request], Solution]
    batched: bool = False
    closed_form: str = ""
    handicap: Handicap = field(default_factory=Handicap)
    refine: Callable[[Scenario, Complex, Complex, int, float], Complex] | None = None


@dataclass(frozen=True)
class Toolbox:
    """An env's methods for a known channel.

    Attributes:
        solvers: The first is the env's alternating method, which "ao" names too.
        bound: For a batch of checked channels, and a number of iterations that it may use.
        fit: Makes a solver's designs suit the task's hardware, if they do not yet.
    """

    solvers: Mapping[str, Solver]
    bound: Callable[[Task, Any, int], Real]
    fit: Callable[[Task, Handicap, Any, Solution], Solution] = lambda *given: given[-1]

    def solver(self, name: object) -> Solver:
        return solver_among(self.solvers, name)

    def solve(self, task: Task, channels: Batch, method: str, request: Request) -> Solution:
        solver = self.solver(method)
        return self.fit(task, solver.handicap, channels, solver.run(task, channels, request))


def solver_among(solvers: Mapping[str, Solver], name: object) -> Solver:
    """Return the solver that `name` spells, in any letter case. "ao" is the first."""
    method = str(name).lower().replace("-", "_")
    if method == "ao":
        return next(iter(solvers.values()))
    if method not in solvers:
        raise unknown("method", name, solvers)
    return solvers[method]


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
