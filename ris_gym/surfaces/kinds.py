"""From the settings to the surface."""

import numpy as np

from ris_gym.settings.feeds import Feeds
from ris_gym.settings.impairments import Impairments
from ris_gym.settings.scenario import Scenario
from ris_gym.support.errors import InputError
from ris_gym.surfaces.active import Active
from ris_gym.surfaces.passive import Surface
from ris_gym.surfaces.star import CoupledStar, Star, SwitchedStar, TwoHalves

STARS: dict[str, type[Star]] = {
    "star": Star,
    "star_coupled": CoupledStar,
    "star_switched": SwitchedStar,
    "two_halves": TwoHalves,
}
"""Each can do all that those after it can."""
AMPLIFIERS_BELOW_DB = 20


def surface_of(scenario: Scenario, hardware: Impairments, feeds: Feeds) -> Surface:
    M = scenario.n_elements
    if feeds.surface in STARS:
        return STARS[feeds.surface](M, hardware, feeds.users_behind(scenario.n_users))
    if feeds.surface == "passive":
        return Surface(M, hardware)
    power_dbm, noise_dbm = feeds.surface_power_dbm, feeds.surface_noise_dbm
    if noise_dbm is None and np.ptp(scenario.noise_dbm):
        raise InputError("the users differ in noise_dbm, so give the amplifiers' surface_noise_dbm")
    noise_dbm = float(np.min(scenario.noise_dbm)) if noise_dbm is None else noise_dbm
    power_dbm = scenario.power_dbm - AMPLIFIERS_BELOW_DB if power_dbm is None else power_dbm
    budget, noise = (10 ** ((dbm - scenario.power_dbm) / 10) for dbm in (power_dbm, noise_dbm))
    return Active(M, hardware, budget, noise, 10 ** (feeds.max_gain_db / 20))
