"""The tables of solvers, and `solve` and `upper_bound` for any number of channels."""

from ris_baselines.running.jobs import Compute
from ris_baselines.solvers.ao.settings import AOSettings
from ris_baselines.solvers.bound import ITERATIONS, bound_batch
from ris_baselines.solvers.fast import FAST
from ris_baselines.solvers.hardware import on_hardware
from ris_baselines.solvers.multifeed import bound as multifeed_bound
from ris_baselines.solvers.multifeed import methods as multifeed
from ris_baselines.solvers.schemes import AO, EQUAL_POWER, MISO, RANDOM_PHASE
from ris_baselines.solvers.solution import Solution
from ris_baselines.solvers.solver import Request, Toolbox
from ris_gym.files.batch import Channels, fitting_batch, is_single
from ris_gym.problems.mobile import MOBILE
from ris_gym.problems.multifeed import MULTIFEED
from ris_gym.problems.pilot import PILOT
from ris_gym.problems.static import STATIC
from ris_gym.scenario import Scenario
from ris_gym.support.arrays import Real
from ris_gym.support.limits import check_whole
from ris_gym.task import Task, as_task

SOLVERS = {solver.name: solver for solver in (AO, FAST, MISO, EQUAL_POWER, RANDOM_PHASE)}
METHODS = tuple(SOLVERS)
"""The names that `solve` takes for a surface with one feed."""
SHARED_BEAM = Toolbox(
    SOLVERS, lambda task, H, steps: bound_batch(task.scenario, H, steps), on_hardware
)
TOOLBOXES = {
    STATIC.env_id: SHARED_BEAM,
    MOBILE.env_id: SHARED_BEAM,
    PILOT.env_id: SHARED_BEAM,
    MULTIFEED.env_id: Toolbox(
        multifeed.SOLVERS,
        lambda task, H, _: multifeed_bound.bound_batch(task, H),
    ),
}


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
    solution = TOOLBOXES[task.env_id].solve(task, fitting_batch(task.scenario, H), method, request)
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
    bound = TOOLBOXES[task.env_id].bound(task, fitting_batch(task.scenario, H), steps)
    return bound[0] if is_single(H) else bound
