"""Several feeds: each user has a precoded stream, and the channel is a cascade.

The observation is H, then T if it changes from slot to slot, then D if there is one. The action is
f (2M), the precoder (2LK) and the combiners (2NK). With rate-splitting, the precoder has one more
column, and the split (K) comes last.
"""

from __future__ import annotations

import warnings
from collections.abc import Collection
from typing import TYPE_CHECKING, Any

import numpy as np

from ris_gym.channels.cascade import Batch, Cascade, Hops, as_cascade, horn, in_snr_units
from ris_gym.channels.rician import sample_with_gains
from ris_gym.links.link import Layout, Link, check_parts, flat_pairs, in_box
from ris_gym.physics.access import ACCESS
from ris_gym.physics.design import Controls, PrecodedDesign
from ris_gym.physics.precoding import RateTarget, effective, precoded_powers
from ris_gym.physics.uplink import precode
from ris_gym.settings.base import Options
from ris_gym.settings.feeds import Feeds, MultiFeedScenario
from ris_gym.settings.geometry import as_geometry
from ris_gym.settings.scenario import squarest_rows
from ris_gym.support import limits
from ris_gym.support.arrays import (
    ONE,
    ZERO,
    Array,
    Complex,
    Real,
    as_complex,
    at_least,
    like,
    nonzero_rows,
    onto_disc,
    squared_abs,
    squared_norm,
    total,
    unit_rows,
    vecmat,
)
from ris_gym.support.errors import InputError, InputWarning, check_shape
from ris_gym.support.seeds import Split, split_seed

if TYPE_CHECKING:
    from ris_gym.task import Task


PRECODING_STEPS = 10
STRIP = 2.5
"""A surface is a strip if one side is this many times the other."""


