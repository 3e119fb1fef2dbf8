"""Probes that tell directions apart: designed beforehand, or chosen from what was heard."""

import functools

import numpy as np

from ris_gym.channels.posterior import Particles, Prior, posteriors, prior_of
from ris_gym.settings.pilots import Pilots
from ris_gym.settings.scenario import Scenario
from ris_gym.support.arrays import Complex, matvec, squared_norm, unit_modulus, vecmat

DESIGN_STEPS, DESIGN_PAIRS = 300, 2**15
PARTICLES, SPLITTING_STEPS = 48, 20
NEAR_MISS = 0.02
"""What it costs to confuse two particles at one direction, beside 1 for two that are apart."""
BLUR = 6.0
"""Bhattacharyya's bound has 4 here. A wider blur looks further ahead, and did better."""


def random_probes(scenario: Scenario, count: int, seed: int = 0) -> Complex:
    """Return probes with random phases, [count, M]."""
    return np.exp(2j * np.pi * np.random.default_rng(seed).random((count, scenario.n_elements)))


@functools.lru_cache(16)
def designed_probes(scenario: Scenario, count: int) -> Complex:
    """Return probes, [count, M], under which any two directions sound unlike, whatever their phase.

    Adam on the phases lowers the sum of exp(-distance / scale) over likely pairs of directions.
    """
    prior, M = prior_of(scenario, Pilots()), scenario.n_elements
    shares = np.exp(prior.log_weights).sum((0, 1))
    kept = slice(None, None, 1 + len(shares) ** 2 // (16 * DESIGN_PAIRS))
    responses, shares = prior.departures[kept].conj(), shares[kept]
    stakes = np.outer(shares, shares) * (1 - np.square(np.abs(responses @ responses.conj().T / M)))
    phases = np.angle(random_probes(scenario, count))
    mean, variance = np.zeros_like(phases), np.zeros_like(phases)
    for step in range(1, DESIGN_STEPS + 1):
        F = np.exp(1j * phases)
        patterns = responses @ F.T
        overlap, energy = patterns @ patterns.conj().T, squared_norm(patterns)
        distance = energy[:, None] + energy - 2 * np.abs(overlap)
        risk = stakes * np.exp(-distance / (M * count / 3))
        apart = risk.sum(-1)[:, None] * patterns - (risk * unit_modulus(overlap)) @ patterns
        slope = ((apart.T @ responses.conj()) * F.conj()).imag
        mean, variance = 0.9 * mean + 0.1 * slope, 0.99 * variance + 0.01 * slope**2
        pace = 0.15 * (1 - step / (DESIGN_STEPS + 1)) * (1 - 0.99**step) ** 0.5
        phases += pace * mean / (np.sqrt(variance) + 1e-9 * np.abs(slope).max() + 1e-300)
    probes = np.exp(1j * phases)
    probes.flags.writeable = False
    return probes


def adaptive_probe(
    scenario: Scenario, pilots: Pilots, F: Complex, Y: Complex, effort: float = 1
) -> Complex:
    """Return the next probe, [B, M], after probes [B, t, M] that gave Y [B, t, K, N]."""
    start = designed_probes(scenario, pilots.n_pilots)[F.shape[1]]
    if not F.shape[1]:
        return np.tile(start, (len(F), 1))
    prior = prior_of(scenario, pilots)
    particles, steps = round(effort * PARTICLES), round(effort * SPLITTING_STEPS)
    return np.concatenate(
        [
            splitting_probe(prior, posterior.particles(particles), start, steps)
            for posterior in posteriors(prior, F, Y)
        ]
    )


def splitting_probe(prior: Prior, particles: Particles, start: Complex, steps: int) -> Complex:
    """Return the probe, [B, M], that best tells each user's particles from each other.

    It lowers the Bhattacharyya bound on confusing a pair, summed over pairs by what that costs.
    """
    rows, arrivals = particles.rows.astype(np.complex64), particles.arrivals.astype(np.complex64)
    (B, K, S, M), N = rows.shape, arrivals.shape[-1]
    directions = prior.departures.astype(np.complex64)[particles.departures] / M**0.5
    alike = arrivals.conj() @ arrivals.mT
    same = np.square(np.abs(directions.conj() @ directions.mT) * np.abs(alike) / N)
    spread = (BLUR * (prior.noise + particles.scattered * M)).astype(np.float32)[..., None, None]
    stakes, flat = (1 + NEAR_MISS - same) / spread, rows.reshape(B, K * S, M)
    f = np.broadcast_to(start, (B, M)).astype(np.complex64)
    for _ in range(steps):
        x = matvec(flat, f).reshape(B, K, S)
        energy = N * np.square(np.abs(x))
        distance = energy[..., None] + energy[..., None, :]
        distance -= 2 * (x.conj()[..., None] * alike * x[..., None, :]).real
        risk = stakes * np.exp(-np.minimum(distance / spread, 30))
        apart = N * risk.sum(-1) * x - matvec(risk * alike, x)
        gradient = vecmat(apart.reshape(B, -1), flat).conj()
        f = np.exp(1j * np.angle(gradient + np.abs(gradient).mean(-1, keepdims=True) * f))
    return f.astype(complex)
