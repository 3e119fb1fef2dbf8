"""Envs that releases 0.2.0 and 0.3.0 pickled, which carry on in the middle of their episodes."""

import copy
from typing import Any

import numpy as np

from ris_gym.channels.geometry import GeometrySource
from ris_gym.channels.rayleigh import WithRayleighHops
from ris_gym.channels.sources import PoolSource
from ris_gym.episodes.batch import Episodes
from ris_gym.episodes.csi import Estimates
from ris_gym.episodes.dynamics import SwitchingCost
from ris_gym.episodes.probing import Probing
from ris_gym.task import Task


def migrated(task: Task, stored: dict[str, Any]) -> Episodes:
    """Return the episodes whose attributes were these, when one class held all the parts."""
    if "setup" in stored:  # Release 0.2.0 kept T and D among its own attributes.
        names = {"true": "_moving", "shown": "_shown", "fixed": "_held_parts", "rngs": "_part_rngs"}
        further = {new: stored.get(old, {}) for new, old in names.items()}
        held = stored["_held"]
    else:
        further, held = vars(stored["_further"]), stored["_fixed"]
    episodes = Episodes(task.episode, len(stored["f"]))
    episodes.f, episodes.sinr, episodes.qos_penalty = (
        stored[name] for name in ("f", "sinr", "qos_penalty")
    )
    episodes.streams.fading = stored["_rngs"]
    episodes.true |= further["true"] | {"H": stored["_history"][0].copy()}
    for row, H in held.items():
        hops = further["fixed"].get(row, {}) | {"H": H}
        episodes.held[row] = {name: hop for name, hop in hops.items() if name in episodes.true}
        episodes.source.hold(row, H)

    _restore_source(episodes, stored["source"], further)
    _restore_csi(episodes, stored, further)
    if isinstance(episodes.dynamics, SwitchingCost):
        episodes.dynamics.f, episodes.dynamics.sinr = episodes.f.copy(), episodes.sinr.copy()
    return episodes


def _restore_source(episodes: Episodes, stored: object, further: dict[str, Any]) -> None:
    source = episodes.source
    if isinstance(source, WithRayleighHops):
        source.rngs, source = further["rngs"], source.source
    if isinstance(source, GeometrySource):
        source.users_m, source._fading = vars(stored)["users_m"], vars(stored)["_fading"]
    elif not isinstance(source, PoolSource):
        vars(source).update(vars(stored))


def _restore_csi(episodes: Episodes, stored: dict[str, Any], further: dict[str, Any]) -> None:
    csi, history = episodes.csi, stored["_history"]
    if isinstance(csi, Probing):
        vars(csi).update({name: stored[name] for name in ("_obs", "_noise", "_steps")})
    elif isinstance(csi, Estimates) and not csi.exact:
        shown = history[-1] if stored["_estimate"] is None else stored["_estimate"]
        csi.estimates |= further["shown"] | {"H": np.array(shown)}
        csi.past["H"], csi.errors, csi.rngs = history[:-1], stored["_errors"], stored["_error_rngs"]
        if episodes.link.has_direct_path:  # The source has a copy of this stream too.
            csi.further_rngs = copy.deepcopy(further["rngs"])
