"""Settings that a user has given, but that another of their choices leaves without effect."""

import warnings
from collections.abc import Collection, Mapping

from ris_gym.dynamics.setting import LONG_TERM
from ris_gym.settings.base import Options
from ris_gym.settings.geometry import FIELDS
from ris_gym.settings.pilots import PRIOR
from ris_gym.settings.scenario import Scenario
from ris_gym.support.errors import InputWarning
from ris_gym.task import Task

ARRAYS = ("spacing", "surface_rows")


def chosen_names(*given: Options) -> set[str]:
    """Return the settings that a user has chosen. A whole scenario lists them all, and is none."""
    names: set[str] = set()
    for options in given:
        if options.keys() >= set(Scenario.names()):
            continue
        names |= {name for name, value in options.items() if value is not None}
        geometry = options.get("geometry")
        if isinstance(geometry, Mapping) and geometry.keys() < set(FIELDS.values()):
            names |= {f"geometry.{field}" for field in geometry}
    return names


def warn_of_unused(reasons: Mapping[str, str], chosen: Collection[str]) -> None:
    """Warn of each chosen setting that has a reason. Those with one reason share a warning."""
    unused: dict[str, list[str]] = {}
    for name, reason in reasons.items():
        if name in chosen:
            unused.setdefault(reason, []).append(name)
    for reason, names in unused.items():
        verb = "has" if len(names) == 1 else "have"
        warnings.warn(f"{', '.join(names)} {verb} no effect {reason}", InputWarning, stacklevel=3)


def unused_by(task: Task) -> dict[str, str]:
    """Return the settings that this task does not use, each with the reason."""
    reasons: dict[str, str] = {}
    if task.channels is not None or task.channel_model is not None:
        reasons |= _replaced_by_channels(task)
    if not task.scenario.sinr_threshold:
        reasons["qos_penalty"] = "with sinr_threshold = 0, which every user meets"
    if task.objective == "least_power":
        reasons["rate_weights"] = "on 'least_power', which scores the power alone"
    if task.dynamics not in (None, LONG_TERM):
        reasons["rate_weights"] = "on the score of these dynamics, which get the plain rates"
    if task.mobility and task.mobility.correlation is not None:
        reasons["carrier_ghz"] = "beside a correlation, which replaces the Doppler shift"
    if not (task.mobility and task.mobility.moves):
        reasons |= dict.fromkeys(("carrier_ghz", "slot_ms"), "unless speed_mps moves the users")
    if task.feeds and not task.feeds.has_two_sides:
        reasons["behind"] = "without a STAR surface"
    if not task.link.surface.budget:
        amplifiers = "surface_power_dbm", "surface_noise_dbm", "max_gain_db"
        reasons |= dict.fromkeys(amplifiers, "without surface='active'")
    if task.flight:
        reasons["distance_m"] = "with a flight, whose area_m holds the users"
        reasons[f"geometry.{task.flight.carries}_m"] = "while the UAV carries that node"
    if task.geometry and task.geometry.direct_exponent is None:
        reasons["geometry.direct_reference_db"] = "while direct_exponent = None blocks that path"
    return reasons


def _replaced_by_channels(task: Task) -> dict[str, str]:
    """Return the settings of the env's own channel model that the user's channels leave idle."""
    names: list[str] = []
    for prior, replaced in PRIOR.items():
        if task.pilots is None or getattr(task.pilots, prior) not in (None, "scenario"):
            names += replaced
    if not (task._has_horns or task.pilots):
        names += ARRAYS
    if "T" in task.given_hops:
        names.append("feed")
    if "D" in task.given_hops:
        names.append("direct_gain_db")
    return dict.fromkeys(names, "on channels that you give; they are used as they are")
