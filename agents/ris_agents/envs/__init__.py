"""The structured networks of each env, and their losses."""

from ris_agents.envs import multifeed, one_beam, pilot
from ris_agents.envs.networks import Networks
from ris_gym.task import Task


def networks_of(task: Task) -> Networks:
    """Return the networks for a task's link and CSI."""
    if task.episode.csi.probes:
        return pilot.NETWORKS
    return one_beam.NETWORKS if task.link.shares_one_beam else multifeed.NETWORKS
