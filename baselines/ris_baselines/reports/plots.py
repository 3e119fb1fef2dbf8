"""The look of every figure, and saving it. Nothing here touches pyplot's global state."""

import warnings
from collections.abc import Iterable
from pathlib import Path
from typing import Any

from matplotlib.axes import Axes
from matplotlib.figure import Figure

RATE = "Served rate (bit/s/Hz)"
AGENT_COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#6A3D9A")
AGENT_MARKERS = "oDPX*h"
BASELINE_STYLES = {
    "ao": ("black", "-", "s"),
    "tuned_solver": ("black", "-", "s"),
    "fast": ("#555555", "--", "^"),
    "perfect_knowledge": ("#555555", ":", "*"),
    "bound": ("#555555", ":", ""),
    "miso": ("#8C564B", "-.", "v"),
    "equal_power": ("#8A8A2B", "-.", "<"),
    "random_phase": ("#999999", "-.", ">"),
}


Style = dict[str, Any]
"""Matplotlib's keywords for one line."""


def styles(names: Iterable[str], **fixed: object) -> dict[str, Style]:
    """Return each name's line style. Baselines look the same in every report."""
    result, agents = {}, 0
    for name in names:
        marker = AGENT_MARKERS[agents % len(AGENT_MARKERS)]
        own = AGENT_COLOURS[agents % len(AGENT_COLOURS)], "-", marker
        colour, line, marker = BASELINE_STYLES.get(name, own)
        agents += name not in BASELINE_STYLES
        result[name] = {
            "color": colour,
            "linestyle": line,
            "marker": marker,
            "label": literal(name),
            **fixed,
        }
    return result


def literal(text: str) -> str:
    """Return `text` such that Matplotlib draws it as it is, not as mathematics."""
    return text.replace("$", r"\$")


def new_figure(panels: int = 1) -> tuple[Figure, list[Axes]]:
    """Return a figure with panels side by side, and room for a legend on the right."""
    figure = Figure(figsize=(2.2 + 4.4 * panels, 3.8), layout="constrained")
    axes = list(figure.subplots(1, panels, squeeze=False)[0])
    for each in axes:
        each.grid(alpha=0.25)
        each.set_axisbelow(True)
        each.spines[["top", "right"]].set_visible(False)
    return figure, axes


def add_legend(figure: Figure, lines: Iterable[Any]) -> None:
    """List `lines`. They are passed by hand, since Matplotlib skips labels that start with "_"."""
    handles = list(lines)
    labels = [line.get_label() for line in handles]
    figure.set_figheight(max(figure.get_figheight(), 0.3 + 0.2 * len(handles)))
    figure.legend(handles, labels, loc="outside right upper", frameon=False, fontsize=9)


def save_figure(figure: Figure, stem: Path) -> bytes:
    """Write the figure as PNG and PDF, and return the PNG."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")
        figure.savefig(stem.with_suffix(".pdf"), metadata={"CreationDate": None})
        figure.savefig(stem.with_suffix(".png"), dpi=150)
    return stem.with_suffix(".png").read_bytes()
