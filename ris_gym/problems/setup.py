"""The values that a problem is built from."""

from dataclasses import dataclass, field

from ris_gym.feeds import Feeds
from ris_gym.impairments import Impairments
from ris_gym.mobility import Mobility
from ris_gym.physics.cascade import Batch
from ris_gym.physics.own_model import ChannelModel
from ris_gym.pilots import Pilots
from ris_gym.scenario import Scenario


@dataclass(frozen=True)
class Setup:
    """The fields of a `Task`, which documents them. A problem's own settings are one field each."""

    scenario: Scenario = field(default_factory=Scenario)
    impairments: Impairments = field(default_factory=Impairments)
    mobility: Mobility | None = None
    qos_penalty: float | None = None
    channels: Batch | None = field(default=None, compare=False, repr=False)
    channel_model: ChannelModel | None = field(default=None, repr=False)
    feeds: Feeds | None = None
    pilots: Pilots | None = None
