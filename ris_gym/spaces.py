"""Flat float32 observations and actions, and their meaning.

A complex number takes two neighbouring entries, real part first.
"""

import math
import warnings
from typing import NamedTuple

import numpy as np
from gymnasium.spaces import Box
from numpy.typing import ArrayLike

from ris_gym.origin import Marks
from ris_gym.physics.cascade import Batch, single_hop
from ris_gym.physics.link import Design, check_design, check_shape, unit_rows
from ris_gym.scenario import Scenario
from ris_gym.support.arrays import ONE, TWO, ZERO, Complex, Real, spread_total
from ris_gym.support.errors import InputError, InputWarning
from ris_gym.support.limits import OBSERVATION_BOUND
from ris_gym.support.settings import Options

MOST_MARKS = 2**17


class ObservationBox(Box):
    """A Box that remembers its env. A model's file keeps it, and so says what the model saw.

    Attributes:
        scenario: From which a policy can tell K, N and M.
        settings: All of the task's.
        marks: Of the given channels that the env has drawn from, up to `MOST_MARKS`.
    """

    settings: Options | None = None
    marks: Marks | None = None

    def __init__(self, scenario: Scenario, size: int) -> None:
        super().__init__(-OBSERVATION_BOUND, OBSERVATION_BOUND, (size,), np.float32)
        self.scenario = scenario

    def remember(self, scenario: Scenario, settings: Options, marks: Marks | None) -> None:
        """Take note of the task that the env has begun to play."""
        self.scenario, self.settings = scenario, settings
        if marks is not None:
            earlier = marks[:0] if self.marks is None else self.marks
            self.marks = np.union1d(earlier, marks[:MOST_MARKS])

    def __ne__(self, other: object) -> bool:
        # SB3 asks this when it gives a loaded model a new env, and at no other time are both known.
        if isinstance(other, ObservationBox):
            own, new = self.scenario.sinr_threshold, other.scenario.sinr_threshold
            if own != new:
                message = (
                    f"the model was made for sinr_threshold = {own:g}, and the env has {new:g}; a "
                    "structured policy keeps its own, unless it is loaded with "
                    "custom_objects={'observation_space': env.observation_space}"
                )
                warnings.warn(message, InputWarning, stacklevel=2)
        return not self == other


class Feedback(NamedTuple):
    """What an env with a switching cost shows beside the channel."""

    f: Complex
    """[..., M], the RIS setting now in place."""
    sinr: Real
    """[..., K], of the last slot. Zero at the start of an episode."""


class Parts(NamedTuple):
    """A full action, decoded: f [..., M], power shares [..., K] and unscaled combiners [..., K, N].

    ris-gym's own wrappers hand these to the env where no other code sees the action on its way.
    """

    f: Complex
    shares: Real
    w: Complex


def channel_entries(scenario: Scenario) -> int:
    """Return 2KNM, the entries at the start of an observation that show the channel."""
    return 2 * scenario.channel_size


def feedback_entries(scenario: Scenario) -> int:
    """Return 2M + K, the entries of the `Feedback` that may follow them."""
    return 2 * scenario.n_elements + scenario.n_users


def observation_sizes(scenario: Scenario) -> tuple[int, int]:
    """Return the sizes of an observation that shows a channel: without feedback, and with it."""
    return channel_entries(scenario), channel_entries(scenario) + feedback_entries(scenario)


def action_size(scenario: Scenario, ris_only: bool = False) -> int:
    """Return 2M + K + 2NK, or 2M for the RIS coefficients alone."""
    K, N, M = scenario.channel_shape
    return 2 * M if ris_only else 2 * M + K + 2 * N * K


def action_box(size: int) -> Box:
    """Return the space of flat actions of this size."""
    return Box(-1, 1, (size,), np.float32)


def observation_scale(scenario: Scenario) -> Real:
    """Return sqrt(N M Pt) / sigma_k, [K, 1, 1], the factor from a channel to its observation."""
    if not scenario.shares_one_beam:
        raise InputError("with several feeds, give the env's task in place of its scenario")
    return np.sqrt(scenario.transmit_snr * scenario.n_antennas * scenario.n_elements)[:, None, None]


def as_pairs(values: Complex) -> Real:
    """Return complex [..., n] as float32 [..., 2n]."""
    return np.ascontiguousarray(values, np.complex64).view(np.float32)


def encode_observation(scenario: Scenario, H: Batch) -> Real:
    """Return the observation, [..., 2KNM], that shows the channel H [..., K, N, M]."""
    H = single_hop(H)
    check_shape("the channel", H, scenario.channel_shape)
    return as_pairs(H * observation_scale(scenario)).reshape(*H.shape[:-3], -1)


def decode_observation(scenario: Scenario, obs: ArrayLike) -> Complex:
    """Return the channel, [..., K, N, M] in physical units, that an observation shows."""
    values = _checked_observation(scenario, obs)[..., : channel_entries(scenario)]
    shape = (*values.shape[:-1], *scenario.channel_shape)
    return values.view(complex).reshape(shape) / observation_scale(scenario)


