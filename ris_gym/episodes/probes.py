"""The pilot episode's observations: the probes in them, and what those tell of the channel."""

from __future__ import annotations

from collections.abc import Callable
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from ris_gym.channels.posterior import posteriors, prior_of
from ris_gym.links import spaces
from ris_gym.settings.pilots import Pilots
from ris_gym.support.arrays import Complex, Real

if TYPE_CHECKING:
    from ris_gym.task import Task


class Probes(NamedTuple):
    """What an observation shows: F [..., n, M] and Y [..., n, K, N], zero after `step` [...]."""

    F: Complex
    Y: Complex
    step: np.ndarray


def pilots_of(task: Task) -> Pilots:
    return task.pilots or Pilots()


def probes_size(task: Task) -> int:
    K, N, M = task.scenario.channel_shape
    return 2 * pilots_of(task).n_pilots * (M + K * N) + 1


def probes_in(task: Task, obs: ArrayLike) -> Probes:
    """Return the probes in observations, and what the users heard in SNR units."""
    (K, N, M), count = task.scenario.channel_shape, pilots_of(task).n_pilots
    values = spaces.checked(obs, "observation", probes_size(task))
    rows = values[..., :-1].view(complex).reshape(*values.shape[:-1], count, -1)
    step = np.round(values[..., -1] * count).clip(0, count).astype(int)
    return Probes(rows[..., :M], rows[..., M:].reshape(*rows.shape[:-1], K, N), step)


def act_by_step(
    task: Task, obs: Real, probe: Callable[..., Complex], serve: Callable[..., Real]
) -> Real:
    """Return the actions for observations at any steps, given what to do at each kind of step."""
    F, Y, steps = probes_in(task, obs.reshape(-1, obs.shape[-1]))
    actions = np.zeros((len(F), task.action_size), np.float32)
    for step in np.unique(steps):
        seen = task, F[steps == step, :step], Y[steps == step, :step]
        if step < F.shape[1]:
            actions[steps == step, : 2 * F.shape[2]] = spaces.as_pairs(probe(*seen))
        else:
            actions[steps == step] = serve(*seen)
    return actions.clip(-1, 1).reshape(*obs.shape[:-1], -1)


def posterior_summary(task: Task, obs: ArrayLike) -> tuple[Complex, Real]:
    """Return the posterior mean of G [..., K, N, M], and how sure it is of each user, [..., K].

    That is the share of the user's expected power which the mean still holds: from 0 to 1.
    """
    F, Y, step = probes_in(task, obs)
    prior, means, sure = prior_of(task.scenario, pilots_of(task)), [], []
    F, Y = F.reshape(-1, *F.shape[-2:]), Y.reshape(-1, *Y.shape[-3:])
    for posterior in posteriors(prior, F, Y):
        means.append(posterior.mean())
        power = np.vecdot(posterior.weights.sum((3, 4)), prior.direct + prior.scattered)
        sure.append(np.minimum(np.square(np.abs(means[-1])).mean((-2, -1)) / power, 1))
    shape = (*step.shape, *task.scenario.channel_shape)
    return np.concatenate(means).reshape(shape), np.concatenate(sure).reshape(shape[:-2])
