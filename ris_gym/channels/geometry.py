"""The channels of a `Geometry`: two Rician hops by way of the surface, and a Rayleigh direct path.

A hop of length d has the gain reference_gain d^-exponent. With half a wavelength's spacing, its
line of sight has the phase pi (column u_y + row u_z) at the surface and pi n u_x at an array, where
u is the unit vector towards the hop's other end.
"""

import math
import warnings
from typing import NamedTuple

import numpy as np

from ris_gym.channels.cascade import Batch, Cascade
from ris_gym.channels.motion import fold
from ris_gym.channels.sources import HopsByName, Scattering, Source, hop_correlation, uniforms
from ris_gym.channels.units import LOWEST_LIKELY_BEAM_SNR_DB
from ris_gym.settings.geometry import Geometry
from ris_gym.settings.mobility import Mobility
from ris_gym.settings.scenario import Scenario
from ris_gym.support import limits
from ris_gym.support.arrays import Complex, Real, Rows, chunks
from ris_gym.support.errors import InputError, InputWarning
from ris_gym.support.noise import complex_normal
from ris_gym.support.parts import Streams
from ris_gym.support.seeds import Split, split_seed


class Fading(NamedTuple):
    """A hop is mean + deviation * CN(0, 1). Each broadcasts to the hop's shape."""

    mean: Complex
    deviation: Real


