"""The structured networks of each env, and their losses."""

from ris_agents.envs import multifeed, one_beam, pilot
from ris_agents.envs.networks import Networks
from ris_gym.registry import MOBILE, MULTIFEED, PILOT, STATIC
from ris_gym.task import Task

NETWORKS = {
    STATIC.env_id: one_beam.NETWORKS,
    MOBILE.env_id: one_beam.NETWORKS,
    MULTIFEED.env_id: multifeed.NETWORKS,
    PILOT.env_id: pilot.NETWORKS,
}


def networks_of(task: Task) -> Networks:
    """Return the networks for a task."""
    return NETWORKS[task.env_id]
