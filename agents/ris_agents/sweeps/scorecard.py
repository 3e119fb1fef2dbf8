"""The suite's report: in each env, a policy beside the reference, our best and the ceiling."""

import itertools
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

from ris_agents.sweeps import figures
from ris_agents.sweeps.point import SweepPoint
from ris_agents.sweeps.report import training_figures, wrapper_notes
from ris_agents.sweeps.series import UserTrainer
from ris_baselines.reports.labels import renaming_notes
from ris_baselines.reports.page import PageFigure, write_page
from ris_baselines.reports.table import DASH, Table, percent, with_interval
from ris_baselines.scoring.baselines import benchmark_of
from ris_baselines.scoring.benchmark import BOUND
from ris_gym.settings.base import Options

HEADER = (
    "Env",
    "Policy",
    "Score",
    "Lead over reference",
    "Reference",
    "Best shipped",
    "Ceiling",
    "Left to win",
)
NOTES = [
    "Lead over reference: the paired difference, which is significant where its interval excludes "
    "zero.",
    "Best shipped: the best agent or solver of ris-gym that knows no more than your policy does.",
    "Left to win: how far the ceiling lies above that. A policy can gain at most this much.",
    "Brackets hold 95% intervals: Student's across a trainer's seeds, and otherwise from "
    "resampling policies and channels or episodes.",
]


class SuiteSummary(NamedTuple):
    """What a scorecard says beside the scores.

    Attributes:
        trial: The settings are not the standard ones.
        ours: By env, the names of the shipped agent and the baselines.
        unlisted: Those of them that get no row.
    """

    name: str
    settings: Options
    trial: bool
    ours: dict[str, set[str]]
    unlisted: dict[str, set[str]]


def write_scorecard(
    suite: SuiteSummary, folder: Path, points: list[SweepPoint], cautions: list[str]
) -> Table:
    """Write report.html, its table and its figures, and return the table."""
    rows, notes, page_figures = list[list[str]](), list(NOTES), list[PageFigure]()
    for env, group in itertools.groupby(points, lambda point: point.job.task.env_id):
        own = list(group)
        rows += _rows(suite, own)
        notes.append(_note(own[0]))
        metric = benchmark_of(own[0].job.task).metric
        axes = figures.against_setting(own, "", metric, None)
        page_figures.append(PageFigure(f"{metric}_{len(page_figures) + 1}", axes, f"{env}."))
    series = {point.job.name: point.job.series for point in points}
    free = [
        name for name, each in series.items() if isinstance(each, UserTrainer) and not each.budget
    ]
    cautions = [*cautions, *(f"{name} takes no steps, so it may be over budget." for name in free)]
    title = f"Scorecard of {suite.name}"
    if suite.trial:
        title = f"A trial of {suite.name}"
        cautions.insert(0, "The settings were changed, so these are not standard scores.")
    table, notes = Table(HEADER, rows, 2), notes + wrapper_notes(points) + renaming_notes(series)
    lead = f"Means in bit/s/Hz over {len(suite.settings['seeds'])} seeds, with 95% intervals."
    page_figures += training_figures(points)
    write_page(folder, title, lead, table, notes, page_figures, suite.settings, cautions)
    return table


def _rows(suite: SuiteSummary, points: list[SweepPoint]) -> Iterator[list[str]]:
    """Yield one env's rows. A series that lacks a seed cannot be compared, and gets dashes."""
    job, benchmark = points[0].job, benchmark_of(points[0].job.task)
    whole = {
        each.job.name: each for each in points if len(each.records) == len(suite.settings["seeds"])
    }
    means = {name: point.mean(benchmark.metric) for name, point in whole.items()}
    ours, unlisted = suite.ours[job.task.env_id], suite.unlisted[job.task.env_id]
    ceiling = benchmark.ceiling or BOUND  # The suite's envs all have one.
    rivals = [name for name in means if name in ours and name != ceiling]
    best = max(rivals, key=means.__getitem__, default="")
    if benchmark.bound and whole:
        means[BOUND] = next(iter(whole.values())).mean("upper_bound")
    shared = [
        f"{means[name]:.3f} ({name})" if name in means else DASH
        for name in (benchmark.reference, best, ceiling)
    ]
    known = best and ceiling in means and means[best] > 0
    shared.append(percent(means[ceiling] / means[best] - 1 if known else None))
    for name in (each.job.name for each in points if each.job.name not in unlisted):
        score = lead = DASH
        if name in whole:
            score = with_interval(*whole[name].estimate(benchmark.metric))
        if name in whole and benchmark.reference in whole:
            lead = with_interval(
                *whole[name].lead(whole[benchmark.reference], benchmark.metric), "+.3f"
            )
        yield [job.task.env_id, name, score, lead, *shared]


def _note(point: SweepPoint) -> str:
    job, benchmark = point.job, benchmark_of(point.job.task)
    described = {name: each.description for name, each in benchmark.baselines.items()}
    described[BOUND], ceiling = benchmark.bound_description, benchmark.ceiling or BOUND
    return (
        f"{job.task.env_id}: {job.count:,} {benchmark.unit}s for each seed. The score is "
        f"{benchmark.measure.meaning}. {benchmark.reference}: {described[benchmark.reference]} "
        f"{ceiling}: {described[ceiling]}"
    )
