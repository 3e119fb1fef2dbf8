"""Each env's picture."""

import numpy as np

from ris_gym.problems.pilot import Probing
from ris_gym.problems.simulator import Simulator
from ris_gym.viewer.frame import draw_link
from ris_gym.viewer.probes import draw_probes


def draw_frame(simulator: Simulator, row: int) -> np.ndarray:
    """Return the picture of link `row` after its last step, as uint8 [height, width, 3]."""
    return (
        draw_probes(simulator, row) if isinstance(simulator, Probing) else draw_link(simulator, row)
    )
