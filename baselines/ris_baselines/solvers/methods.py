"""The table of solvers, and `solve`: any of them on any number of channels."""

from ris_baselines.running.jobs import Compute
from ris_baselines.solvers.ao.settings import AOSettings
from ris_baselines.solvers.fast import FAST
from ris_baselines.solvers.schemes import AO, EQUAL_POWER, MISO, RANDOM_PHASE
from ris_baselines.solvers.solution import Solution
from ris_baselines.solvers.solver import Request, Solver
from ris_gym.files.batch import Channels, fitting_batch, is_single
from ris_gym.scenario import Scenario
from ris_gym.support.errors import unknown

SOLVERS = {solver.name: solver for solver in (AO, FAST, MISO, EQUAL_POWER, RANDOM_PHASE)}
METHODS = tuple(SOLVERS)


def solve(
    scenario: Scenario,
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
        H: [K, N, M] or [B, K, N, M] in physical units, or a file.
        method: "ao" is the paper's Algorithm 1, and "miso", "equal_power" and "random_phase" are
            its comparison schemes. "fast" is better than "ao" and hundreds of times quicker.
        seed: For the starts, and for the phases of "random_phase".
        settings: Of every method but "fast".
        compute: Where to run. By default, in this process.
        cache: Reuse and keep results on disk, for every method but "fast".
    """
    batch = fitting_batch(scenario, H)
    request = Request(seed, settings or AOSettings(), compute or Compute(1), cache)
    solution = solver_named(method).run(scenario, batch, request)
    return solution[0] if is_single(H) else solution


def solver_named(name: object) -> Solver:
    """Return the solver that `name` spells, in any letter case."""
    method = str(name).lower().replace("-", "_")
    if method not in SOLVERS:
        raise unknown("method", name, SOLVERS)
    return SOLVERS[method]
