"""The link with gradients, for a loss of your own.

`step_reward` is an env's whole step. Each other function is its namesake in `ris_gym` for tensors,
with one feed: the same physical units, and any leading batch axes. Channels are
complex tensors [..., K, N, M].
"""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from ris_agents.networks import ops
from ris_agents.networks.ops import realise
from ris_gym.channels.cascade import Hops
from ris_gym.links.link import Slot
from ris_gym.physics.design import Controls
from ris_gym.physics.one_beam import filled_budget, received
from ris_gym.settings.scenario import Scenario
from ris_gym.support.arrays import like, squared_norm, unit_rows
from ris_gym.support.errors import InputError, check_shape
from ris_gym.task import Task, as_task

__all__ = [
    "Design",
    "complete_design",
    "decode_action",
    "decode_observation",
    "realise",
    "reward",
    "sinr",
    "step_reward",
    "sum_rate",
]


class Design(NamedTuple):
    """f [..., M], the powers p [..., K] in watts, and the combiners W [..., N, K]."""

    f: Tensor
    p: Tensor
    W: Tensor


def step_reward(
    task: Task, obs: Tensor, action: Tensor, *, qos_penalty: Tensor | float | None = None
) -> Tensor:
    """Return the reward, [...], that the task's env pays for an action, with its gradient.

    It covers one beam, several feeds, the hardware and the switching cost. The observation must
    show the channel that is scored. The gradient passes straight through rounded phases.

    Args:
        qos_penalty: `env.unwrapped.qos_penalty`, for an episode on a held channel or on a
            `channel_model`. Its weight follows its first channel, which `obs` does not tell.
    """
    task = as_task(task)
    if task.flight:
        raise InputError(
            "a move pays off in later slots, which have no gradient here; learn a flight from the "
            "env's rewards, as in ris_gym.Schedule"
        )
    if not task.episode.csi.exact:
        raise InputError(
            "this task's observation does not show the channel that is scored; set "
            "estimation_error and delay_slots to 0, or learn from the env's own reward"
        )
    penalty: Any = task.episode.penalty and task.episode.penalty.usual
    if penalty is not None and qos_penalty is not None:
        penalty = qos_penalty
    elif penalty is not None and task.episode.source.is_users_model and task.qos_penalty is None:
        raise InputError("with a channel_model, give qos_penalty=env.unwrapped.qos_penalty")
    obs, action = torch.as_tensor(obs), torch.as_tensor(action)
    check_shape("the observation", obs, (task.observation_size,))
    check_shape("the action", action, (task.action_size,))
    # The env computes in double precision, which Apple's GPUs lack.
    exact = torch.float32 if action.device.type == "mps" else torch.float64
    obs, values = obs.to(action.device, exact), action.to(exact)
    slot = play_step(task, task.layout.decode(obs), obs, values, like(penalty, values))
    return slot.reward.to(action.dtype if action.is_floating_point() else exact)


def play_step(task: Task, hops: Hops, obs: Tensor, action: Tensor, qos_penalty: Any) -> Slot:
    """Return an env's step on the true channel."""
    slot, episode = task.link.play(hops, task.link.split_action(action), qos_penalty), task.episode
    return slot._replace(reward=episode.dynamics.reward_after(obs, episode.observation, slot))


def decode_observation(scenario: Scenario, obs: Tensor) -> Tensor:
    """Return the channel that an observation shows."""
    layout = _one_beam(scenario).layout
    check_shape("the observation", obs[..., : layout.size], (layout.size,))
    return layout.decode(obs).H


def decode_action(scenario: Scenario, action: Tensor) -> Design:
    """Return the design of a full action, which meets every constraint."""
    task = _one_beam(scenario)
    check_shape("the action", action, (task.action_size,))
    f, shares, w, _ = task.link.split_action(action)
    return Design(f, shares * task.scenario.power_w, unit_rows(w).mT)


def sinr(scenario: Scenario, H: Tensor, design: Design) -> Tensor:
    """Return each user's linear SINR, [..., K]."""
    return _slot(_one_beam(scenario), H, design, None).terms["sinr"]


def sum_rate(scenario: Scenario, H: Tensor, design: Design) -> Tensor:
    """Return the users' total rate in bit/s/Hz, [...], whether or not they meet the QoS."""
    return _slot(_one_beam(scenario), H, design, None).terms["sum_rate"]


def reward(
    scenario: Scenario, H: Tensor, design: Design, qos_penalty: float | None = None
) -> Tensor:
    """Return TransRIS-v0's reward, [...]: the sum-rate less the QoS penalty."""
    task = _one_beam(scenario)
    if qos_penalty is None and task.episode.penalty:
        qos_penalty = task.episode.penalty.usual
    return _slot(task, H, design, qos_penalty).reward


def complete_design(scenario: Scenario, H: Tensor, f: Tensor) -> Design:
    """Return the best design with the RIS coefficients `f`: matched combiners, optimal powers."""
    task = _one_beam(scenario)
    if not task.linear_sum_rate:
        raise InputError(
            f"these powers maximise the linear sum-rate, and do not suit {task.goal.in_words}; "
            "let the network choose them, and use step_reward(task, obs, action)"
        )
    own = task.scenario
    signals = received(*_checked(own, H, f))
    gains = squared_norm(signals) * like(own.transmit_snr, signals)
    needs = ops.needed_shares(gains, own.sinr_threshold)
    shares = filled_budget(gains, needs.clamp(max=1))
    return Design(f, shares * own.power_w, unit_rows(signals).mT)


def _one_beam(scenario: Scenario | Task) -> Task:
    task = as_task(scenario)
    if not task.link.shares_one_beam:
        raise InputError("with several feeds, use step_reward(task, obs, action)")
    return task


def _slot(task: Task, H: Tensor, design: Design, qos_penalty: Any) -> Slot:
    (H, f), (_, p, W) = _checked(task.scenario, H, design[0]), design
    return task.link.play(Hops(H), Controls(f, p / task.scenario.power_w, W.mT), qos_penalty)


def _checked(scenario: Scenario, H: Tensor, f: Tensor) -> tuple[Tensor, Tensor]:
    """Return the channel and the beam in one complex type."""
    check_shape("the channel", H, scenario.channel_shape)
    check_shape("f", f, (scenario.n_elements,))
    dtype = torch.promote_types(H.dtype, f.dtype).to_complex()
    return H.to(dtype), f.to(dtype)
