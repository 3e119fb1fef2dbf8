"""A picture of one link: the users, the beam pattern and each rate against its threshold."""

from typing import Any

import numpy as np
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure

from ris_gym.physics import link
from ris_gym.physics.channel import array_response
from ris_gym.problems.simulator import Simulator

FLOOR_DB = -40


def draw_frame(simulator: Simulator, row: int) -> np.ndarray:
    """Return the picture of link `row` after its last step, as uint8 [height, width, 3]."""
    scenario = simulator.scenario
    figure = Figure(figsize=(9.6, 3.2), dpi=100)
    users: Any = figure.add_axes((0.01, 0.04, 0.27, 0.78), projection="polar")
    beam = figure.add_axes((0.37, 0.17, 0.29, 0.7))
    bars = figure.add_axes((0.74, 0.17, 0.24, 0.7))
    numbers = np.arange(1, scenario.n_users + 1)
    colours = [f"C{user % 10}" for user in range(scenario.n_users)]

    angles = np.linspace(-np.pi / 2, np.pi / 2, 721)
    response = array_response(scenario.n_elements, scenario.spacing, angles)
    pattern = np.abs(np.vecdot(response, simulator.f[row])) / scenario.n_elements
    beam.plot(np.degrees(angles), 20 * np.log10(pattern + 1e-9), color="0.25", linewidth=1)
    beam.set(title="Beam pattern", xlabel="Departure angle (degrees)", ylabel="Gain / M² (dB)")
    beam.set(xlim=(-90, 90), ylim=(FLOOR_DB, 1), xticks=range(-90, 91, 45))

    placement = simulator.placement(row)
    radii: Any
    if placement is None:
        # A given channel has no positions, so show the direction of its strongest path.
        strength = np.abs(simulator.last_channel(row) @ response.T) ** 2
        directions, radii = angles[strength.sum(1).argmax(-1)], np.ones(scenario.n_users)
        users.set(ylim=(0, 1.15), yticks=[])
    else:
        directions, radii = placement.departure_rad, placement.distance_m
        users.fill_between(angles, *scenario.distance_m, color="0.92")
        users.set(ylim=(0, 1.1 * scenario.distance_m[1]), yticks=scenario.distance_m)
    figure.text(0.145, 0.89, "Users (m)" if placement else "Users", ha="center", fontsize=12)
    users.set(theta_zero_location="N", theta_direction=-1, thetamin=-90, thetamax=90)
    users.set_thetagrids([-45, 0, 45])
    users.scatter(directions, radii, c=colours, zorder=3)
    for direction, colour in zip(directions, colours, strict=True):
        beam.axvline(np.degrees(direction), color=colour, linestyle=":")

    rates = link.rates(simulator.sinr[row])
    needed = np.log2(1 + scenario.sinr_threshold)
    verdict = "met" if link.qos_met(scenario, simulator.sinr[row]) else "missed"
    bars.bar(numbers, rates, color=colours)
    bars.axhline(needed, color="black", linestyle="--", linewidth=1, label="threshold")
    bars.set(title=f"Sum {rates.sum():.2f}, QoS {verdict}", xlabel="User", xticks=numbers[:16])
    bars.set(ylabel="Rate (bit/s/Hz)", ylim=(0, max(2.5, np.ceil(rates.max()), 1.1 * needed)))
    bars.legend(loc="upper right", frameon=False)

    canvas = FigureCanvasAgg(figure)
    canvas.draw()
    return np.asarray(canvas.buffer_rgba())[..., :3].copy()
