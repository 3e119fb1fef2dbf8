"""TransRISMobile-v0: the same networks, and a step that pays for changing the RIS."""

from dataclasses import replace

from torch import Tensor

from ris_agents.envs import static
from ris_agents.envs.networks import Slot, Step
from ris_agents.networks import link
from ris_gym import Mobility, spaces
from ris_gym.problems.mobile import MOBILE
from ris_gym.scenario import Scenario
from ris_gym.task import Task

ENV_ID = MOBILE.env_id


def step(task: Task, slot: Slot, action: Tensor) -> Step:
    reward, f = static.step(task, slot, action)
    previous = link.as_complex(slot.obs[:, _setting(task.scenario)])
    change = link.squared_abs(f - previous).mean(-1)
    return Step(reward - (task.mobility or Mobility()).switching_cost * change, f)


def carry(scenario: Scenario, f: Tensor, following: Tensor) -> None:
    following[:, _setting(scenario)] = link.as_pairs(f)


def _setting(scenario: Scenario) -> slice:
    """Return where an observation shows the RIS setting in place."""
    return slice(spaces.channel_entries(scenario), -scenario.n_users)


NETWORKS = replace(static.NETWORKS, step=step, carry=carry)