class MultiFeed(Link):
    name = "several feeds"
    closed_form = f"V, W by {PRECODING_STEPS} steps of a local solver"
    learned_powers = "Refine under linear access, or with the env's own action"
    circuit_power_dbm = 20.0

    def layout(self, task: Task) -> Layout:
        scenario, feeds, given = task.scenario, feeds_of(task), task.given_hops
        (K, N, M), L, T = scenario.channel_shape, feeds.n_feeds, None
        amplitude = np.sqrt(scenario.transmit_snr)[:, None, None]
        if model := task.geometry_model:
            # Only the product of H and T matters, and T alone would be too small for a network.
            scales = {"H": amplitude / model.balance(), "T": model.balance(), "D": amplitude}
            return Layout.of({name: (shape, scales[name]) for name, shape in model.shapes.items()})
        if "T" in given:
            T = given["T"] if given["T"].ndim == 2 else None
        elif feeds.feed != "rayleigh":
            T = horn(scenario, L) if feeds.feed == "horn" else np.ones((M, L), complex)
        hops: dict[str, Any] = {"H": ((K, N, M), amplitude)}
        if T is None:
            hops["T"] = (M, L), 1.0
        if "D" in given or feeds.direct_gain_db is not None:
            hops["D"] = (K, N, L), amplitude
        return Layout.of(hops, T)

    def action_size(self, task: Task) -> int:
        K, N, M = task.scenario.channel_shape
        common = ACCESS[task.access].common_streams
        return 2 * (M + (K + common) * feeds_of(task).n_feeds + K * N) + common * K

    def split_action(self, task: Task, action: Array) -> Controls:
        (K, N, M), batch, split = task.scenario.channel_shape, action.shape[:-1], None
        if common := ACCESS[task.access].common_streams:
            action, split = action[..., :-K], _as_shares(action[..., -K:] + 1)
        entries = as_complex(action)
        streams = entries[..., M : -K * N]
        streams = streams / (at_least(squared_norm(streams), ONE) ** 0.5)[..., None]
        V, w = streams.reshape(*batch, K + common, -1), entries[..., -K * N :].reshape(*batch, K, N)
        return Controls(onto_disc(entries[..., :M]), V.mT, w, split)

    def join_action(self, controls: Controls) -> Real:
        f, V, w, split = controls
        parts = [flat_pairs(f[..., None, :]), flat_pairs(V.mT), flat_pairs(w)]
        return in_box(parts if split is None else [*parts, 2 * split - 1])

    def received_powers(self, task: Task, hops: Hops, f: Array, controls: Controls) -> Array:
        S = precoded_powers(effective(hops.H, f, hops.T, hops.D), controls.streams, controls.w)
        return S * like(task.scenario.transmit_snr, S)[:, None]

    def gains(self, task: Task, hops: Hops, f: Array, controls: Controls) -> Array:
        w, energy = nonzero_rows(controls.w)
        gains = squared_norm(vecmat(w, effective(hops.H, f, hops.T, hops.D))) / energy
        return gains * like(task.scenario.transmit_snr, gains)

    def spent(self, controls: Controls) -> Array:
        return total(squared_norm(controls.streams))

    def design_of(self, task: Task, controls: Controls) -> PrecodedDesign:
        f, V, w, split = controls
        return PrecodedDesign(f, V * task.scenario.power_w**0.5, unit_rows(w).mT, split)

    def streams_of(self, task: Task, design: Any) -> tuple[Complex, Real | None]:
        if not isinstance(design, PrecodedDesign):
            raise InputError("with several feeds, a design is a PrecodedDesign(f, V, W)")
        K, L = task.scenario.n_users, feeds_of(task).n_feeds
        V, common = design.V / task.scenario.power_w**0.5, ACCESS[task.access].common_streams
        if design.split is not None:
            if not common:
                raise InputError("this design has a split of a common rate; set access='rsma'")
            check_parts(design, {"V": (L, K + 1), "split": (K,)})
            return V, _as_shares(design.split)
        if common and V.shape[-1] == K + 1:
            raise InputError("this design has a common stream; give its split [..., K] too")
        check_parts(design, {"V": (L, K)})
        if not common:
            return V, None
        silent = np.zeros_like(V[..., :1])  # A linear design leaves the common stream empty.
        return np.concatenate([V, silent], -1), np.full((*V.shape[:-2], K), 1 / K)

    def complete(self, task: Task, channels: Hops, f: Complex) -> Controls:
        self.check_completes(task)
        E = in_snr_units(task.scenario, effective(channels.H, f, channels.T, channels.D))
        return Controls(f, *precode(E, target_of(task), PRECODING_STEPS))

    def completes(self, task: Task) -> bool:
        return task.linear_sum_rate

    def whole(self, task: Task, channels: Batch) -> Hops:
        layout, given = task.layout, as_cascade(channels).parts()
        hops = ({} if layout.T is None else {"T": layout.T}) | given
        if missing := [name for name in layout.shapes if name not in hops]:
            raise InputError(
                f"this task's {missing[0]} changes from slot to slot; give a Cascade that has it, "
                "such as env.unwrapped.cascade"
            )
        check_shape("the channel", hops["H"], task.scenario.channel_shape)
        _check_feed_count(task, given)
        return Hops(**hops)

    def sample(self, task: Task, given: Batch | None, count: int, seed: int, split: Split) -> Batch:
        if model := task.geometry_model:
            drawn = model.sample(count, seed, split) if given is None else given
            return Cascade(*self.whole(task, drawn))
        if given is None:
            given, gains = sample_with_gains(task.scenario, count, seed, split)
        else:
            gains = squared_abs(as_cascade(given).H).mean((-2, -1))
        shapes, hops = task.layout.shapes, as_cascade(given).parts()
        for stream, name in enumerate("TD"):
            if name in shapes and name not in hops:
                limits.check_bytes((len(given), *shapes[name]))
                rng = np.random.default_rng(split_seed(split, seed, stream))
                normal = rng.standard_normal((len(given), *shapes[name], 2)).view(complex)
                deviation = 1 if name == "T" else direct_deviation(task, gains)
                hops[name] = normal[..., 0] * deviation / 2**0.5
        return Cascade(*self.whole(task, Cascade(**hops)))

    def suggest(self, values: Options, channels: Batch | None) -> Options:
        """Take L from the channels, and K from a geometry's points.

        The elements form the squarest grid in a geometry, or if they do not fill 8 rows.
        """
        parts = as_cascade(channels).parts() if channels is not None else {}
        feeds = [parts[name].shape[-1] for name in "TD" if name in parts]
        suggested = {"n_feeds": feeds[0]} if feeds else {}
        M = MultiFeedScenario(
            surface_rows=1, **{n: values[n] for n in values if n == "n_elements"}
        ).n_elements
        if geometry := as_geometry(values.get("geometry")):
            users = {"n_users": geometry.n_users} if geometry.n_users else {}
            return users | {"surface_rows": squarest_rows(M)}
        if M % MultiFeedScenario.surface_rows:
            suggested["surface_rows"] = squarest_rows(M)
        return suggested

    def advise(self, task: Task, given: Options) -> None:
        horns = feeds_of(task).feed == "horn" and not task.geometry and "T" not in task.given_hops
        if horns and str(given.get("surface_rows", "square")).lower() == "square":
            _warn_of_a_strip(task.scenario.n_elements, task.scenario.surface_rows)

    def check(self, task: Task) -> None:
        (K, _, _), threshold = task.scenario.channel_shape, target_of(task).threshold
        _check_feed_count(task, task.given_hops)
        if model := task.geometry_model:
            model.check()
            if task.channels is not None:  # They must be as its own draws are.
                self.whole(task, task.channels)
                check_shown(task, task.channels)
        elif task.channels is not None or task.channel_model is not None:
            warn_of_redrawn_hops(task, task.given_hops, "the given channels")
        L = feeds_of(task).n_feeds
        if task.access == "linear" and K * threshold / (1 + threshold) >= L:
            message = (
                f"with n_feeds = {L}, no power can give {K} users an SINR of {threshold:g}; that "
                "needs K threshold / (1 + threshold) < L"
            )
            warnings.warn(message, InputWarning, stacklevel=2)


