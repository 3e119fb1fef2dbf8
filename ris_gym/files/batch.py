"""Checks on a batch of channels that a user hands over, as an array or a file."""

import math
import os
import warnings
from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np

from ris_gym.files.channels import load_channels
from ris_gym.files.contents import Variable
from ris_gym.files.hops import checked_cascade
from ris_gym.files.layout import arrange
from ris_gym.files.readings import likely_readings
from ris_gym.physics.cascade import Batch, Cascade, as_cascade
from ris_gym.physics.link import in_snr_units
from ris_gym.scenario import Scenario
from ris_gym.support import limits
from ris_gym.support.arrays import Real, chunks
from ris_gym.support.errors import InputError, InputWarning, naming

Channels = np.ndarray | Cascade | str | os.PathLike[str]
"""An array [K, N, M] or [B, K, N, M] in physical units, a `Cascade`, or a file of either."""

HIGHEST_LIKELY_PATH_SNR_DB = 35
LOWEST_LIKELY_BEAM_SNR_DB = -50
PAPERS_PATH_SNR_DB = -22
UNITS = (
    "channels must be in physical units that match power_dbm and noise_dbm; if they are "
    "already divided by the noise, set noise_dbm=0 and power_dbm to the SNR in dB"
)


def file_name(channels: object) -> str | None:
    """Return the path if `channels` is a file, for messages."""
    return str(channels) if isinstance(channels, str | os.PathLike) else None


def as_batch(
    channels: Channels,
    axes: str | None = None,
    variable: str | None = None,
    scenario: Scenario | None = None,
) -> Batch:
    """Return an array or a file as finite channels [B, K, N, M], without copying a large one."""
    if isinstance(channels, str | os.PathLike):
        return load_channels(channels, axes, variable, scenario=scenario)
    if isinstance(channels, Cascade):
        return checked_cascade(channels)
    array = np.asanyarray(channels)
    return arrange(array, axes or ("KNM" if array.ndim == 3 else None))


def fitting_batch(scenario: Scenario, channels: Channels) -> Batch:
    """Return `as_batch(channels)`, once it is known to fit the scenario."""
    H = as_batch(channels, scenario=scenario)
    with naming(file_name(channels)):
        check_fit(scenario, H)
    return H


def check_fit(scenario: Scenario, channels: Batch) -> None:
    """Refuse channels [B, K, N, M] of other sizes than the scenario's; warn of an absurd SNR."""
    H, T, D = vars(as_cascade(channels)).values()
    if scenario.shares_one_beam and isinstance(channels, Cascade):
        raise InputError(
            "channels with their hops apart are for TransRISMultiFeed-v0; choose that env"
        )
    if H.shape[1:] != scenario.channel_shape:
        raise InputError(
            f"the channels have (K, N, M) = {H.shape[1:]}, but the scenario has "
            f"{scenario.channel_shape}; check the axes, or set n_users, n_antennas and n_elements"
        )
    energies, peak = np.zeros(scenario.n_users), 0.0
    for rows in chunks(len(H), scenario.channel_size):
        with np.errstate(over="ignore"):
            snr = np.square(np.abs(in_snr_units(scenario, H[rows])))
        energies, peak = energies + snr.sum((0, 2, 3)), max(peak, snr.max())
    if peak > 10 ** (limits.MAX_ELEMENT_SNR_DB / 10):
        raise InputError(
            f"a path's SNR is over the limit of {limits.MAX_ELEMENT_SNR_DB:g} dB; {UNITS}"
        )
    if T is not None:
        energies = energies * np.square(np.abs(T[:1000])).mean()
    if D is None and (doubt := _doubt(scenario, energies * scenario.n_users / H.size)):
        warnings.warn(doubt, InputWarning, stacklevel=3)


def _doubt(scenario: Scenario, snr: Real) -> str:
    """Return what is probably wrong with channels that give each user this mean SNR for a path."""
    if not snr.all():
        whose = f"of user {snr.argmin() + 1} " if snr.any() else ""
        return (
            f"the channels {whose}are all zero, so no design meets the QoS; check that the array "
            "was filled, and that the variable and the axes are the right ones"
        )
    path_db = 10 * math.log10(snr.mean())
    beam_db = path_db + 10 * math.log10(scenario.n_elements**2 * scenario.n_antennas)
    gain = (snr / scenario.transmit_snr).mean()
    if 0.1 < gain < 10 and path_db > 10 and np.mean(scenario.noise_dbm) < -10:
        return (
            f"the entries have a mean power of {gain:.2g}, so they lack their path loss or are "
            f"already divided by the noise. One element's SNR is {path_db:.0f} dB, and rates "
            f"saturate; for the paper's {PAPERS_PATH_SNR_DB} dB, set noise_dbm=0 and "
            f"power_dbm={PAPERS_PATH_SNR_DB - 10 * math.log10(gain):.0f}"
        )
    if path_db > HIGHEST_LIKELY_PATH_SNR_DB or beam_db < LOWEST_LIKELY_BEAM_SNR_DB:
        return f"the mean SNR of one element is {path_db:.0f} dB, which is implausible; {UNITS}"
    return ""


@contextmanager
def doubting_axes(H: Batch | None, guessed: bool, expected: Scenario) -> Iterator[None]:
    """Add the other readings of a file to an error about its sizes, if nobody named its axes."""
    try:
        yield
    except InputError as error:
        if (
            H is None
            or not guessed
            or H.shape[1:] == expected.channel_shape
            or "users" not in str(error)
        ):
            raise
        others = likely_readings(
            Variable(("H",), H.shape, True, lambda: np.asarray(H)), expected.channel_shape
        )
        raise InputError(f"{error}. If the axes are not BKNM, name them{others}") from error


def is_single(channels: Channels) -> bool:
    """Return whether `channels` is one array [K, N, M], whose result has no batch axis."""
    return file_name(channels) is None and np.ndim(channels) == 3  # type: ignore[arg-type]
