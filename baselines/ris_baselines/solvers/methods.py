"""`solve`: any method on any number of channels."""

import time
from functools import partial
from typing import Any

import numpy as np

from ris_baselines.running import cache as disk
from ris_baselines.running.jobs import Compute, Failure, JobError, run_jobs
from ris_baselines.solvers import fast
from ris_baselines.solvers.ao.settings import AOSettings
from ris_baselines.solvers.bound import bound_batch
from ris_baselines.solvers.solution import Solution, Status, join
from ris_gym.files.batch import Channels, fitting_batch, is_single
from ris_gym.physics import link
from ris_gym.scenario import Scenario
from ris_gym.support.arrays import Complex, Real
from ris_gym.support.errors import unknown
from ris_gym.support.limits import check_seed

METHODS = ("ao", "fast", "miso", "equal_power", "random_phase")
AO_CHANNELS_PER_JOB = 4
FAST_ENTRIES_PER_JOB = 2**21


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
    solution = solve_batch(
        scenario, fitting_batch(scenario, H), method, seed, settings, compute, cache
    )
    return solution[0] if is_single(H) else solution


def method_name(name: object) -> str:
    """Return the method that `name` spells, in any letter case."""
    method = str(name).lower().replace("-", "_")
    if method not in METHODS:
        raise unknown("method", name, METHODS)
    return method


def solve_batch(
    scenario: Scenario,
    H: Complex,
    method: str,
    seed: int = 0,
    settings: AOSettings | None = None,
    compute: Compute | None = None,
    cache: bool = False,
) -> Solution:
    """Return `solve` for channels [B, K, N, M] that are already checked."""
    method, seed, settings = method_name(method), check_seed(seed), settings or AOSettings()
    compute = compute or Compute(workers=1)
    label = f"{method} (M={scenario.n_elements}, {scenario.power_dbm:g} dBm)"
    if method == "fast":
        return _fast_in_jobs(scenario, H, seed, compute, label)

    recipe = [method, seed, scenario.to_dict(), settings.to_dict()]
    keys = [disk.digest(recipe, channel) for channel in H] if cache else []
    records: list[Any] = [disk.fetch(key) for key in keys] or [None] * len(H)
    missing = [row for row, record in enumerate(records) if record is None]
    size = AO_CHANNELS_PER_JOB
    groups = [missing[start : start + size] for start in range(0, len(missing), size)]
    work = partial(_run_schemes, scenario, method, seed, settings)
    jobs = [partial(work, [H[row] for row in group]) for group in groups]
    for index, result in run_jobs(jobs, compute, label):
        for position, row in enumerate(groups[index]):
            records[row] = result if isinstance(result, Failure) else result[position]
            if cache and not isinstance(result, Failure):
                disk.store(keys[row], records[row])
    return _from_records(_checked(records))


def _fast_in_jobs(
    scenario: Scenario, H: Complex, seed: int, compute: Compute, label: str
) -> Solution:
    size = max(1, FAST_ENTRIES_PER_JOB // scenario.channel_size)
    if len(H) <= size:
        return _solve_fast(scenario, H, seed)
    jobs = [
        partial(_solve_fast, scenario, H[at : at + size], seed) for at in range(0, len(H), size)
    ]
    results = dict(run_jobs(jobs, compute, label))
    return join(_checked([results[index] for index in range(len(jobs))]))


def _checked(results: list[Any]) -> list[Any]:
    failures = [result for result in results if isinstance(result, Failure)]
    if failures:
        raise JobError(f"the solver failed on some channels: {failures[0].reason}")
    return results


def _solve_fast(scenario: Scenario, H: Complex, seed: int) -> Solution:
    started = time.perf_counter()
    design = link.complete_design(scenario, H, fast.best_beams(scenario, H, seed))
    seconds = np.full(len(H), (time.perf_counter() - started) / len(H))
    sinr = link.sinr(scenario, H, design)
    rates, feasible = link.rates(sinr), link.qos_met(scenario, sinr)
    status = np.full(len(H), Status.SOLVED.value, "U20")
    status[~feasible] = _infeasible_status(scenario, H[~feasible])
    served = rates.sum(-1) * feasible
    return Solution(design, served, feasible, status, list(rates[:, None]), seconds)


def _infeasible_status(scenario: Scenario, H: Complex) -> np.ndarray:
    proved = (bound_batch(scenario, H) == 0) & (scenario.sinr_threshold > 0)
    return np.where(proved, Status.PROVED_INFEASIBLE.value, Status.NO_SOLUTION_FOUND.value)


def _run_schemes(
    scenario: Scenario, method: str, seed: int, settings: AOSettings, channels: list[Complex]
) -> list[dict[str, Any]]:
    """Return one JSON record for each channel."""
    from ris_baselines.solvers.ao.scheme import run_scheme  # cvxpy takes a second to load.

    records = []
    for H in channels:
        started = time.perf_counter()
        design, rates, status = run_scheme(scenario, H, method, seed, settings)
        seconds = time.perf_counter() - started
        if status is Status.NO_SOLUTION_FOUND:
            status = Status(_infeasible_status(scenario, H[None]).item())
        records.append(
            {
                "f": np.ascontiguousarray(design.f).view(float).tolist(),
                "p": design.p.tolist(),
                "W": np.ascontiguousarray(design.W).view(float).tolist(),
                "rates": rates.tolist(),
                "status": status.value,
                "seconds": seconds,
            }
        )
    return records


def _from_records(records: list[dict[str, Any]]) -> Solution:
    def column(name: str) -> Real:
        return np.array([record[name] for record in records])

    design = link.Design(column("f").view(complex), column("p"), column("W").view(complex))
    rates = [np.array(record["rates"]) for record in records]
    status = column("status")
    feasible = ~np.isin(status, [Status.NO_SOLUTION_FOUND.value, Status.PROVED_INFEASIBLE.value])
    served = np.array([each[-1].sum() for each in rates]) * feasible
    return Solution(design, served, feasible, status, rates, column("seconds"))