MULTI_FEED = MultiFeed()


def feeds_of(task: Task) -> Feeds:
    return task.feeds or Feeds()


def target_of(task: Task) -> RateTarget:
    return RateTarget(task.rate_weights, task.scenario.sinr_threshold)


def hops_in_snr_units(task: Task, channels: Batch) -> Hops:
    """Return G, T and D, for which the power budget and the noise are both 1."""
    H, T, D = task.link.whole(task, channels)
    direct = None if D is None else in_snr_units(task.scenario, D)
    T = np.ones((H.shape[-1], 1)) if T is None else T  # One beam is one uniform feed.
    return Hops(in_snr_units(task.scenario, H), np.asarray(T, complex), direct)


def direct_deviation(task: Task, path_gains: Real) -> Real:
    """Return the deviation, [..., K, 1, 1], of the direct path to users with these gains."""
    return np.sqrt(path_gains * 10 ** ((feeds_of(task).direct_gain_db or 0) / 10))[..., None, None]


def check_shown(task: Task, channels: Batch) -> None:
    """Refuse hops that an observation has no place for."""
    given, layout = as_cascade(channels), task.layout
    _check_feed_count(task, given.parts())
    fixed = given.T is not None and layout.T is not None
    other_feed = fixed and not np.allclose(np.asarray(given.T), np.asarray(layout.T), atol=0)
    if other_feed or (given.D is not None and "D" not in layout.shapes):
        raise InputError(
            f"this env's observation would not show that {'T' if other_feed else 'D'}; "
            "make the env with channels=cascade"
        )


def warn_of_redrawn_hops(task: Task, given: Collection[str], subject: str) -> None:
    if redrawn := " and ".join(name for name in task.layout.shapes if name not in ("H", *given)):
        message = (
            f"there is no {redrawn} in {subject}, so each slot draws its own; to fix the whole "
            "channel, give a Cascade, as from ris_gym.sample_channels(env.unwrapped.task, ...)"
        )
        warnings.warn(message, InputWarning, stacklevel=2)


def _as_shares(parts: Array) -> Array:
    """Return shares [..., K] in proportion to the positive parts; equal ones if there is none."""
    parts = at_least(parts, ZERO)
    parts = parts + (total(parts) <= 0)[..., None]
    return parts / total(parts)[..., None]


def _check_feed_count(task: Task, hops: dict[str, Complex]) -> None:
    for name, hop in hops.items():
        if name != "H" and hop.shape[-1] != (L := feeds_of(task).n_feeds):
            raise InputError(
                f"{name} has {hop.shape[-1]} feeds, but n_feeds is {L}; check its axes"
            )


def _warn_of_a_strip(elements: int, rows: int) -> None:
    short, long = sorted((rows, elements // rows))
    if long > STRIP * short:
        squarer = squarest_rows(elements) > short
        fix = "set surface_rows='square'" if squarer else "choose an n_elements with a squarer grid"
        message = (
            f"{elements} elements form a strip of {rows} by {elements // rows}, which can hardly "
            f"tell the horns apart and loses much of the rate; {fix}. "
            f"To keep the strip without this warning, set surface_rows={rows}"
        )
        warnings.warn(message, InputWarning, stacklevel=2)
