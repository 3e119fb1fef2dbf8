"""The paper's Algorithm 1 and its three comparison schemes, as solvers whose results are cached."""

import time
from functools import partial

import numpy as np

from ris_baselines.solvers.ao.settings import AOSettings, Restrictions
from ris_baselines.solvers.cached import Record, design_in, record_of, records_for
from ris_baselines.solvers.hardware import on_hardware
from ris_baselines.solvers.solution import Solution
from ris_baselines.solvers.solver import Request, Solver, solution_of
from ris_gym.links.one_beam import OneBeam
from ris_gym.settings.scenario import Scenario
from ris_gym.support.arrays import Complex
from ris_gym.task import Task

CHANNELS_PER_JOB = 4


def _run(
    name: str, restrictions: Restrictions, task: Task, H: Complex, request: Request
) -> Solution:
    recipe = [name, request.seed, task.scenario.key(), request.settings.key()]
    work = partial(_solve_each, task.scenario, restrictions, request.seed, request.settings)
    records = records_for(recipe, work, task, H, CHANNELS_PER_JOB, request)
    # Other hardware than the ideal one adds a last round.
    last = -1 if task.impairments.ideal_hardware else None
    earlier = [np.array(record["rates"])[:last] for record in records]
    status, seconds = (np.array([each[key] for each in records]) for key in ("status", "seconds"))
    design = on_hardware(task, restrictions, H, design_in(task, records))
    return solution_of(task, H, design, seconds, status, earlier)


def _solve_each(
    scenario: Scenario, restrictions: Restrictions, seed: int, settings: AOSettings, H: Complex
) -> list[Record]:
    from ris_baselines.solvers.ao.scheme import run_scheme  # cvxpy takes a second to load.

    records = []
    for channel in H:
        started = time.thread_time()
        design, rates, status = run_scheme(scenario, channel, restrictions, seed, settings)
        records.append(record_of(design, rates, status.value, time.thread_time() - started))
    return records


def _scheme(name: str, description: str, restrictions: Restrictions) -> Solver:
    return Solver(
        name,
        description,
        partial(_run, name, restrictions),
        OneBeam,
        title="AO" if name == "ao" else "",
        slow=True,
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
ALL = AO, MISO, EQUAL_POWER, RANDOM_PHASE
