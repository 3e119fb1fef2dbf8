"""TransRISMultiFeed-v0: several feeds light the surface, so each user has a stream of its own."""

import warnings
from collections.abc import Collection, Mapping

import numpy as np

from ris_gym import spaces
from ris_gym.feeds import Feeds, MultiFeedScenario
from ris_gym.files.batch import Channels
from ris_gym.physics import precoding
from ris_gym.physics.cascade import Batch, Cascade, as_cascade
from ris_gym.physics.channel import complex_normal
from ris_gym.physics.reward import Terms, served_terms
from ris_gym.physics.sources import RicianSource, uniforms
from ris_gym.problems import multifeed_codec as codec
from ris_gym.problems.problem import Problem
from ris_gym.problems.setup import Setup
from ris_gym.problems.simulator import Simulator, given_source
from ris_gym.scenario import squarest_rows
from ris_gym.support import limits
from ris_gym.support.arrays import ALL, Complex, Objects, Real, Rows
from ris_gym.support.errors import InputError, InputWarning
from ris_gym.support.settings import Options

STRIP = 2.5
"""A surface is a strip if one side is this many times the other."""


class MultiFeed(Simulator):
    """Adds the feed and the direct path, where they change, to the channel and the observation."""

    def __init__(self, setup: Setup, links: int) -> None:
        super().__init__(
            setup, links, given_source(setup, links) or RicianSource(setup.scenario, links)
        )
        self.layout = layout = codec.layout_of(setup)
        K, N, M = self.scenario.channel_shape
        limits.check_bytes((links, max(M, K * N), layout.feeds.n_feeds))
        others = {name: shape for name, shape in layout.shapes.items() if name != "H"}
        self._moving = {name: np.zeros((links, *shape), complex) for name, shape in others.items()}
        self._shown = {name: part.copy() for name, part in self._moving.items()}
        self._held_parts: dict[int, dict[str, Complex]] = {}
        self._part_rngs: Objects = np.empty(links, object)
        self._scale = np.sqrt(self.scenario.transmit_snr)[:, None, None]
        self._radiating = np.zeros((links, layout.feeds.n_feeds, K), complex)
        self._last_T = self._moving["T"].copy() if layout.T is None else None

    def truth(self, rows: Rows | int = ALL) -> Cascade:
        return self._assembled(self.channel, self._moving, rows)

    def known(self, rows: Rows | int = ALL) -> Cascade:
        return self._assembled(self.observed, self._shown, rows)

    def apertures(self, row: int) -> Complex:
        T = self.layout.T if self._last_T is None else self._last_T[row]
        return self.f[row] * (T @ self._radiating[row]).T

    def held_channel(self, options: Mapping[str, Channels | None] | None) -> Batch | None:
        held = super().held_channel(options)
        if held is not None:
            codec.check_shown(self.layout, as_cascade(held))
            _warn_of_redrawn_hops(self.layout, as_cascade(held).parts(), "the held channel")
        return held

    def reset(self, rows: Rows, rngs: Objects, held: Batch | None) -> None:
        for row in np.arange(len(self.f))[rows].tolist() if self._moving else ():
            self._held_parts[row] = {} if held is None else as_cascade(held[row]).parts()
        self._radiating[rows] = 0
        super().reset(rows, rngs, held)

    def _draw(self, rows: Rows) -> None:
        super()._draw(rows)
        given = self.source.hops(rows) if self._moving else {}
        for name, part in self._moving.items():
            # Errors are drawn too, always, so that the true channels never depend on them.
            shape = (2, *part.shape[1:]) if name == "D" else (2, 1, *part.shape[1:])
            uniform = uniforms(self._part_rngs[rows], (2, *shape))
            if name in given:
                part[rows] = given[name]
            elif name == "T":
                part[rows] = complex_normal(uniform[:, 0])[:, 0]
            else:
                deviation = codec.direct_deviation(self.layout.feeds, self._path_gains(rows))
                part[rows] = complex_normal(uniform[:, 0]) * deviation
            for row, held in self._held_parts.items():
                part[row] = held.get(name, part[row])
            self._shown[name][rows] = part[rows]
            if name == "D" and self.setup.impairments.estimation_error:
                self._shown[name][rows] = self.setup.impairments.estimate(part[rows], uniform[:, 1])

    def apply(self, actions: Real, rows: Rows | int) -> tuple[Real, Terms]:
        f, V, w = codec.split_action(self.scenario.channel_shape, actions)
        f, T, goal = self.setup.impairments.realise(f), self.layout.T, self.layout.goal
        if self._last_T is not None:
            T = self._last_T[rows] = self._moving["T"][rows]
        D = self._moving["D"][rows] if "D" in self._moving else None
        E = precoding.effective(self._history[0, rows], f, np.asarray(T), D) * self._scale
        sinr = precoding.precoded_sinr(E, V, w)
        self.f[rows], self._radiating[rows], self.sinr[rows] = f, V, sinr
        terms = served_terms(goal.threshold, sinr, goal.weights)
        return terms["sum_rate"] - terms["penalty"], terms

    def observe(self, rows: Rows | int = ALL) -> Real:
        G = self.observed[rows] * self._scale
        batch = (*G.shape[:-3], -1)
        if not self._shown:
            return spaces.as_pairs(G).reshape(batch)
        parts = [
            part[rows] * (self._scale if name == "D" else 1) for name, part in self._shown.items()
        ]
        return spaces.as_pairs(np.concatenate([each.reshape(batch) for each in (G, *parts)], -1))

    def _seeded(self, row: int, seed: int) -> None:
        if self._moving:
            self._part_rngs[row] = np.random.default_rng([seed, 1])

    def _path_gains(self, rows: Rows) -> Real:
        """Where the users' distances are unknown, the mean power of their channels stands in."""
        gains = np.square(np.abs(self.channel[rows])).mean((-2, -1))
        if isinstance(self.source, RicianSource):
            placed = [row not in self._held for row in np.arange(len(self.f))[rows].tolist()]
            gains[placed] = self.scenario.path_gain(self.source.placement(rows).distance_m)[placed]
        return gains

    def _assembled(self, H: Complex, moving: Mapping[str, Complex], rows: Rows | int) -> Cascade:
        parts = {name: part[rows].copy() for name, part in moving.items()}
        return Cascade(H[rows].copy(), parts.get("T", self.layout.T), parts.get("D"))