class GeometryModel(NamedTuple):
    """The channel model of a scenario in a geometry, with L antennas at the base station."""

    scenario: Scenario
    geometry: Geometry
    n_feeds: int

    @property
    def shapes(self) -> dict[str, tuple[int, ...]]:
        """Of one draw of each hop, by name."""
        (K, N, M), L = self.scenario.channel_shape, self.n_feeds
        direct = {} if self.geometry.direct_exponent is None else {"D": (K, N, L)}
        return {"H": (K, N, M), "T": (M, L), **direct}

    def station_gain(self) -> float:
        """Return the mean power of an entry of T."""
        own = self.geometry.station_exponent
        exponent = self.scenario.path_loss_exponent if own is None else own
        distance_m = math.dist(self.geometry.station_m, self.geometry.surface_m)
        return 10 ** (self.scenario.reference_gain_db / 10) * distance_m**-exponent

    def user_gains(self, users_m: Real) -> Real:
        """Return the mean power of an entry of H_k, for users at [..., 3]."""
        return self.scenario.path_gain(np.linalg.norm(users_m - self.geometry.surface_m, axis=-1))

    def direct_gains(self, users_m: Real) -> Real:
        """Return the mean power of an entry of D_k, which is 0 if that path is blocked."""
        geometry = self.geometry
        distance_m = np.linalg.norm(users_m - geometry.station_m, axis=-1)
        if geometry.direct_exponent is None:
            return np.zeros_like(distance_m)
        return 10 ** (geometry.direct_reference_db / 10) * distance_m**-geometry.direct_exponent

    def surface_steering(self, towards: Real) -> Complex:
        """Return the surface's response, [..., M], to unit vectors [..., 3]."""
        rows, elements = self.scenario.surface_rows, self.scenario.n_elements
        row, column = np.divmod(np.arange(elements), elements // rows)
        return self._phases(column * towards[..., 1:2] + row * towards[..., 2:])

    def fading(self, users_m: Real) -> dict[str, Fading]:
        """Return the statistics of each hop, for users at [..., K, 3]."""
        scenario, geometry = self.scenario, self.geometry
        to_station = direction(geometry.surface_m, geometry.station_m)
        to_users = direction(geometry.surface_m, users_m)
        station = self._phases(np.arange(self.n_feeds) * -to_station[0])
        users = self._phases(np.arange(scenario.n_antennas) * -to_users[..., :1])
        own = geometry.station_rician_factor
        return {
            "H": _rician(
                users[..., None] * self.surface_steering(to_users)[..., None, :],
                self.user_gains(users_m)[..., None, None],
                scenario.rician_factor,
            ),
            "T": _rician(
                np.outer(self.surface_steering(to_station), station),
                np.array(self.station_gain()),
                scenario.rician_factor if own is None else own,
            ),
            "D": _rician(np.zeros((), complex), self.direct_gains(users_m)[..., None, None], 0),
        }

    def sample(self, count: int, seed: int, split: Split) -> Cascade:
        """Draw independent channels, each with its own user positions."""
        scenario, shapes = self.scenario, self.shapes
        limits.check_sizes(count, *scenario.channel_shape)
        for shape in shapes.values():
            limits.check_bytes((count, *shape))
        placing, *scattering = np.random.default_rng(split_seed(split, seed)).spawn(4)
        hops = {name: np.empty((count, *shape), complex) for name, shape in shapes.items()}
        for rows in chunks(count, max(map(math.prod, shapes.values()))):
            size = rows.stop - rows.start
            fading = self.fading(self.geometry.place(placing.random((size, scenario.n_users, 3))))
            for name, rng in zip(shapes, scattering, strict=False):
                uniform = rng.random((size, *_uniforms_of(shapes[name])), np.float32)
                mean, deviation = fading[name]
                hops[name][rows] = mean + deviation * _normal(uniform, shapes[name])
        return Cascade(**hops)

    def balance(self) -> float:
        """Return the c for which c T and G / c have entries of one size, for a central user."""
        centres = self.geometry.place(np.full((self.scenario.n_users, 3), 0.5))
        snr = np.exp(np.log(self.user_gains(centres) * self.scenario.transmit_snr).mean())
        return float((snr / self.station_gain()) ** 0.25)

    def check(self) -> None:
        """Refuse a wrong count of users or an SNR past the limit, and warn of a hopeless one."""
        scenario, geometry, (K, N, M) = self.scenario, self.geometry, self.scenario.channel_shape
        if geometry.n_users not in (None, K):
            raise InputError(
                f"users_m has {geometry.n_users} points, but n_users is {K}; give one point for "
                "each user, or three ranges"
            )
        reflected = self.station_gain() * self.user_gains(geometry.nearest(geometry.surface_m))
        direct = self.direct_gains(geometry.nearest(geometry.station_m))
        path_db = 10 * np.log10((np.maximum(reflected, direct) * scenario.transmit_snr).max())
        if path_db > limits.MAX_ELEMENT_SNR_DB:
            raise InputError(
                f"the geometry gives one path an SNR of {path_db:.0f} dB, over the limit of "
                f"{limits.MAX_ELEMENT_SNR_DB:.0f} dB; check power_dbm, noise_dbm and the gains "
                "at 1 m"
            )
        beam = N * self.n_feeds * (M * reflected**0.5 + direct**0.5) ** 2 * scenario.transmit_snr
        if beam.min() < max(scenario.sinr_threshold, 10 ** (LOWEST_LIKELY_BEAM_SNR_DB / 10)):
            message = (
                f"in this geometry, all the power gives a user a mean SNR of at most "
                f"{10 * np.log10(beam.min()):.0f} dB, so it can hardly be served; check noise_dbm, "
                "power_dbm and sinr_threshold. The default layout suits noise_dbm=-85 and "
                "sinr_threshold=0"
            )
            warnings.warn(message, InputWarning, stacklevel=2)

    def _phases(self, steps: Real) -> Complex:
        return np.exp(2j * np.pi * self.scenario.spacing * steps)


class GeometrySource(Source):
    """Each episode places its users. Unless they move, every hop scatters afresh in each slot.

    Moving users keep their heading in the plane, and turn back at the ends of their ranges.

    Attributes:
        users_m: [links, K, 3]
    """

    def __init__(self, model: GeometryModel, mobility: Mobility | None = None) -> None:
        self.model, self.scenario, self.mobility = model, model.scenario, mobility
        self.has_memory = mobility is not None and mobility.moves

    def _allocate(self, links: int) -> None:
        self.users_m = np.zeros((links, self.scenario.n_users, 3))
        # In shares of the ranges, before they are folded into them.
        self._position, self._stride = np.zeros_like(self.users_m), np.zeros_like(self.users_m)
        self._fading, self._scattering = {}, {}
        for name, shape in self.model.shapes.items():
            deviation = np.zeros((links, *shape[:-2], 1, 1))
            self._fading[name] = Fading(np.zeros((links, *shape), complex), deviation)
            correlation = hop_correlation(name, self.mobility)
            self._scattering[name] = Scattering(correlation, (links, *shape))

    def begin(self, rows: Rows, streams: Streams) -> None:
        uniform = uniforms(streams.fading[rows], self.users_m.shape[1:])
        self._place(rows, uniform)
        if self.mobility and self.has_memory:
            heading = math.tau * uniforms(streams.fading[rows], (self.scenario.n_users, 1))
            plane = np.concatenate([np.cos(heading), np.sin(heading), 0 * heading], -1)
            low, high = self.model.geometry.corners
            widths_m = np.where(high > low, high - low, np.inf)
            self._position[rows] = uniform
            self._stride[rows] = self.mobility.stride_m * plane / widths_m
        for scattering in self._scattering.values():
            scattering.begin(rows)

    def draw(self, rows: Rows, streams: Streams) -> HopsByName:
        if self.has_memory:
            self._position[rows] += self._stride[rows]
            self._place(rows, fold(self._position[rows]))
        hops, rngs = HopsByName(), streams.fading[rows]
        for name, (mean, deviation) in self._fading.items():
            fresh = _normal(uniforms(rngs, _uniforms_of(mean.shape[1:])), mean.shape[1:])
            hops[name] = mean[rows] + deviation[rows] * self._scattering[name].next(rows, fresh)
        return hops

    def sample(self, given: Batch | None, count: int, seed: int, split: Split) -> Batch:
        return self.model.sample(count, seed, split) if given is None else given

    def positions_m(self, row: int) -> Real:
        return self.users_m[row]

    def _place(self, rows: Rows, uniform: Real) -> None:
        self.users_m[rows] = self.model.geometry.place(uniform)
        fading = self.model.fading(self.users_m[rows])
        for name, (mean, deviation) in self._fading.items():
            mean[rows], deviation[rows] = fading[name]


def direction(start_m: Real | tuple[float, ...], end_m: Real | tuple[float, ...]) -> Real:
    """Return the unit vectors from one place to another, [..., 3]."""
    offset = np.subtract(end_m, start_m)
    return offset / np.linalg.norm(offset, axis=-1, keepdims=True)


def _rician(line_of_sight: Complex, gain: Real, factor: float) -> Fading:
    deviation = np.sqrt(gain / (factor + 1))
    return Fading(math.sqrt(factor) * deviation * line_of_sight, deviation)


def _uniforms_of(shape: tuple[int, ...]) -> tuple[int, ...]:
    """Return the shape of what `complex_normal` needs for one draw of a hop."""
    return 2, 1, 1, math.prod(shape)


def _normal(uniform: Real, shape: tuple[int, ...]) -> Complex:
    return complex_normal(uniform).reshape(-1, *shape)
