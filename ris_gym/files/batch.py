"""Checks on a batch of channels that a user hands over, as an array or a file."""

import math
import os
import warnings

import numpy as np

from ris_gym.files.channels import load_channels
from ris_gym.files.layout import arrange
from ris_gym.physics.channel import sample_channels
from ris_gym.physics.link import in_snr_units
from ris_gym.scenario import Scenario
from ris_gym.support import limits
from ris_gym.support.arrays import Complex, chunks
from ris_gym.support.errors import InputError, InputWarning, naming

Channels = np.ndarray | str | os.PathLike[str]
"""An array [K, N, M] or [B, K, N, M] in physical units, or a file for `load_channels`."""

HIGHEST_LIKELY_PATH_SNR_DB = 35
LOWEST_LIKELY_BEAM_SNR_DB = -50


def file_name(channels: object) -> str | None:
    """Return the path if `channels` is a file, for messages."""
    return str(channels) if isinstance(channels, str | os.PathLike) else None


def as_batch(
    channels: Channels,
    axes: str | None = None,
    variable: str | None = None,
    scenario: Scenario | None = None,
) -> Complex:
    """Return an array or a file as finite channels [B, K, N, M], without copying a large one."""
    if isinstance(channels, str | os.PathLike):
        return load_channels(channels, axes, variable, scenario=scenario)
    array = np.asanyarray(channels)
    return arrange(array, axes or ("KNM" if array.ndim == 3 else None))


def fitting_batch(scenario: Scenario, channels: Channels) -> Complex:
    """Return `as_batch(channels)`, once it is known to fit the scenario."""
    H = as_batch(channels, scenario=scenario)
    with naming(file_name(channels)):
        check_fit(scenario, H)
    return H


def check_fit(scenario: Scenario, H: Complex) -> None:
    """Refuse channels [B, K, N, M] of other sizes than the scenario's; warn of an absurd SNR."""
    if H.shape[1:] != scenario.channel_shape:
        raise InputError(
            f"the channels have (K, N, M) = {H.shape[1:]}, but the scenario has "
            f"{scenario.channel_shape}; check the axes, or set n_users, n_antennas and n_elements"
        )
    total = peak = 0.0
    for rows in chunks(len(H), scenario.channel_size):
        with np.errstate(over="ignore"):
            snr = np.square(np.abs(in_snr_units(scenario, H[rows])))
        total, peak = total + snr.sum(), max(peak, snr.max())
    fix = (
        "channels must be in physical units that match power_dbm and noise_dbm; if they are "
        "already divided by the noise, set noise_dbm=0 and power_dbm to the SNR in dB"
    )
    if peak > 10 ** (limits.MAX_ELEMENT_SNR_DB / 10):
        raise InputError(
            f"a path's SNR is over the limit of {limits.MAX_ELEMENT_SNR_DB:g} dB; {fix}"
        )
    path_db = 10 * math.log10(total / H.size) if total else -math.inf
    beam_db = path_db + 10 * math.log10(scenario.n_elements**2 * scenario.n_antennas)
    if path_db > HIGHEST_LIKELY_PATH_SNR_DB or -math.inf < beam_db < LOWEST_LIKELY_BEAM_SNR_DB:
        message = f"the mean SNR of one element is {path_db:.0f} dB, which is implausible; {fix}"
        warnings.warn(message, InputWarning, stacklevel=3)


def first_or_drawn(
    scenario: Scenario, given: Complex | None, count: int | None, seed: int, drawn: int
) -> Complex:
    """Return the first `count` given channels or all of them; else draw `count` or `drawn`."""
    if given is None:
        return sample_channels(scenario, drawn if count is None else count, seed)
    return given if count is None else given[: limits.check_whole("count", count, 1, len(given))]


def is_single(channels: Channels) -> bool:
    """Return whether `channels` is one array [K, N, M], whose result has no batch axis."""
    return file_name(channels) is None and np.ndim(channels) == 3  # type: ignore[arg-type]
