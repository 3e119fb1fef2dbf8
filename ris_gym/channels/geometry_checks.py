"""Whether the nodes of a geometry are apart, in front of the surface, and within reach."""

import warnings

import numpy as np

from ris_gym.channels.geometry import GeometryModel
from ris_gym.channels.units import LOWEST_LIKELY_BEAM_SNR_DB
from ris_gym.support import limits
from ris_gym.support.arrays import Real
from ris_gym.support.errors import InputError, InputWarning

REFERENCE_DISTANCE_M = 1.0
Box = tuple[Real, Real]
"""The least and the greatest (x, y, z) of a node, or of each user."""


def check_geometry(model: GeometryModel, gain: float) -> None:
    """Refuse a layout that the model does not cover, and warn of a hopeless one.

    Args:
        gain: The greatest amplitude of an element.
    """
    geometry, K = model.geometry, model.scenario.n_users
    if geometry.n_users not in (None, K):
        raise InputError(
            f"users_m has {geometry.n_users} points, but n_users is {K}; give one point for "
            "each user, or three ranges"
        )
    low, high = (model.nodes(corner) for corner in _area(model))
    station, surface = (low.station_m, high.station_m), (low.surface_m, high.surface_m)
    station_name = "the UAV" if model.flight and not model.faces_down else "the base station"
    surface_name = "the UAV" if model.faces_down else "the surface"
    ends = [model.place(np.full((K, 3), end)) for end in (0.0, 1.0)]
    users = np.minimum(*ends), np.maximum(*ends)
    users_m = _gap("a user", users, surface_name, surface)
    station_m: Real = np.ones(())
    direct_m: Real = np.ones(())
    if model.has_station:
        station_m = _gap(station_name, station, surface_name, surface)
        direct_m = _gap("a user", users, station_name, station)
        name = "area_m" if station_name == "the UAV" else "station_m"
        _check_in_front(model, name, station_name, station)
    # The ranges are given in front of the surface, even for those who are mirrored.
    points_behind = np.array(model.behind if geometry.n_users and model.behind else False)
    if not points_behind.all():
        in_front = (np.atleast_2d(corner[~points_behind]) for corner in geometry.corners)
        _check_in_front(model, "users_m", "a user", (next(in_front), next(in_front)))
    gains = model.gains_over(users_m, station_m, direct_m)
    _check_snr(model, gains.T * gains.H, gains.D, gain)


def _area(model: GeometryModel) -> Box | tuple[None, None]:
    return model.flight.corners if model.flight else (None, None)


def _gap(name: str, box: Box, other_name: str, other: Box) -> Real:
    """Return the least distance between two nodes, if the path loss is modelled there."""
    apart = np.maximum(np.maximum(box[0] - other[1], other[0] - box[1]), 0)
    distance_m = np.linalg.norm(apart, axis=-1)
    if distance_m.min() < REFERENCE_DISTANCE_M:
        flies = "the UAV" in (name, other_name)
        fix = "change the flight's height_m or area_m" if flies else "move them apart"
        raise InputError(
            f"the layout can put {name} and {other_name} {distance_m.min():.2g} m apart, but path "
            f"loss is modelled from {REFERENCE_DISTANCE_M:g} m on; {fix}"
        )
    return distance_m


def _check_in_front(model: GeometryModel, setting: str, who: str, box: Box) -> None:
    if model.flight and model.faces_down:
        if (z := box[1][..., 2].max()) >= model.flight.height_m:
            raise InputError(
                f"{who} is at z = {z:g}, and the surface faces down from height_m = "
                f"{model.flight.height_m:g}; fly higher"
            )
    elif (x := box[0][..., 0].min()) <= model.geometry.surface_m[0]:
        raise InputError(
            f"{setting} puts {who} at x = {x:g}, on or behind the surface at x = "
            f"{model.geometry.surface_m[0]:g}; it reflects towards +x, so give {who} a larger x"
        )


def _check_snr(model: GeometryModel, reflected: Real, direct: Real, gain: float) -> None:
    scenario, (_, N, M) = model.scenario, model.scenario.channel_shape
    path_db = 10 * np.log10((np.maximum(reflected, direct) * scenario.transmit_snr).max())
    if path_db > limits.MAX_ELEMENT_SNR_DB:
        raise InputError(
            f"the geometry gives one path an SNR of {path_db:.0f} dB, over the limit of "
            f"{limits.MAX_ELEMENT_SNR_DB:.0f} dB; check power_dbm, noise_dbm and the gains at 1 m"
        )
    beam = (
        N * model.n_feeds * (M * gain * reflected**0.5 + direct**0.5) ** 2 * scenario.transmit_snr
    )
    if beam.min() < max(scenario.sinr_threshold, 10 ** (LOWEST_LIKELY_BEAM_SNR_DB / 10)):
        message = (
            f"in this geometry, all the power gives a user a mean SNR of at most "
            f"{10 * np.log10(beam.min()):.0f} dB, so it can hardly be served; check noise_dbm, "
            "power_dbm and sinr_threshold. The default layout suits noise_dbm=-85 and "
            "sinr_threshold=0"
        )
        warnings.warn(message, InputWarning, stacklevel=3)
