"""TransRISMultiFeed-v0: served rate against WMMSE and the fast solver, channel by channel."""

from dataclasses import replace
from functools import partial

from ris_baselines.contests.solved import bound, played, solved
from ris_baselines.scoring.contest import BOUND, Baseline, Contest
from ris_baselines.solvers.multifeed.bound import DESCRIPTION
from ris_baselines.solvers.multifeed.methods import SOLVERS
from ris_gym.problems.multifeed import MULTIFEED
from ris_gym.task import Task

ENV_ID = MULTIFEED.env_id
PLAYED = {name: Baseline(each.description, partial(played, name)) for name, each in SOLVERS.items()}
SOLVED = {name: Baseline(each.description, partial(solved, each)) for name, each in SOLVERS.items()}
BY_CHANNEL = Contest(
    unit="channel",
    count=200,
    metric="served_rate",
    baselines=SOLVED,
    reference="wmmse",
    ceiling=BOUND,
    titles={"wmmse": "WMMSE", BOUND: "loose bound"},
    bound=bound,
    bound_description=DESCRIPTION,
    yardstick="fast",
)


def contest(task: Task) -> Contest:
    """With an estimation error, the solvers see the estimate, as a policy does."""
    return replace(
        BY_CHANNEL,
        baselines=PLAYED if task.impairments.estimation_error else SOLVED,
        over_episodes=replace(BY_CHANNEL, unit="episode", count=10, baselines=PLAYED),
    )
