"""TransRIS-v0: served rate against AO, channel by channel, under the proven bound."""

from dataclasses import replace
from functools import partial

from ris_baselines.contests.solved import bound, solved
from ris_baselines.contests.tuned import AGAINST_TUNED_SOLVER, TUNED_SOLVER, UNTUNED
from ris_baselines.scoring.contest import BOUND, Baseline, Contest
from ris_baselines.solvers.ao.settings import Handicap
from ris_baselines.solvers.methods import SOLVERS
from ris_baselines.solvers.solver import Solver
from ris_gym.problems.static import STATIC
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
        bound=bound,
        over_episodes=OVER_EPISODES,
    )


def _baseline(solver: Solver) -> Baseline:
    free = solver.handicap == Handicap()
    return Baseline(
        solver.description, partial(solved, solver), "always" if free else "with schemes"
    )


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
    bound=bound,
)
