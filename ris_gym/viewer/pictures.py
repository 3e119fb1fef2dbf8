"""Each env's picture."""

from typing import Any

import numpy as np

from ris_gym.channels.cascade import Batch, as_cascade
from ris_gym.episodes.pilot import PilotEpisodes
from ris_gym.episodes.static import StaticEpisodes
from ris_gym.viewer.frame import draw_link
from ris_gym.viewer.probes import draw_probes


def draw_frame(episodes: StaticEpisodes, row: int, channel: Batch, design: Any) -> np.ndarray:
    """Return the picture of link `row` as uint8 [height, width, 3].

    Args:
        channel, design: Of its last step. The design is None before the first.
    """
    if isinstance(episodes, PilotEpisodes):
        return draw_probes(episodes, row, design)
    return draw_link(episodes, row, as_cascade(channel), design)
