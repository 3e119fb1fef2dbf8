"""TransRISMultiFeed-v0's observations and actions, and the parts of its channel."""

import math
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from ris_gym import spaces
from ris_gym.feeds import Feeds
from ris_gym.physics import link, precoding
from ris_gym.physics.cascade import Batch, Cascade, as_cascade, horn
from ris_gym.physics.channel import sample_with_gains
from ris_gym.physics.precoding import Goal, PrecodedDesign
from ris_gym.physics.reward import Terms, served_terms
from ris_gym.physics.uplink import precode
from ris_gym.problems.codec import Codec, as_applied, as_requested
from ris_gym.problems.setup import Setup
from ris_gym.support import limits
from ris_gym.support.arrays import ONE, Complex, Real, squared_norm
from ris_gym.support.errors import InputError
from ris_gym.support.seeds import Split, split_seed

PRECODING_STEPS = 10


class Layout(NamedTuple):
    """What a task's settings and channels make of the feeds.

    Attributes:
        T: [M, L] if it is the same in every slot, and otherwise None.
        shapes: Of the parts that an observation shows, by name.
    """

    feeds: Feeds
    T: Complex | None
    shapes: dict[str, tuple[int, ...]]
    goal: Goal


def layout_of(setup: Setup) -> Layout:
    scenario, feeds = setup.scenario, setup.feeds or Feeds()
    (K, N, M), L = scenario.channel_shape, feeds.n_feeds
    given, T = setup.given_hops, None
    if "T" in given:
        T = given["T"] if given["T"].ndim == 2 else None
    elif feeds.feed != "rayleigh":
        T = horn(scenario, L) if feeds.feed == "horn" else np.ones((M, L), complex)
    shapes: dict[str, tuple[int, ...]] = {"H": (K, N, M)}
    shapes |= {"T": (M, L)} if T is None else {}
    shapes |= {"D": (K, N, L)} if "D" in given or feeds.direct_gain_db is not None else {}
    return Layout(feeds, T, shapes, Goal(feeds.weights(K), scenario.sinr_threshold))


def whole(setup: Setup, channels: Batch) -> Cascade:
    """Return channels with the task's own feed if they have none, once their sizes fit."""
    layout, given = layout_of(setup), as_cascade(channels)
    parts = ({} if layout.T is None else {"T": layout.T}) | given.parts()
    if missing := [name for name in layout.shapes if name not in parts]:
        raise InputError(
            f"this task's {missing[0]} changes from slot to slot; give a Cascade that has it, "
            "such as env.unwrapped.cascade"
        )
    link.check_shape("the channel", given.H, setup.scenario.channel_shape)
    check_feed_count(layout.feeds, given.parts())
    return Cascade(**parts)


def check_shown(layout: Layout, channels: Cascade) -> None:
    """Refuse hops that an observation has no place for."""
    check_feed_count(layout.feeds, channels.parts())
    T, fixed = channels.T, layout.T
    other_feed = T is not None and fixed is not None and not np.allclose(T, fixed, atol=0)
    if other_feed or (channels.D is not None and "D" not in layout.shapes):
        raise InputError(
            f"this env's observation would not show that {'T' if other_feed else 'D'}; "
            "make the env with channels=cascade"
        )


def check_feed_count(feeds: Feeds, hops: dict[str, Complex]) -> None:
    for name, part in hops.items():
        if name != "H" and part.shape[-1] != feeds.n_feeds:
            raise InputError(
                f"{name} has {part.shape[-1]} feeds, but n_feeds is {feeds.n_feeds}; check its axes"
            )


def in_snr_units(setup: Setup, channels: Batch) -> tuple[Complex, Complex, Complex | None]:
    """Return G, T and D, for which the power budget and the noise are both 1."""
    cascade = whole(setup, channels)
    D = None if cascade.D is None else link.in_snr_units(setup.scenario, cascade.D)
    return link.in_snr_units(setup.scenario, cascade.H), np.asarray(cascade.T, complex), D


def split_action(shape: tuple[int, int, int], values: Real) -> tuple[Complex, Complex, Complex]:
    """Return f, V [..., L, K] in SNR units and the unscaled combiners [..., K, N]."""
    (K, N, M), entries = shape, values.view(complex)
    streams = entries[..., M : -K * N]
    streams = streams / np.sqrt(np.maximum(squared_norm(streams), ONE))[..., None]
    rows = (*values.shape[:-1], K, -1)
    return (
        spaces.onto_disc(entries[..., :M]),
        streams.reshape(rows).mT,
        entries[..., -K * N :].reshape(rows),
    )


def observation_size(setup: Setup) -> int:
    return 2 * sum(map(math.prod, layout_of(setup).shapes.values()))


