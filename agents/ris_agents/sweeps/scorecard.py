"""The suite's report: in each env, a policy beside the reference, our best and the ceiling."""

import itertools
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

from ris_agents.sweeps import figures
from ris_agents.sweeps.points import Point
from ris_agents.sweeps.report import training_plates, wrapper_notes
from ris_agents.sweeps.series import Trainer
from ris_baselines.contests import contest_of
from ris_baselines.reports.labels import renaming_notes
from ris_baselines.reports.page import Plate, write_page
from ris_baselines.reports.summary import MEANINGS
from ris_baselines.reports.table import DASH, Table, percent, with_interval
from ris_baselines.scoring.contest import BOUND
from ris_gym.support.settings import Options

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


class Card(NamedTuple):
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


def write_scorecard(card: Card, folder: Path, points: list[Point], cautions: list[str]) -> Table:
    """Write report.html, its table and its figures, and return the table."""
    rows, notes, plates = list[list[str]](), list(NOTES), list[Plate]()
    for env, group in itertools.groupby(points, lambda point: point.job.task.env_id):
        own = list(group)
        rows += _rows(card, own)
        notes.append(_note(own[0]))
        metric = contest_of(own[0].job.task).metric
        axes = figures.against_setting(own, "", metric, None)
        plates.append(Plate(f"{metric}_{len(plates) + 1}", axes, f"{env}."))
    series = {point.job.name: point.job.series for point in points}
    free = [name for name, each in series.items() if isinstance(each, Trainer) and not each.budget]
    cautions = [*cautions, *(f"{name} takes no steps, so it may be over budget." for name in free)]
    title = f"Scorecard of {card.name}"
    if card.trial:
        title = f"A trial of {card.name}"
        cautions.insert(0, "The settings were changed, so these are not standard scores.")
    table, notes = Table(HEADER, rows, 2), notes + wrapper_notes(points) + renaming_notes(series)
    lead = f"Means in bit/s/Hz over {len(card.settings['seeds'])} seeds, with 95% intervals."
    plates += training_plates(points)
    write_page(folder, title, lead, table, notes, plates, card.settings, cautions)
    return table


def _rows(card: Card, points: list[Point]) -> Iterator[list[str]]:
    """Yield one env's rows. A series that lacks a seed cannot be compared, and gets dashes."""
    job, contest = points[0].job, contest_of(points[0].job.task)
    whole = {
        each.job.name: each for each in points if len(each.records) == len(card.settings["seeds"])
    }
    means = {name: point.mean(contest.metric) for name, point in whole.items()}
    ours, unlisted = card.ours[job.task.env_id], card.unlisted[job.task.env_id]
    rivals = [name for name in means if name in ours and name != contest.ceiling]
    best = max(rivals, key=means.__getitem__, default="")
    if contest.bound and whole:
        means[BOUND] = next(iter(whole.values())).mean("upper_bound")
    shared = [
        f"{means[name]:.3f} ({name})" if name in means else DASH
        for name in (contest.reference, best, contest.ceiling)
    ]
    known = best and contest.ceiling in means and means[best] > 0
    shared.append(percent(means[contest.ceiling] / means[best] - 1 if known else None))
    for name in (each.job.name for each in points if each.job.name not in unlisted):
        score = lead = DASH
        if name in whole:
            score = with_interval(*whole[name].estimate(contest.metric))
        if name in whole and contest.reference in whole:
            lead = with_interval(
                *whole[name].lead(whole[contest.reference], contest.metric), "+.3f"
            )
        yield [job.task.env_id, name, score, lead, *shared]


def _note(point: Point) -> str:
    job, contest = point.job, contest_of(point.job.task)
    described = {name: each.description for name, each in contest.baselines.items()}
    described[BOUND] = contest.bound_description
    return (
        f"{job.task.env_id}: {job.count:,} {contest.unit}s for each seed. The score is "
        f"{MEANINGS[contest.metric]}. {contest.reference}: {described[contest.reference]} "
        f"{contest.ceiling}: {described[contest.ceiling]}"
    )
