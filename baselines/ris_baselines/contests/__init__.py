"""One module for each env: its baselines, its reference and ceiling, its metric and its samples."""

from collections.abc import Callable

from ris_baselines.contests import mobile, static
from ris_baselines.scoring.contest import Contest
from ris_gym.task import Task

CONTESTS: dict[str, Callable[[Task], Contest]] = {
    module.ENV_ID: module.contest for module in (static, mobile)
}


def contest_of(task: Task) -> Contest:
    """Return the rules for a task."""
    return CONTESTS[task.env_id](task)
