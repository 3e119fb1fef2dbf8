"""A sweep's report."""

import itertools
from collections.abc import Iterator, Sequence
from pathlib import Path

from ris_agents.sweeps import figures
from ris_agents.sweeps.file import SweepFile
from ris_agents.sweeps.points import Point
from ris_agents.sweeps.series import Series
from ris_baselines.contests import contest_of
from ris_baselines.reports.labels import renaming_notes
from ris_baselines.reports.page import Plate, write_page
from ris_baselines.reports.summary import MEANINGS
from ris_baselines.reports.table import DASH, Table, percent, with_interval
from ris_baselines.scoring.contest import BOUND, Metric

MOST_FIGURES = 12
NOTES = [
    "Seeds: each sets the drawn test channels, the solver's starts and the training. All series "
    "share the channels of a seed.",
    f"Served rate: {MEANINGS['served_rate']}.",
    f"Reward: {MEANINGS['reward']}.",
    "QoS met: the share of slots in which every user meets it.",
    "Of bound: the ratio of the mean served rate to that of the bound.",
    "Brackets and bars are 95% intervals: Student's across seeds that each train on drawn "
    "channels, and otherwise from resampling policies and channels. An old record on a file's "
    "channels has none.",
]


def write_report(sweep: SweepFile, folder: Path, points: list[Point], cautions: list[str]) -> Table:
    """Write report.html, its table and its figures, and return the table."""
    header = [*sweep.grid, "Policy", "Seeds", "Served rate", "Reward", "QoS met", "Of bound"]
    table = Table(header, [_cells(point) for point in points], len(sweep.grid) + 1)
    described = {}
    for point in points:
        contest = contest_of(point.job.task)
        if type(point.job.series) is Series:
            described[point.job.name] = contest.baselines[point.job.name].description
        if contest.bound:
            described[BOUND] = contest.bound_description
    notes = [*NOTES, *(f"{name}: {text}" for name, text in described.items())]
    notes += wrapper_notes(points) + renaming_notes(figures.series_names(points))
    finished = sum(len(point.records) for point in points)
    lead = f"Means in bit/s/Hz with 95% intervals, from {finished:,} jobs."
    plates = [*_against_setting(sweep, points), *training_plates(points)]
    settings = {name: value for name, value in sweep.to_dict().items() if value not in ([], {})}
    write_page(folder, "Sweep", lead, table, notes, plates, settings, cautions)
    return table


def wrapper_notes(points: Sequence[Point]) -> list[str]:
    """Return, for each series that is no baseline, the wrappers that it was played in."""
    return list(
        dict.fromkeys(
            f"Wrappers of {point.job.name} in {point.job.task.env_id}: "
            f"{record.get('wrappers', 'not recorded by the release that scored it')}."
            for point in points
            if type(point.job.series) is not Series
            for record in point.records
        )
    )


def _cells(point: Point) -> list[str]:
    served, bound = point.estimate("served_rate"), point.mean("upper_bound")
    return [
        *map(str, point.job.point.values()),
        point.job.name,
        str(len(point.records)),
        with_interval(*served),
        with_interval(*point.estimate("reward")),
        percent(point.mean("qos_share")),
        percent(served.value / bound) if bound else DASH,
    ]


def _against_setting(sweep: SweepFile, points: Sequence[Point]) -> Iterator[Plate]:
    """Yield figures against the grid's first setting, for each combination of the others."""
    axis, *others = [*sweep.grid] or [""]
    slices = itertools.product(*(sweep.grid[name] for name in others))
    for number, values in enumerate(itertools.islice(slices, MOST_FIGURES), 1):
        fixed = dict(zip(others, values, strict=True))
        own = [each for each in points if each.job.point | fixed == each.job.point]
        metrics: list[Metric] = ["served_rate", *(contest_of(each.job.task).metric for each in own)]
        for metric in dict.fromkeys(metrics if own else []):
            caption = _caption(metric.replace("_", " ").capitalize(), fixed)
            yield Plate(
                f"{metric}_{number}", figures.against_setting(own, axis, metric, None), caption
            )


def training_plates(points: Sequence[Point]) -> Iterator[Plate]:
    groups = itertools.groupby(points, lambda point: point.job.point)
    for number, (fixed, own) in enumerate(itertools.islice(groups, MOST_FIGURES), 1):
        if axes := figures.training_curves(list(own)):
            yield Plate(f"training_{number}", axes, _caption("Validation during training", fixed))


def _caption(subject: str, fixed: dict[str, object]) -> str:
    return "".join([subject, *(f", {name} = {value}" for name, value in fixed.items()), "."])
