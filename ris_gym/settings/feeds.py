"""The settings of several feeds."""

from dataclasses import dataclass
from typing import Annotated, ClassVar, Literal

import numpy as np
from pydantic import Field, InstanceOf

from ris_gym.settings.base import AnyCase, Count, NonNegative, Settings, added_later
from ris_gym.settings.geometry import Geometry, as_geometry
from ris_gym.settings.scenario import Decibels, Scenario, warn_if_linear
from ris_gym.support.arrays import Real
from ris_gym.support.errors import InputError

Weight = Annotated[NonNegative, Field(le=1e30)]
"""With a larger one, a reward would not fit in single precision."""


@dataclass(frozen=True)
class MultiFeedScenario(Scenario):
    """The paper's scenario with the defaults of several feeds. Each user has its own stream."""

    n_elements: Count = 64
    n_users: Count = 4
    n_antennas: Count = 2
    power_dbm: Decibels = 20.0
    sinr_threshold: NonNegative = 1.0
    surface_rows: Count = 8

    shares_one_beam: ClassVar[bool] = False
    limits_threshold: ClassVar[bool] = False


@dataclass(frozen=True)
class Feeds(Settings):
    """What lights the surface, and what else reaches the users.

    Attributes:
        n_feeds: L.
        feed: Horns behind the surface; all ones, as in the paper; or CN(0, 1), drawn in each slot.
        direct_gain_db: Of a Rayleigh path from the feeds to each user, relative to its path gain.
        rate_weights: One for each user. The sum-rate is then weighted.
        geometry: Makes the feeds a base station's antennas, in front of a reflecting surface.
    """

    n_feeds: Annotated[Count, Field(le=256)] = 4
    feed: Annotated[Literal["horn", "uniform", "rayleigh"], AnyCase] = "horn"
    direct_gain_db: Annotated[Decibels, Field(le=100)] | None = None
    rate_weights: tuple[Weight, ...] | None = None
    geometry: InstanceOf[Geometry] | None = added_later(None)

    def __post_init__(self) -> None:
        geometry = as_geometry(self.geometry)
        vars(self)["geometry"] = None  # It checks itself.
        super().__post_init__()
        vars(self)["geometry"] = geometry
        warn_if_linear(self, "direct_gain_db", "a ratio")

    def weights(self, users: int) -> Real:
        """Return each user's weight, [K]."""
        if self.rate_weights is None:
            return np.ones(users)
        if len(self.rate_weights) != users or not any(self.rate_weights):
            raise InputError(f"rate_weights needs one value for each of {users} users, not all 0")
        return np.array(self.rate_weights)
