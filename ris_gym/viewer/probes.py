"""A picture of a probing episode: the probes, the posterior as it narrows, and the final rates."""

from typing import Any

import numpy as np
from matplotlib.colors import to_rgb
from matplotlib.figure import Figure

from ris_gym.channels.posterior import ChannelPosterior, prior_of
from ris_gym.channels.rician import MOST_ELEVATION_RAD
from ris_gym.episodes.batch import Episodes
from ris_gym.functions import probing_of
from ris_gym.task import Task
from ris_gym.viewer.frame import draw_rates, pixels, radiated

SINE = "Sine of the departure angle"


def draw_probes(task: Task, episodes: Episodes, row: int, design: Any) -> np.ndarray:
    """Return the picture of link `row`. It marks the true directions, so it is not for a policy."""
    scenario, count = episodes.scenario, probing_of(task).pilots.n_pilots
    F, Y, step = probing_of(task).read(episodes.observe(row))
    prior = prior_of(scenario, probing_of(task).pilots)
    sines, column = np.unique(prior.sines.round(9), return_inverse=True)
    figure = Figure(figsize=(9.6, 3.2), dpi=100)
    probes, posterior = (figure.add_axes((left, 0.17, 0.27, 0.7)) for left in (0.06, 0.39))

    tilts = np.linspace(-1, 1, 13 if scenario.surface_rows > 1 else 1) * MOST_ELEVATION_RAD
    patterns = radiated(scenario, F.conj(), np.arcsin(sines), tilts)
    probes.imshow(
        patterns,
        "Greys",
        vmin=0,
        aspect="auto",
        extent=(-1, 1, count + 0.5, 0.5),
        interpolation="nearest",
    )
    probes.set(title="Where each probe points", xlabel=SINE, ylabel="Probe")

    picture = np.ones((count, len(sines), 3))
    for done in range(1, int(step) + 1):
        weights = ChannelPosterior(prior, F[None, :done], Y[None, :done]).departure_weights()[0]
        for user, own in enumerate(weights):
            depth = np.sqrt(np.minimum(2 * np.bincount(column, own), 1))[:, None]
            picture[done - 1] *= 1 - depth * (1 - np.array(to_rgb(f"C{user % 10}")))
    posterior.imshow(
        picture, aspect="auto", extent=(-1, 1, count + 0.5, 0.5), interpolation="nearest"
    )
    posterior.set(title="Posterior after each probe", xlabel=SINE)
    if placement := episodes.placement(row):
        for user, angle in enumerate(placement.departure_rad):
            posterior.plot(np.sin(angle), count + 0.5, "^", color=f"C{user % 10}", clip_on=False)
    for axes in (probes, posterior):
        axes.locator_params(axis="y", integer=True)

    bars = figure.add_axes((0.74, 0.17, 0.24, 0.7))
    draw_rates(bars, episodes, row, design)
    if not episodes.finished(row):
        bars.set_title("Still probing")
    return pixels(figure)
