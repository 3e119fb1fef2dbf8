"""The paper's Algorithm 1 and its three comparison schemes, as solvers whose results are cached."""

import time
from functools import partial
from typing import TypedDict

import numpy as np

from ris_baselines.running import cache
from ris_baselines.running.jobs import run_all
from ris_baselines.solvers.ao.settings import AOSettings, Restrictions
from ris_baselines.solvers.hardware import on_hardware
from ris_baselines.solvers.solution import Solution, Status
from ris_baselines.solvers.solver import Request, Solver, progress_label, solution_of
from ris_gym.links.one_beam import ONE_BEAM
from ris_gym.physics.design import Design
from ris_gym.settings.scenario import Scenario
from ris_gym.support.arrays import Complex
from ris_gym.task import Task

CHANNELS_PER_JOB = 4


class CachedResult(TypedDict):
    """One channel's result, as the cache keeps it. Complex numbers are pairs."""

    f: list[float]
    p: list[float]
    W: list[list[float]]
    rates: list[list[float]]
    status: str
    seconds: float


def _run(
    name: str, restrictions: Restrictions, task: Task, H: Complex, request: Request
) -> Solution:
    scenario = task.scenario
    recipe = [name, request.seed, scenario.key(), request.settings.key()]
    keys = [cache.digest(recipe, channel) for channel in H] if request.cache else []
    stored = {row: cache.fetch(key, partial(_whole, scenario)) for row, key in enumerate(keys)}
    records: dict[int, CachedResult] = {row: record for row, record in stored.items() if record}
    missing = [row for row in range(len(H)) if row not in records]
    groups = [
        missing[at : at + CHANNELS_PER_JOB] for at in range(0, len(missing), CHANNELS_PER_JOB)
    ]
    label = progress_label(name, scenario)
    work = partial(_solve_each, scenario, restrictions, request.seed, request.settings)
    jobs = [partial(work, [H[row] for row in group]) for group in groups]
    for index, results in run_all(jobs, request.compute, label, list(map(len, groups))):
        for row, record in zip(groups[index], results, strict=True):
            records[row] = record
            if request.cache:
                cache.store(keys[row], record)
    return _from_records(task, restrictions, H, [records[row] for row in range(len(H))])


def _whole(scenario: Scenario, record: CachedResult) -> CachedResult:
    """Return a cached record, or raise if any of it is missing or is no number."""
    K, N, M = scenario.channel_shape
    arrays = [np.array(record[name], float) for name in ("f", "p", "W", "rates", "seconds")]
    shapes = [(2 * M,), (K,), (N, 2 * K), (len(record["rates"]), K), ()]
    Status(record["status"])
    if [each.shape for each in arrays] != shapes or not all(np.isfinite(a).all() for a in arrays):
        raise ValueError("the record is damaged")
    return record


def _solve_each(
    scenario: Scenario,
    restrictions: Restrictions,
    seed: int,
    settings: AOSettings,
    channels: list[Complex],
) -> list[CachedResult]:
    from ris_baselines.solvers.ao.scheme import run_scheme  # cvxpy takes a second to load.

    records = []
    for H in channels:
        started = time.thread_time()
        design, rates, status = run_scheme(scenario, H, restrictions, seed, settings)
        seconds = time.thread_time() - started
        record = CachedResult(
            f=np.ascontiguousarray(design.f).view(float).tolist(),
            p=design.p.tolist(),
            W=np.ascontiguousarray(design.W).view(float).tolist(),
            rates=rates.tolist(),
            status=status.value,
            seconds=seconds,
        )
        records.append(record)
    return records


def _from_records(
    task: Task, restrictions: Restrictions, H: Complex, records: list[CachedResult]
) -> Solution:
    design = Design(
        np.array([record["f"] for record in records]).view(complex),
        np.array([record["p"] for record in records]),
        np.array([record["W"] for record in records]).view(complex),
    )
    # Other hardware than the ideal one adds a last round.
    last = -1 if task.impairments.ideal_hardware else None
    earlier = [np.array(record["rates"])[:last] for record in records]
    status, seconds = (np.array([each[key] for each in records]) for key in ("status", "seconds"))
    design = on_hardware(task, restrictions, H, design)
    return solution_of(task, H, design, seconds, status, earlier)


def _scheme(name: str, description: str, restrictions: Restrictions) -> Solver:
    return Solver(
        name,
        description,
        partial(_run, name, restrictions),
        [ONE_BEAM],
        title="AO" * (name == "ao"),
        restrictions=restrictions,
    )


AO = _scheme(
    "ao",
    "The paper's alternating optimisation. It is a local method, so an agent can pass it.",
    Restrictions(),
)
MISO = _scheme("miso", "AO with one antenna at each user.", Restrictions(one_antenna=True))
EQUAL_POWER = _scheme("equal_power", "AO with equal powers.", Restrictions(equal_power=True))
RANDOM_PHASE = _scheme(
    "random_phase", "AO with random RIS phases.", Restrictions(random_phases=True)
)
