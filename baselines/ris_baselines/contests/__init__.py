"""One module for each env: its baselines, its reference and ceiling, its metric and its samples."""

from collections.abc import Callable

from ris_baselines.contests import mobile, multifeed, pilot, static
from ris_baselines.scoring.contest import Contest
from ris_gym.task import Task

CONTESTS: dict[str, Callable[[Task], Contest]] = {
    module.ENV_ID: module.contest for module in (static, mobile, multifeed, pilot)
}


def contest_of(task: Task, episodes: bool = False) -> Contest:
    """Return the rules for a task; with `episodes`, those in which a sample is a whole episode."""
    contest = CONTESTS[task.env_id](task)
    return (contest.over_episodes or contest) if episodes else contest
