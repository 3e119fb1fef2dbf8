"""A geometry from above: the base station, the surface and the users."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.patches import Rectangle

from ris_gym.settings.geometry import Geometry
from ris_gym.support.arrays import Real


def draw_layout(axes: Axes, geometry: Geometry, users_m: Real | None, colours: list[str]) -> None:
    """Draw the layout. The users of a given channel have no positions, and are left out."""
    station, surface = np.array(geometry.station_m[:2]), np.array(geometry.surface_m[:2])
    if geometry.n_users is None:
        low, high = (corner[0, :2] for corner in geometry.corners)
        axes.add_patch(Rectangle(tuple(low), *(high - low), color="0.92"))
    axes.plot(*np.transpose([station, surface]), color="0.25", lw=1)
    for user, colour in zip([] if users_m is None else users_m[:, :2], colours, strict=False):
        axes.plot(*np.transpose([surface, user]), color=colour, lw=1)
        if geometry.direct_exponent is not None:
            axes.plot(*np.transpose([station, user]), color=colour, lw=0.6, ls="--")
        axes.scatter(*user, color=colour, zorder=3)
    axes.plot(*station, "k^", label="BS")
    axes.plot(*surface, "k|", markersize=12, markeredgewidth=3, label="RIS")
    axes.set(title="From above", xlabel="x (m)", ylabel="y (m)")
    axes.set_aspect("equal", "datalim")
    axes.margins(0.08)
    axes.legend(frameon=False, handletextpad=0.2)
