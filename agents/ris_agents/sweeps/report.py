"""A sweep's report: means and intervals across seeds."""

import itertools
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from ris_agents.sweeps.plan import SweepFile
from ris_baselines.reports.page import REPORT, Plate, write_page
from ris_baselines.reports.plots import RATE, add_legend, literal, new_figure, styles
from ris_baselines.reports.table import DASH, Table, percent, with_interval
from ris_baselines.scoring.intervals import student_interval

__all__ = ["REPORT", "write_report"]

Rows = list[dict[str, Any]]
MOST_FIGURES = 12
NOTE = (
    "Brackets and bars are 95% Student intervals across seeds. A seed sets the test channels, "
    "the solver's starts and the training; all policies share the channels of a seed."
)


def write_report(folder: Path, sweep: SweepFile, rows: Rows, failures: list[str]) -> Table:
    """Write report.html and its figures, and return its table."""
    keys = [*sweep.grid, "policy"]
    groups = [list(each) for _, each in itertools.groupby(rows, lambda row: [row[k] for k in keys])]
    header = [*sweep.grid, "Policy", "Seeds", "Served rate", "Reward", "QoS met", "Of bound"]
    table = Table(
        header, [[str(group[0][key]) for key in keys] + _cells(group) for group in groups]
    )

    plates = []
    axis, *others = [*sweep.grid] or [""]
    slices = itertools.product(*(sweep.grid[name] for name in others))
    for number, values in enumerate(itertools.islice(slices, MOST_FIGURES), 1):
        fixed = dict(zip(others, values, strict=True))
        own = [each for each in groups if all(each[0][key] == fixed[key] for key in fixed)]
        if own:
            caption = "".join(["Served rate", *(f", {k} = {v}" for k, v in fixed.items()), "."])
            plates.append(Plate(f"served_rate_{number}", _figure(own, sweep, axis), caption))
    lead = f"Finished jobs: {len(rows):,}. Failed jobs: {len(failures):,}."
    notes = [NOTE, *(f"Failed: {failure}" for failure in failures)]
    write_page(folder, "Sweep", lead, table, notes, plates, sweep.to_dict())
    return table


def _estimate(group: Rows, metric: str) -> tuple[Any, ...]:
    values = np.array([row[metric] for row in group])
    return values.mean(), *student_interval(values)


def _cells(group: Rows) -> list[str]:
    served = _estimate(group, "served_rate")
    bound = np.mean([row["upper_bound"] or 0 for row in group])
    return [
        str(len(group)),
        with_interval(*served),
        with_interval(*_estimate(group, "reward")),
        percent(_estimate(group, "qos_share")[0]),
        percent(served[0] / bound) if bound else DASH,
    ]


def _figure(groups: list[Rows], sweep: SweepFile, axis: str) -> Figure:
    """Draw the served rate against the grid's first setting, or side by side if there is none."""
    figure, (axes,) = new_figure()
    style = styles(dict.fromkeys(group[0]["policy"] for group in groups))
    ticks = sweep.grid[axis] if axis else list(style)
    numeric = all(type(tick) in (int, float) for tick in ticks)
    lines = []
    for name in style:
        points = []
        for group in (group for group in groups if group[0]["policy"] == name):
            tick, (mean, low, _) = group[0][axis or "policy"], _estimate(group, "served_rate")
            half = 0 if low is None else mean - low
            points.append((tick if numeric else ticks.index(tick), mean, half))
        x, y, halves = zip(*sorted(points), strict=True)
        axes.errorbar(x, y, halves, fmt="none", ecolor=style[name]["color"], capsize=3)
        lines += axes.plot(x, y, **style[name], ms=4)
    if not numeric:
        axes.set_xticks(range(len(ticks)), [literal(str(tick)) for tick in ticks])
    axes.set(xlabel=axis, ylabel=RATE)
    add_legend(figure, lines)
    return figure
