"""A geometry from above: the base station, the surface and the users."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.patches import Rectangle

from ris_gym.support.arrays import Real
from ris_gym.task import Task


def draw_layout(axes: Axes, task: Task, users_m: Real | None, colours: list[str]) -> None:
    """Draw the layout. The users of a given channel have no positions, and are left out."""
    model, shape = task.geometry_model, (task.scenario.n_users, 3)
    assert model
    geometry = model.geometry
    station, surface = np.array(geometry.station_m[:2]), np.array(geometry.surface_m[:2])
    if geometry.n_users is None:
        corners = np.concatenate([model.place(np.full(shape, end))[:, :2] for end in (0, 1)], -1)
        for x, y, far_x, far_y in np.unique(corners, axis=0):
            axes.add_patch(Rectangle((x, y), far_x - x, far_y - y, color="0.92"))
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
