"""What probes tell of Rician channels: the posterior on a grid. docs/model.md derives it.

In SNR units. The probes are rows, F [B, t, M], and the users have heard Y [B, t, K, N].
"""

import functools
import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ris_gym.channels.rician import MOST_ELEVATION_RAD, array_response, surface_response
from ris_gym.settings.pilots import Pilots, expected_scenario
from ris_gym.settings.scenario import Scenario
from ris_gym.support import limits
from ris_gym.support.arrays import (
    GOLDEN_RATIO,
    Complex,
    Real,
    chunks,
    matvec,
    squared_norm,
    unit_modulus,
    vecmat,
)

POINTS_PER_BEAM = 4
DISTANCES, FITTED_DISTANCES = 4, 8


class Prior(NamedTuple):
    """The grid of U departures, A arrivals and D distances on which a user may be.

    Attributes:
        departures: [U, M], the RIS's responses.
        sines: [U], of their azimuths.
        arrivals: [A, N]
        log_weights: [D, A, U]
        direct, scattered: [K, D], the line of sight's and the scattering's power in one entry.
    """

    departures: Complex
    sines: Real
    arrivals: Complex
    log_weights: Real
    direct: Real
    scattered: Real
    noise: float


class Particles(NamedTuple):
    """S equally likely samples of each user's channel: G_s = outer(arrival_s, row_s) + common.

    Attributes:
        arrivals: [B, K, S, N]
        rows: [B, K, S, M], the line of sight's part that the probes have not measured directly.
        common: [B, K, N, M], the linear estimate.
        departures: [B, K, S], indices into the prior's.
        scattered: [B, K], the power of an entry's scattering.
        measured: [B, K, t, M]. For a beam f, |conj(measured) f|^2 of its |f|^2 is known.
    """

    arrivals: Complex
    rows: Complex
    common: Complex
    departures: np.ndarray
    scattered: Real
    measured: Complex

    def combined(self) -> tuple[Complex, Complex]:
        """Return the combiners that hear most of the particles, [B, K, N], and `heard` for them."""
        weighted = self.arrivals * np.sqrt(squared_norm(self.rows))[..., None]
        cross = self.arrivals.mT @ (self.rows @ self.common.conj().mT)
        moment = weighted.mT @ weighted.conj() + cross + cross.conj().mT
        moment += self.rows.shape[2] * self.common @ self.common.conj().mT
        w = np.linalg.eigh(moment)[1][..., -1]
        return w, self.heard(w)

    def heard(self, w: Complex) -> Complex:
        """Return w^H G_s, [B, K, S, M], for combiners [B, K, N]."""
        sight = matvec(self.arrivals, w.conj())[..., None] * self.rows
        return sight + vecmat(w, self.common)[:, :, None]


