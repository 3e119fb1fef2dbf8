"""The data slot's design for any objective: of a few candidates, the best in expected score."""

from dataclasses import replace
from typing import Any

import numpy as np

from ris_baselines.solvers.ascent.starts import Given
from ris_baselines.solvers.general.solver import best_controls
from ris_gym.channels.cascade import Hops
from ris_gym.channels.posterior import Particles
from ris_gym.physics.design import Controls
from ris_gym.settings.impairments import Impairments
from ris_gym.support.arrays import Complex, squared_norm
from ris_gym.task import Task

QUANTILES = (0.01, 0.04, 0.1, 0.2, 0.4)
"""The powers are planned for these quantiles of each user's gain, so doubt brings a margin."""
DRAWS = 4
"""Of the scattering, for each sample of the posterior."""


def best_in_expectation(task: Task, particles: Particles, beams: Complex) -> Controls:
    """Return the best of some beams [B, C, M] to ask for, with its powers and combiners."""
    w, rows = particles.combined()
    gains = _gain_samples(particles, rows, task.impairments.realise(beams))
    (B, C, _, K), Q = gains.shape, len(QUANTILES)
    # The powers depend on the gains alone, which are channels with one element and one antenna.
    sizes = {"n_elements": 1, "n_antennas": 1, "surface_rows": 1}
    scalar = replace(task, scenario=task.scenario.replace(**sizes), impairments=Impairments())

    def channels(gains: np.ndarray) -> Any:
        return np.sqrt(gains / task.scenario.transmit_snr)[..., None, None].astype(complex)

    planned = np.moveaxis(np.quantile(gains, QUANTILES, 2), 0, 2).reshape(-1, K)
    given = Given(np.ones((len(planned), 1), complex), fixed=True, inertia=0)
    shares = best_controls(scalar, channels(planned), 0, given).streams.reshape(B, C, Q, 1, K)
    controls = Controls(np.ones(1, complex), shares, np.ones((K, 1), complex))
    slots = scalar.link.play(Hops(channels(gains[:, :, None])), controls, None)
    beam, quantile = np.divmod(slots.reward.mean(-1).reshape(B, -1).argmax(-1), Q)
    each = np.arange(B)
    return Controls(beams[each, beam], shares[each, beam, quantile, 0], w)


def _gain_samples(particles: Particles, rows: Complex, f: Complex) -> np.ndarray:
    """Return the users' gains, [B, C, samples, K], for beams [B, C, M]."""
    signal = np.tile(f[:, None] @ rows.mT, DRAWS)
    known = squared_norm(f[:, None] @ particles.measured.conj().mT)
    doubt = particles.scattered[..., None] * np.maximum(squared_norm(f)[:, None] - known, 0)
    (_, K, _, S), rng = signal.shape, np.random.default_rng(0)
    noise = rng.standard_normal((K, 1, 2 * S)).view(complex) * np.sqrt(doubt / 2)[..., None]
    # The users are independent, so their samples are paired at random.
    order = rng.permuted(np.tile(np.arange(S), (1, K, 1, 1)), axis=-1)
    gains = np.take_along_axis(np.square(np.abs(signal + noise)), order, -1)
    return np.moveaxis(gains, 1, -1)
