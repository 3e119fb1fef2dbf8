"""The one table of solvers, and `solve` and `upper_bound` for any number of channels."""

from ris_baselines.running.jobs import Compute
from ris_baselines.solvers import fast, schemes
from ris_baselines.solvers.ao.settings import AOSettings
from ris_baselines.solvers.bounds import bound_for
from ris_baselines.solvers.bounds.one_beam import ITERATIONS
from ris_baselines.solvers.multifeed import methods as feeds
from ris_baselines.solvers.solution import Solution
from ris_baselines.solvers.solver import Request, Solver
from ris_gym.links.one_beam import ONE_BEAM
from ris_gym.readers.batch import Channels, fitting_batch, is_single
from ris_gym.settings.scenario import Scenario
from ris_gym.support.arrays import Real
from ris_gym.support.errors import unknown
from ris_gym.support.limits import check_whole
from ris_gym.task import Task, as_task

SOLVERS = [
    schemes.AO,
    fast.FAST,
    schemes.MISO,
    schemes.EQUAL_POWER,
    schemes.RANDOM_PHASE,
    feeds.WMMSE,
    feeds.FAST,
    feeds.ZERO_FORCING,
    feeds.RANDOM_PHASE,
]
"""For a task, the first that serves it is the reference."""
METHODS = tuple(solver.name for solver in SOLVERS if ONE_BEAM in solver.links)
"""The names that `solve` takes for a surface with one feed."""


def solvers_for(task: Task) -> dict[str, Solver]:
    """Return the solvers of the task's link by name, with those that serve the task first."""
    own = (solver for solver in SOLVERS if task.link in solver.links)
    return {each.name: each for each in sorted(own, key=lambda solver: not solver.serves(task))}


def solver_named(task: Task, name: object) -> Solver:
    """Return the solver that `name` spells, in any letter case. "ao" is the link's first."""
    solvers, method = solvers_for(task), str(name).lower().replace("-", "_")
    if method == "ao":
        return next(solver for solver in SOLVERS if task.link in solver.links)
    if method not in solvers:
        raise unknown("method", name, solvers)
    return solvers[method]


def solve(
    scenario: Scenario | Task,
    H: Channels,
    method: str = "ao",
    seed: int = 0,
    *,
    settings: AOSettings | None = None,
    compute: Compute | None = None,
    cache: bool = False,
) -> Solution:
    """Maximise the sum-rate subject to the QoS. An infeasible channel is a status, not an error.

    Args:
        scenario: A `Scenario`, or an env's `task`.
        H: [K, N, M] or [B, K, N, M] in physical units, a `Cascade`, or a file.
        method: "ao" is the paper's Algorithm 1, and "miso", "equal_power" and "random_phase" are
            its comparison schemes. "fast" is better than "ao" and hundreds of times quicker. With
            several feeds there are "wmmse", "fast", "zero_forcing" and "random_phase".
        seed: For the starts, and for the phases of "random_phase".
        settings: Of every method but "fast".
        compute: Where to run. By default, in this process.
        cache: Reuse and keep results on disk, for every method but "fast".
    """
    task = as_task(scenario)
    request = Request(seed, settings or Request.settings, compute or Request.compute, cache)
    solution = solver_named(task, method).run(task, fitting_batch(task.scenario, H), request)
    return solution[0] if is_single(H) else solution


def upper_bound(scenario: Scenario | Task, H: Channels, *, iterations: int = ITERATIONS) -> Real:
    """Return a served rate that no design can pass, in bit/s/Hz.

    It is 0 where the channel is proved infeasible. It covers designs that meet the QoS only
    within its tolerance. With several feeds it is loose, by about 35% at the defaults.

    Args:
        H: [K, N, M] or [B, K, N, M] in physical units, a `Cascade`, or a file.
        iterations: More make the paper's bound tighter. It is valid at any count, 0 included.

    Returns:
        A scalar or [B].
    """
    task, steps = as_task(scenario), check_whole("iterations", iterations, 0, 10**6)
    bound = bound_for(task).compute(task, fitting_batch(task.scenario, H), steps)
    return bound[0] if is_single(H) else bound
