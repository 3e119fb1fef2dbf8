"""TransRIS-v0: served rate against AO, channel by channel, under the proven bound."""

import itertools
from dataclasses import replace
from functools import partial

import numpy as np

from ris_baselines.contests.tuned import AGAINST_TUNED_SOLVER, TUNED_SOLVER, UNTUNED
from ris_baselines.scoring.contest import BOUND, Baseline, Contest
from ris_baselines.scoring.designs import score_designs
from ris_baselines.scoring.samples import Samples
from ris_baselines.scoring.score import Score
from ris_baselines.scoring.timing import TIMED_DECISIONS, seconds_each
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
        over_episodes=OVER_EPISODES,
    )


def _baseline(solver: Solver) -> Baseline:
    free = solver.handicap == Handicap()
    return Baseline(
        solver.description, partial(_score, solver), "always" if free else "with schemes"
    )


def _score(solver: Solver, samples: Samples, request: Request) -> Score:
    scenario, H = samples.task.scenario, np.asarray(samples.channels)
    solution = solver.run(scenario, H, request)
    seconds = float(np.median(solution.seconds))
    if solver.batched and samples.timed:
        cases = itertools.cycle(H[:TIMED_DECISIONS, None])
        seconds = seconds_each(lambda: solver.run(scenario, next(cases), Request()))
    return replace(
        score_designs(samples, solution.design),
        seconds=seconds,
        closed_form=solver.closed_form,
        status=solution.status,
        settings={"ao_settings": request.settings.to_dict()},
    )


def _bound(samples: Samples) -> Real:
    scenario = samples.task.scenario
    if samples.channels is not None:
        return bound_batch(scenario, samples.channels)
    means = []
    for envs, _ in samples.batches():
        bounds = []
        for _ in range(samples.slots):
            bounds.append(bound_batch(scenario, envs.channel))
            envs.step(np.zeros(envs.action_space.shape))
        means.append(np.mean(bounds, 0))
    return np.concatenate(means)


# AO would take minutes over so many slots, and the fast solver is the stronger opponent.
OVER_EPISODES = Contest(
    unit="episode",
    count=100,
    metric="served_rate",
    baselines={
        name: replace(UNTUNED[name], description=SOLVERS[name].description) for name in UNTUNED
    },
    reference="fast",
    ceiling=BOUND,
    bound=_bound,
)
