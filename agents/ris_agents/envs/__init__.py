"""One module for each env: its networks, and its step in a form that has a gradient."""

from ris_agents.envs import mobile, multifeed, pilot, static
from ris_agents.envs.networks import Networks
from ris_gym.task import Task

NETWORKS: dict[str, Networks] = {
    module.ENV_ID: module.NETWORKS for module in (static, mobile, multifeed, pilot)
}


def networks_of(task: Task) -> Networks:
    """Return the networks for a task."""
    return NETWORKS[task.env_id]