def action_size(setup: Setup) -> int:
    K, N, M = setup.scenario.channel_shape
    return 2 * (M + K * (setup.feeds or Feeds()).n_feeds + K * N)


class MultiFeedCodec(Codec):
    closed_form = f"V, W by {PRECODING_STEPS} steps of a local solver"

    def encode_observation(self, setup: Setup, channels: Batch) -> Real:
        parts = dict(zip("HTD", in_snr_units(setup, channels), strict=True))
        check_shown(layout_of(setup), as_cascade(channels))
        batch = as_cascade(channels).shape[:-3]
        shown = [
            np.broadcast_to(np.asarray(parts[name]), (*batch, *shape)).reshape(*batch, -1)
            for name, shape in layout_of(setup).shapes.items()
        ]
        return spaces.as_pairs(np.concatenate(shown, -1))

    def decode_observation(self, setup: Setup, obs: ArrayLike) -> Cascade:
        entries = spaces.checked(obs, "observation", observation_size(setup)).view(complex)
        scale = np.sqrt(setup.scenario.transmit_snr)[:, None, None]
        parts: dict[str, Any] = {}
        for name, shape in layout_of(setup).shapes.items():
            own, entries = np.split(entries, [math.prod(shape)], -1)
            parts[name] = own.reshape(*own.shape[:-1], *shape) / (1 if name == "T" else scale)
        return whole(setup, Cascade(**parts))

    def encode_action(self, setup: Setup, design: PrecodedDesign) -> Real:
        _check_design(setup, design)
        V, batch = design.V / setup.scenario.power_w**0.5, design.f.shape[:-1]
        parts = (
            as_requested(setup, design).f,
            V.mT.reshape(*batch, -1),
            design.W.mT.reshape(*batch, -1),
        )
        return spaces.as_pairs(np.concatenate(parts, -1)).clip(-1, 1)

    def decode_action(self, setup: Setup, action: ArrayLike) -> PrecodedDesign:
        values = spaces.checked(action, "action", action_size(setup))
        f, V, w = split_action(setup.scenario.channel_shape, values)
        return PrecodedDesign(f, V * setup.scenario.power_w**0.5, link.unit_rows(w).mT)

    def complete_design(self, setup: Setup, channels: Batch, f: Complex) -> PrecodedDesign:
        (G, T, D), f = in_snr_units(setup, channels), np.asarray(f, complex)
        link.check_shape("f", f, G.shape[-1:])
        V, w = precode(precoding.effective(G, f, T, D), layout_of(setup).goal, PRECODING_STEPS)
        return PrecodedDesign(f, V * setup.scenario.power_w**0.5, w.mT, applied=True)

    def terms(self, setup: Setup, channels: Batch, design: PrecodedDesign) -> Terms:
        _check_design(setup, design)
        (G, T, D), goal = in_snr_units(setup, channels), layout_of(setup).goal
        f, V = as_applied(setup, design).f, design.V / setup.scenario.power_w**0.5
        sinr = precoding.precoded_sinr(precoding.effective(G, f, T, D), V, design.W.mT)
        return served_terms(goal.threshold, sinr, goal.weights)

    def sample(
        self, setup: Setup, given: Batch | None, count: int, seed: int, split: Split
    ) -> Cascade:
        if given is None:
            given, gains = sample_with_gains(setup.scenario, count, seed, split)
        else:
            gains = np.square(np.abs(as_cascade(given).H)).mean((-2, -1))
        layout, parts = layout_of(setup), as_cascade(given).parts()
        for stream, name in enumerate("TD"):
            if name in layout.shapes and name not in parts:
                limits.check_bytes((len(given), *layout.shapes[name]))
                rng = np.random.default_rng(split_seed(split, seed, stream))
                normal = rng.standard_normal((len(given), *layout.shapes[name], 2)).view(complex)
                deviation = 1 if name == "T" else direct_deviation(layout.feeds, gains)
                parts[name] = normal[..., 0] * deviation / 2**0.5
        return whole(setup, Cascade(**parts))


def direct_deviation(feeds: Feeds, path_gains: Real) -> Real:
    """Return the deviation, [..., K, 1, 1], of the direct path to users with these gains."""
    return np.sqrt(path_gains * 10 ** ((feeds.direct_gain_db or 0) / 10))[..., None, None]


def _check_design(setup: Setup, design: PrecodedDesign) -> None:
    if not isinstance(design, PrecodedDesign):
        raise InputError("with several feeds, a design is a PrecodedDesign(f, V, W)")
    (K, N, M), L = setup.scenario.channel_shape, (setup.feeds or Feeds()).n_feeds
    link.check_parts(design, {"f": (M,), "V": (L, K), "W": (N, K)})
