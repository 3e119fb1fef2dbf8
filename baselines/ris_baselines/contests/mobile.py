"""TransRISMobile-v0: reward against the tuned solver, over whole episodes."""

from ris_baselines.contests.tuned import AGAINST_TUNED_SOLVER
from ris_baselines.scoring.contest import Contest
from ris_gym.problems.mobile import MOBILE
from ris_gym.task import Task

ENV_ID = MOBILE.env_id


def contest(task: Task) -> Contest:
    return AGAINST_TUNED_SOLVER
