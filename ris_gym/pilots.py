"""The settings of TransRISPilot-v0."""

from dataclasses import dataclass
from typing import Annotated

from pydantic import Field

from ris_gym.support.settings import Count, Number, Settings


@dataclass(frozen=True)
class Pilots(Settings):
    """How the channel is probed before the data slot.

    Attributes:
        n_pilots: Probes in an episode.
        pilot_gain_db: How far a probe's noise lies below a data slot's, as its length makes it.
    """

    n_pilots: Annotated[Count, Field(le=1024)] = 6
    pilot_gain_db: Annotated[Number, Field(ge=-60, le=60)] = 10.0

    @property
    def noise(self) -> float:
        """The variance of the noise on what an antenna hears, in SNR units."""
        return 10 ** (-self.pilot_gain_db / 10)
