"""The words of an evaluation's report."""

from pathlib import Path

from ris_baselines.reports import figures
from ris_baselines.reports.keys import label_of, with_key
from ris_baselines.reports.labels import renaming_notes
from ris_baselines.reports.lead import lead_over_reference
from ris_baselines.reports.page import PageFigure, write_page
from ris_baselines.reports.paths import flight_paths
from ris_baselines.reports.summary import columns_of, goal_of, main_table, summary_table
from ris_baselines.reports.table import INTERVALS
from ris_baselines.reports.verdict import verdicts
from ris_baselines.scoring.benchmark import BOUND, measure_of
from ris_baselines.scoring.comparison import Comparison


def write_report(evaluation: Comparison, folder: Path) -> None:
    """Write report.html and its figures."""
    scenario, about, unit = evaluation.task.scenario, evaluation.about, evaluation.unit
    reference = evaluation.benchmark.labels[evaluation.reference]
    surface = evaluation.task.link.surface
    kind = "" if surface.is_passive else f" of {surface.title}"
    lead = (
        f"Every policy played the same {about['count']:,} {unit}s, with K = {scenario.n_users} "
        f"users, N = {scenario.n_antennas} antennas, M = {scenario.n_elements} elements{kind} and "
        f"{scenario.power_dbm:g} dBm. {goal_of(evaluation.task)}"
    ).strip() + f" {INTERVALS}"
    best = evaluation.benchmark.labels[evaluation.best_classical]
    lead += f" The best classical method here: {best}."
    score = measure_of(evaluation.task, "score").title.lower()
    page_figures = [
        PageFigure(
            "lead",
            lead_over_reference(evaluation),
            f"Each policy's mean lead over {reference} on the same {unit}s, with its 95% interval. "
            f"A policy is better than {reference} if its whole interval lies to the right of zero.",
        ),
        PageFigure(
            "distribution", figures.distribution(evaluation), f"Distribution of the {score}."
        ),
        PageFigure(
            "against_reference",
            figures.against_reference(evaluation),
            f"Against {reference}, one point per {unit}. Points above the line beat it.",
        ),
        PageFigure(
            "user_rates", figures.user_rates(evaluation), "Each user's rate, ranked by rate."
        ),
        PageFigure(
            "quality_time", figures.quality_against_time(evaluation), "Quality against time."
        ),
    ]
    if evaluation.scores[evaluation.reference].track:
        caption = (
            "Each policy's path in the first test episode, from above, with a dot for each slot. "
            "The titles give that episode's score."
        )
        page_figures.insert(1, PageFigure("paths", flight_paths(evaluation), caption))
    if evaluation.curves:
        caption = (
            f"Each run on its own validation {unit}s, against {reference} on those same {unit}s. A "
            f"curve whose validation {unit}s are unknown has no reference line. "
            "A band is the 95% interval of the mean over seeds."
        )
        page_figures.append(PageFigure("training", figures.training_curves(evaluation), caption))
    title = f"{evaluation.task.env_id}: agents against {reference}"
    settings = evaluation.task.options() | about
    cautions = settings.pop("notes", [])
    settings.pop("agents", None)
    table, notes = summary_table(evaluation), _notes(evaluation)
    write_page(
        folder,
        title,
        lead,
        table,
        notes,
        page_figures,
        settings,
        cautions,
        for_papers=[(main_table(evaluation, for_paper=True), f"{title}. {lead}")],
        verdicts=verdicts(evaluation),
    )


def _notes(evaluation: Comparison) -> list[str]:
    benchmark = evaluation.benchmark
    notes = [f"{label} ({name}): {text}" for name, (label, text) in evaluation._agents.items()]
    notes += [f"{label_of(column.title)}: {column.meaning}." for column in columns_of(evaluation)]
    units = f"{benchmark.unit}s"
    if evaluation.scores[benchmark.reference].sources is not None:
        units = "distinct given channels or traces, which the samples share"
    notes.append(
        f"Brackets hold 95% intervals, from resampling the seeds and the {units}. "
        "Actions are deterministic."
    )
    shown = [name for name in evaluation.scores if name in benchmark.baselines]
    named = {name: with_key(name, benchmark.labels) for name in (*shown, BOUND)}
    notes += [f"{named[name]}: {benchmark.baselines[name].description}" for name in shown]
    if evaluation.bound is not None:
        notes.append(f"{named[BOUND]}: {benchmark.bound_description}{_infeasible(evaluation)}")
    else:
        notes.append(benchmark.without_bound)
    return notes + renaming_notes(evaluation.scores)


def _infeasible(evaluation: Comparison) -> str:
    solver = "fast" if evaluation.task.passive_sum_rate else evaluation.reference
    status = evaluation.summary.get(solver, {}).get("status")
    if status is None:
        return ""
    return (
        f" Channels proved infeasible: {status.get('proved_infeasible', 0):,}. Further channels on "
        f"which the {evaluation.benchmark.labels[solver]} found no solution: "
        f"{status.get('no_solution_found', 0):,}."
    )