def _suggest(values: Options, channels: Batch | None) -> Options:
    """Take L from the channels. Elements that do not fill the usual rows form the squarest grid."""
    parts = as_cascade(channels).parts() if channels is not None else {}
    feeds = [parts[name].shape[-1] for name in "TD" if name in parts]
    suggested = {"n_feeds": feeds[0]} if feeds else {}
    M = MultiFeedScenario(
        surface_rows=1, **{n: values[n] for n in values if n == "n_elements"}
    ).n_elements
    if M % MultiFeedScenario.surface_rows:
        suggested["surface_rows"] = squarest_rows(M)
    rows = suggested.get("surface_rows", MultiFeedScenario.surface_rows)
    horns = "T" not in parts and str(values.get("feed", "horn")).lower() == "horn"
    chosen = str(values.get("surface_rows", "square")).lower() != "square"
    if horns and not chosen:
        _warn_of_a_strip(M, squarest_rows(M) if "surface_rows" in values else rows)
    return suggested


def _warn_of_a_strip(elements: int, rows: int) -> None:
    short, long = sorted((rows, elements // rows))
    if long > STRIP * short:
        squarer = squarest_rows(elements) > short
        fix = "set surface_rows='square'" if squarer else "choose an n_elements with a squarer grid"
        message = (
            f"{elements} elements form a strip of {rows} by {elements // rows}, which can hardly "
            f"tell the horns apart and loses much of the rate; {fix}, or set surface_rows={rows}"
        )
        warnings.warn(message, InputWarning, stacklevel=2)


def _check(setup: Setup) -> None:
    if setup.qos_penalty is not None:
        raise InputError("this env's reward pays nothing without the QoS, so drop qos_penalty")
    feeds, _, _, (_, threshold) = layout = codec.layout_of(setup)
    codec.check_feed_count(feeds, setup.given_hops)
    if setup.channels is not None or setup.channel_model is not None:
        _warn_of_redrawn_hops(layout, setup.given_hops, "the given channels")
    if setup.scenario.n_users * threshold / (1 + threshold) >= feeds.n_feeds:
        message = (
            f"with n_feeds = {feeds.n_feeds}, no power can give {setup.scenario.n_users} users an "
            f"SINR of {threshold:g}; that needs K threshold / (1 + threshold) < L"
        )
        warnings.warn(message, InputWarning, stacklevel=2)


def _warn_of_redrawn_hops(layout: codec.Layout, given: Collection[str], subject: str) -> None:
    if redrawn := " and ".join(name for name in layout.shapes if name not in ("H", *given)):
        message = (
            f"there is no {redrawn} in {subject}, so each slot draws its own; to fix the whole "
            "channel, give a Cascade, as from ris_gym.sample_channels(env.unwrapped.task, ...)"
        )
        warnings.warn(message, InputWarning, stacklevel=2)


MULTIFEED = Problem(
    "TransRISMultiFeed-v0",
    entry_point="ris_gym.env:TransRISMultiFeedEnv",
    vector_entry_point="ris_gym.vector:TransRISMultiFeedVectorEnv",
    slots=50,
    observation_size=codec.observation_size,
    action_size=codec.action_size,
    codec=codec.MultiFeedCodec(),
    simulator=MultiFeed,
    own_settings={"feeds": Feeds},
    scenario_kind=MultiFeedScenario,
    suggest=_suggest,
    check=_check,
)
