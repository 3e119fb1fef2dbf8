"""The estimator's prior, fitted to a user's training channels [B, K, N, M]."""

import numpy as np

from ris_gym.physics.channel import sample_channels
from ris_gym.scenario import Scenario
from ris_gym.support.arrays import Complex

PERCENTILES = 3, 97
FACTORS = 0, 0.3, 1, 2, 3, 5, 7, 10, 15, 30, 100
OVERSAMPLING = 4
MOST_ENTRIES = 2**16


def fitted_gain_db(H: Complex) -> tuple[float, float]:
    """Return the range that holds most users' mean entry power."""
    levels_db = 10 * np.log10(np.square(np.abs(H), dtype=float).mean((-2, -1)).clip(1e-25, 1e25))
    least, largest = np.percentile(levels_db, PERCENTILES).round(1).tolist()
    return least, largest


def fitted_rician_factor(scenario: Scenario, H: Complex) -> float:
    """Return the factor at which drawn channels have as much energy in their strongest plane wave.

    Scattering alone has a strongest wave too, so that share overstates the line of sight.
    """
    count = max(1, MOST_ENTRIES // scenario.channel_size)
    models = (scenario.replace(rician_factor=factor) for factor in FACTORS)
    drawn = (sample_channels(model, min(count, 64), 0, split="train") for model in models)
    shares = [_plane_wave_share(scenario, each) for each in drawn]
    if shares[-1] - shares[0] < 0.05:  # So few entries cannot tell a wave from scattering.
        return scenario.rician_factor
    own = _plane_wave_share(scenario, H[:: 1 + len(H) // count])
    return round(float(np.interp(own, np.maximum.accumulate(shares), FACTORS)), 1)


def _plane_wave_share(scenario: Scenario, H: Complex) -> float:
    users = H.reshape(
        -1, scenario.n_antennas, scenario.surface_rows, H.shape[-1] // scenario.surface_rows
    )
    bins = [OVERSAMPLING * size if size > 1 else 1 for size in users.shape[1:]]
    peaks = [np.abs(np.fft.fftn(user, bins, (0, 1, 2))).max() for user in users.astype(complex)]
    energies = np.square(np.abs(users), dtype=float).sum((1, 2, 3)) * users[0].size
    return float(np.mean(np.square(peaks) / np.maximum(energies, 1e-300)))
