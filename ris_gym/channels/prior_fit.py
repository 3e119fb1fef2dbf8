"""The estimator's prior, fitted to a user's training channels [B, K, N, M]."""

import warnings
from collections.abc import Collection

import numpy as np

from ris_gym.channels.cascade import Batch, single_hop
from ris_gym.channels.rician import sample_channels
from ris_gym.channels.user_model import ChannelModel, first_slots
from ris_gym.settings.base import Options
from ris_gym.settings.pilots import PRIOR, Pilots, expected_scenario
from ris_gym.settings.scenario import Scenario
from ris_gym.support.arrays import Complex, Real
from ris_gym.support.errors import InputWarning
from ris_gym.support.seeds import split_rows, split_seed

PERCENTILES = 0.5, 99.5
FACTORS = 0, 0.3, 1, 2, 3, 5, 7, 10, 15, 30, 100
WEAKEST = 0.2
OVERSAMPLING = 4
MOST_ENTRIES = 2**16
MOST_FITTED, MODEL_DRAWS = 1000, 100


def fitted_pilots(
    scenario: Scenario,
    pilots: Pilots,
    channels: Batch | None,
    model: ChannelModel | None,
    stated: Collection[str],
) -> Pilots:
    """Fit what the user has left open of the prior to the training part of their channels.

    Args:
        stated: The settings that the user has chosen.
    """
    unset, H = [name for name in PRIOR if getattr(pilots, name) is None], None
    if unset and model is not None:
        H = single_hop(first_slots(model, scenario, MODEL_DRAWS, split_seed("train", 0)))
    elif unset and channels is not None and len(channels) >= 3:
        rows = split_rows(len(channels))[0]
        H = single_hop(channels[rows[:: 1 + len(rows) // MOST_FITTED]])
    if H is not None:
        fitted: Options = {
            "prior_gain_db": fitted_gain_db(H),
            "prior_rician_factor": fitted_rician_factor(scenario, H),
        }
        fitted |= {name: "scenario" for name in PRIOR if set(PRIOR[name]) & set(stated)}
        pilots = pilots.replace(**{name: fitted[name] for name in unset})
    if channels is not None:
        expected = expected_scenario(scenario, pilots)
        _warn_of_a_wrong_level(expected, single_hop(channels[:MOST_FITTED]))
    return pilots


def fitted_gain_db(H: Complex) -> tuple[float, float]:
    """Return the range that holds most users' mean entry power."""
    least, largest = np.percentile(_levels_db(H), PERCENTILES).round(1).tolist()
    return least, largest


def fitted_rician_factor(scenario: Scenario, H: Complex) -> float:
    """Return the factor at which drawn channels have as much energy in their strongest plane wave.

    Only the weakest users count: they decide the QoS, and often have the least line of sight.
    Scattering alone has a strongest wave too, so their share itself would overstate the factor.
    """
    count = max(1, MOST_ENTRIES // scenario.channel_size)

    def share(channels: Complex) -> float:
        levels_db = _levels_db(channels)
        return _plane_wave_share(scenario, channels[levels_db <= np.quantile(levels_db, WEAKEST)])

    models = (scenario.replace(rician_factor=factor) for factor in FACTORS)
    shares = [share(sample_channels(each, min(count, 128), 0, split="train")) for each in models]
    if shares[-1] - shares[0] < 0.05:  # So few entries cannot tell a wave from scattering.
        return scenario.rician_factor
    own = share(H[:: 1 + len(H) // count])
    return round(float(np.interp(own, np.maximum.accumulate(shares), FACTORS)), 1)


def _levels_db(H: Complex) -> Real:
    return 10 * np.log10(np.square(np.abs(H), dtype=float).mean((-2, -1)).clip(1e-25, 1e25))


def _plane_wave_share(scenario: Scenario, H: Complex) -> float:
    users = H.reshape(len(H), scenario.n_antennas, scenario.surface_rows, -1).astype(complex)
    bins = [OVERSAMPLING * size if size > 1 else 1 for size in users.shape[1:]]
    peaks = [np.abs(np.fft.fftn(user, bins, (0, 1, 2))).max() for user in users]
    energies = np.square(np.abs(users)).sum((1, 2, 3)) * users[0].size
    return float(np.mean(np.square(peaks) / np.maximum(energies, 1e-300)))


def _warn_of_a_wrong_level(expected: Scenario, H: Complex) -> None:
    """Every method that rests on the prior fails if the channels' power is outside it."""
    level_db = 10 * np.log10(np.median(np.square(np.abs(H)).mean((-2, -1))) + 1e-300)
    near, far = 10 * np.log10(expected.path_gain(np.array(expected.distance_m)))
    if not far - 2 < level_db < near + 2:
        message = (
            f"the posterior expects gains of {far:.0f} to {near:.0f} dB, but these channels "
            f"have about {level_db:.0f}; set prior_gain_db to their range, or the baselines "
            "will be too weak"
        )
        warnings.warn(message, InputWarning, stacklevel=2)