def observed_in_snr_units(scenario: Scenario, obs: Real) -> Complex:
    """Return G, [..., K, N, M], from observations that are known to be an env's own."""
    K, N, M = scenario.channel_shape
    pairs = np.multiply(obs[..., : 2 * K * N * M], (N * M) ** -0.5, dtype=float)
    return pairs.view(complex).reshape(*obs.shape[:-1], K, N, M)


def decode_feedback(scenario: Scenario, obs: ArrayLike) -> Feedback | None:
    """Return the feedback in an observation, or None if it shows the channel alone."""
    values = _checked_observation(scenario, obs)[..., channel_entries(scenario) :]
    if not values.shape[-1]:
        return None
    return Feedback(
        values[..., : -scenario.n_users].view(complex), values[..., -scenario.n_users :]
    )


def encode_action(scenario: Scenario, design: Design) -> Real:
    """Return the action, [..., 2M + K + 2NK], that decodes to `design`."""
    check_design(scenario, design)
    combiners = np.ascontiguousarray(design.W.mT).view(float).reshape(*design.W.shape[:-2], -1)
    parts = (
        np.ascontiguousarray(design.f).view(float),
        2 * design.p / scenario.power_w - 1,
        combiners,
    )
    return in_single_precision(scenario, np.concatenate(parts, -1))


def in_single_precision(scenario: Scenario, action: Real) -> Real:
    """Return a full action as a member of its Box."""
    rounded = action.astype(np.float32)
    p = ..., slice(2 * scenario.n_elements, 2 * scenario.n_elements + scenario.n_users)
    # Near -1 float32 is coarse. Rounding up keeps a user with a tiny share on its threshold.
    rounded[p] = np.where(
        rounded[p] < action[p], np.nextafter(rounded[p], np.float32(1)), rounded[p]
    )
    return rounded.clip(-1, 1)


def join_action(f: Complex, shares: Real, w: Complex) -> Real:
    """Return the action, in double precision, for f, power shares and combiners [..., K, N]."""
    combiners = np.ascontiguousarray(unit_rows(w)).view(float).reshape(*w.shape[:-2], -1)
    return np.concatenate([f.view(float), 2 * shares - 1, combiners], -1)


def flat(action: Real | Parts) -> Real:
    """Return an action as its array."""
    return join_action(*action) if isinstance(action, Parts) else action


def decode_action(scenario: Scenario, action: ArrayLike) -> Design:
    """Return the design for any finite action [..., 2M + K + 2NK]. It meets every constraint."""
    f, shares, w = split_action(scenario, checked(action, "action", action_size(scenario)))
    return Design(f, shares * scenario.power_w, unit_rows(w).mT)


def split_action(scenario: Scenario, values: Real | Parts) -> Parts:
    """Return the parts of `checked` values."""
    if isinstance(values, Parts):
        return values
    K, N, M = scenario.channel_shape
    doubled = np.maximum(values[..., 2 * M : 2 * M + K] + ONE, ZERO)
    shares = doubled / np.maximum(spread_total(doubled), TWO)
    w = values[..., 2 * M + K :].view(complex).reshape((*values.shape[:-1], K, N))
    return Parts(onto_disc(values[..., : 2 * M].view(complex)), shares, w)


def onto_disc(f: Complex) -> Complex:
    """Project each entry onto the unit disc."""
    return f / np.maximum(np.abs(f), ONE)


def checked(given: ArrayLike, name: str, size: int, *other_sizes: int) -> Real:
    """Return an action or an observation as finite float64 values, or say what is wrong with it."""
    values = np.asarray(given)
    if values.dtype.kind not in "fiub":
        raise InputError(f"the {name} must hold real numbers, not {values.dtype}")
    if not values.ndim or values.shape[-1] not in (size, *other_sizes):
        raise InputError(
            f"the {name} has shape {values.shape}, but this scenario's has {size} entries; "
            "check n_elements, n_users and n_antennas"
        )
    values = values.astype(float, order="C")
    # One long product would wake BLAS's threads, which then spin in the way of PyTorch's.
    extent = np.vdot(values, values) if values.size < 4096 else np.abs(values).max()
    if not extent < 1e100:
        if not np.isfinite(values).all():
            raise InputError(f"the {name} holds NaN or infinity; every entry must be finite")
        values = values.clip(-1e100, 1e100)  # So that squares cannot overflow.
    return values


def checked_indices(given: ArrayLike, shape: tuple[int, ...], count: int) -> np.ndarray:
    """Return a discrete action as integers below `count`, or say what is wrong with it."""
    values = np.asarray(given)
    if values.dtype.kind in "fiu" and values.size == math.prod(shape):
        inside = (values >= 0) & (values < count) & (values == np.round(values))
        if inside.all():
            return values.astype(int).reshape(shape)
    raise InputError(f"the action must have shape {shape}, and whole numbers from 0 to {count - 1}")


def _checked_observation(scenario: Scenario, obs: ArrayLike) -> Real:
    return checked(obs, "observation", *observation_sizes(scenario))
