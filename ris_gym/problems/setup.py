"""The values that a problem is built from."""

from dataclasses import dataclass, field
from functools import cached_property

from ris_gym.feeds import Feeds
from ris_gym.impairments import Impairments
from ris_gym.mobility import Mobility
from ris_gym.physics.cascade import Batch, as_cascade
from ris_gym.physics.own_model import ChannelModel, first_slots
from ris_gym.pilots import Pilots
from ris_gym.scenario import Scenario
from ris_gym.support.arrays import Complex
from ris_gym.support.seeds import split_seed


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

    @cached_property
    def given_hops(self) -> dict[str, Complex]:
        """The hops that the user's channels have beside H. A model is asked for one channel."""
        given = self.channels
        if given is None and self.channel_model and not self.scenario.shares_one_beam:
            given = first_slots(self.channel_model, self.scenario, 1, split_seed("train", 0))
        hops = {} if given is None else as_cascade(given).parts()
        return {name: hop for name, hop in hops.items() if name != "H"}
