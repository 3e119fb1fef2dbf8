"""TransRIS-v0: served rate against AO, channel by channel, under the proven bound."""

from dataclasses import replace
from functools import partial

import numpy as np

from ris_baselines.contests.tuned import AGAINST_TUNED_SOLVER, TUNED_SOLVER
from ris_baselines.scoring.contest import BOUND, Baseline, Contest
from ris_baselines.scoring.samples import Samples
from ris_baselines.scoring.score import Score, design_outcomes
from ris_baselines.scoring.timing import median_seconds
from ris_baselines.solvers.ao.settings import Handicap
from ris_baselines.solvers.bound import bound_batch
from ris_baselines.solvers.methods import SOLVERS
from ris_baselines.solvers.solver import Request, Solver
from ris_gym.problems.static import STATIC
from ris_gym.support.arrays import Real
from ris_gym.task import Task

ENV_ID = STATIC.env_id


def contest(task: Task) -> Contest:
    """With an impairment, AO solves another problem, so the tuned solver takes its place."""
    if not task.ideal:
        return AGAINST_TUNED_SOLVER
    baselines = {name: _baseline(solver) for name, solver in SOLVERS.items()}
    return Contest(
        unit="channel",
        count=200,
        metric="served_rate",
        baselines=baselines | {"tuned_solver": replace(TUNED_SOLVER, shown="never")},
        reference="ao",
        ceiling=BOUND,
        titles={"ao": "AO"},
        bound=_bound,
        exact=True,
    )


def _baseline(solver: Solver) -> Baseline:
    free = solver.handicap == Handicap()
    return Baseline(
        solver.description, partial(_score, solver), "always" if free else "with schemes"
    )


def _score(solver: Solver, samples: Samples, request: Request) -> Score:
    scenario, H = samples.task.scenario, np.asarray(samples.channels)
    solution = solver.run(scenario, H, request)
    if solver.batched:
        seconds = median_seconds(lambda one: solver.run(scenario, one, Request()), H)
    else:
        seconds = float(np.median(solution.seconds))
    return Score(
        *design_outcomes(samples.task, H, solution.design),
        seconds=seconds,
        closed_form=solver.closed_form,
        status=solution.status,
        settings={"ao_settings": request.settings.to_dict()},
    )


def _bound(samples: Samples) -> Real:
    return bound_batch(samples.task.scenario, np.asarray(samples.channels))