@functools.lru_cache(4)
def prior_of(scenario: Scenario, pilots: Pilots) -> Prior:
    """Return the grid for the channel model that the estimator expects."""
    scenario = expected_scenario(scenario, pilots)
    count = FITTED_DISTANCES if isinstance(pilots.prior_gain_db, tuple) else DISTANCES
    (_, N, M), rows = scenario.channel_shape, scenario.surface_rows
    per_element = 2 * POINTS_PER_BEAM * min(scenario.spacing, 4)
    sines, shares = _sines(math.ceil(per_element * (M // rows)), np.pi / 2)
    tilts, tilt_shares = _sines(
        math.ceil(per_element * rows / 2) if rows > 1 else 1, MOST_ELEVATION_RAD
    )
    limits.check_bytes((len(sines), len(tilts), M))
    azimuth, elevation = np.arcsin(np.reshape(np.meshgrid(sines, tilts), (2, -1)))
    arrival, arrival_shares = _sines(math.ceil(per_element * N) if N > 1 else 1, np.pi / 2)
    near, far = scenario.distance_m
    distances = near + (far - near) * (np.arange(count) + 0.5) / count
    power = np.outer(scenario.transmit_snr, scenario.path_gain(distances))
    weights = arrival_shares[:, None] * np.outer(tilt_shares, shares).ravel() / count
    return Prior(
        surface_response(scenario, azimuth, elevation),
        np.sin(azimuth),
        array_response(N, scenario.spacing, np.arcsin(arrival)),
        np.broadcast_to(np.log(weights), (count, *weights.shape)),
        power * scenario.rician_factor / (scenario.rician_factor + 1),
        power / (scenario.rician_factor + 1),
        pilots.noise,
    )


class ChannelPosterior:
    """The posterior of a batch of channels.

    Attributes:
        weights: [B, K, D, A, U], each grid point's probability.
    """

    def __init__(self, prior: Prior, F: Complex, Y: Complex) -> None:
        self.prior = prior
        # In the eigenvectors of the probes' Gram matrix, scattering and noise are independent.
        energies, basis = np.linalg.eigh(F @ F.conj().mT)
        self._F = basis.conj().mT @ F
        self._Y = np.moveaxis(Y, 1, -1) @ basis.conj()[:, None]
        self._variance = prior.scattered[..., None] * energies.clip(0)[:, None, None] + prior.noise
        self._patterns = self._F @ prior.departures.conj().T
        precision, size = 1 / self._variance, np.sqrt(prior.direct)[..., None, None]

        heard = (prior.arrivals.conj() @ self._Y)[:, :, None] * (2 * size * precision[..., None, :])
        B, K, D, A, t = heard.shape
        patterns = self._patterns.conj().astype(np.complex64)
        match = heard.reshape(B, K * D * A, t).astype(np.complex64) @ patterns
        self._match = match.reshape(B, K, D, A, -1)
        N = Y.shape[-1]
        fit = matvec(precision, squared_norm(self._Y.mT)) + N * np.log(self._variance).sum(-1)
        expected = (
            N * prior.direct[..., None] * (precision @ np.square(np.abs(self._patterns))[:, None])
        )
        cost = (expected + (fit - fit.min(-1, keepdims=True))[..., None]).astype(np.float32)
        logs = (
            _log_bessel(np.abs(self._match))
            - cost[..., None, :]
            + prior.log_weights.astype(np.float32)
        )
        weights = np.exp(np.maximum(logs - logs.max((2, 3, 4), keepdims=True), -40))
        self.weights = weights / weights.sum((2, 3, 4), keepdims=True)

    def departure_weights(self) -> Real:
        """Return the probability of each departure, [B, K, U]."""
        return self.weights.sum((2, 3))

    def mean(self) -> Complex:
        """Return the posterior mean of G, [B, K, N, M]."""
        prior = self.prior
        phases = self._match * (self.weights * _coherence_over(np.abs(self._match)))
        sight = np.sqrt(prior.direct)[..., None, None] * (prior.arrivals.T @ phases)
        chance = self.weights.sum((3, 4))[..., None, None]
        unexplained = chance * self._Y[:, :, None] - sight @ self._patterns.mT[:, None, None]
        linear = (unexplained * (prior.scattered[..., None] / self._variance)[..., None, :]).sum(2)
        return sight.sum(2) @ prior.departures.conj() + linear @ self._F.conj()[:, None]

    def particles(self, count: int) -> Particles:
        """Return evenly spread samples. They are the same for the same probes and answers."""
        prior, (B, K, _, A, _) = self.prior, self.weights.shape
        b, k, steps = np.arange(B)[:, None, None], np.arange(K)[:, None], np.arange(count)
        u = _quantiles(self.departure_weights()[:, :, None], (steps + 0.5) / count)
        given_u = self.weights[b, k, :, :, u].reshape(B, K, count, -1)
        d, a = np.divmod(_quantiles(given_u, (0.5 + steps * GOLDEN_RATIO) % 1), A)
        match = self._match[b, k, d, a, u].astype(complex)
        # The phase is von Mises, which a wrapped normal of the same mean resultant is close to.
        resultant = (np.abs(match) * _coherence_over(np.abs(match))).clip(1e-6, 1)
        turn = np.sqrt(-2 * np.log(resultant)) * np.random.default_rng(0).standard_normal(count)
        sight = np.sqrt(prior.direct[k, d]) * unit_modulus(match) * np.exp(1j * turn)

        scattered = prior.scattered[k, d].mean(-1)
        gain = (prior.scattered[..., None] / self._variance)[b, k, d].mean(2)[:, :, None]
        back = self._F.conj()[:, None]
        rows = prior.departures[u].conj() - (self._patterns.mT[b, u] * gain) @ back
        measured = np.sqrt(gain).mT * self._F[:, None]
        return Particles(
            prior.arrivals[a],
            sight[..., None] * rows,
            (self._Y * gain) @ back,
            u,
            scattered,
            measured,
        )


def posteriors(prior: Prior, F: Complex, Y: Complex) -> Iterator[ChannelPosterior]:
    """Yield the posterior of one part of a batch after another, so that memory stays bounded."""
    for rows in chunks(len(F), Y.shape[2] * prior.log_weights.size // 4 + 1):
        yield ChannelPosterior(prior, F[rows], Y[rows])


def _sines(count: int, most_rad: float) -> tuple[Real, Real]:
    """Return evenly spaced sines, and the chance of each for an angle that is uniform."""
    edges = np.linspace(-1, 1, count + 1) * np.sin(most_rad)
    return (edges[1:] + edges[:-1]) / 2, np.diff(np.arcsin(edges)) / (2 * most_rad)


def _quantiles(weights: Real, levels: Real) -> np.ndarray:
    """Return where weights [..., S or 1, n] have added up to each of `levels` [S] of their sum."""
    running = weights.cumsum(-1)
    return (running[..., :-1] < levels[:, None].astype(np.float32) * running[..., -1:]).sum(-1)


def _log_bessel(x: Real) -> Real:
    """Return log I0(x) within 0.006, several times quicker than SciPy does."""
    square = np.square(x)
    ratio = (1 + 0.24273 * square) / (1 + 0.43023 * square)
    return x + np.log(
        (0.5 + 0.5 * np.exp(-2 * np.minimum(x, 20))) * ratio / np.sqrt(np.sqrt(1 + square / 4))
    )


def _coherence_over(x: Real) -> Real:
    """Return I1(x) / (x I0(x)) within 2%: the mean resultant of a phase, over x."""
    square = np.square(x)
    return 1 / (0.5 + np.sqrt(square + 0.25 + 2 * (1 + 0.35 * square) / (1 + 0.52 * square)))
