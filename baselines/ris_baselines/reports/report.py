"""The words of an evaluation's report."""

from pathlib import Path

from ris_baselines.reports import figures
from ris_baselines.reports.page import REPORT, Plate, write_page
from ris_baselines.reports.summary import summary_table
from ris_baselines.scoring.comparison import Comparison

__all__ = ["REPORT", "write_report"]

NOTES = [
    "The served rate of a slot is its sum-rate in bit/s/Hz if every user meets the QoS, and 0 "
    "otherwise. Actions are deterministic.",
    "Brackets hold 95% bootstrap intervals. The lead is paired, so it is significant where its "
    "interval excludes zero. Ratios are ratios of means.",
    "Time is the median for one decision made alone. A cached result keeps the time of its solve.",
]


def write_report(evaluation: Comparison, folder: Path) -> None:
    """Write report.html and its figures."""
    scenario, about, unit = evaluation.task.scenario, evaluation.about, evaluation.unit
    reference = evaluation.contest.title(evaluation.reference)
    lead = (
        f"Every policy played the same {about['count']:,} {unit}s, with K = {scenario.n_users} "
        f"users, N = {scenario.n_antennas} antennas, M = {scenario.n_elements} elements and "
        f"{scenario.power_dbm:g} dBm."
    )
    baselines = evaluation.contest.baselines
    notes = NOTES + [
        f"{name}: {baselines[name].description}" for name in evaluation.scores if name in baselines
    ]
    if evaluation.bound is not None:
        notes.append(_infeasible_note(evaluation))
    plates = [
        Plate("distribution", figures.distribution(evaluation), "Distribution of the served rate."),
        Plate(
            "against_reference",
            figures.against_reference(evaluation),
            f"Against {reference}, one point per {unit}. Points above the line beat it.",
        ),
        Plate("user_rates", figures.user_rates(evaluation), "Each user's rate, ranked by rate."),
        Plate("quality_time", figures.quality_against_time(evaluation), "Quality against time."),
    ]
    if evaluation.curves:
        caption = f"Training curves, each on its own run's validation {unit}s."
        plates.append(Plate("training", figures.training_curves(evaluation), caption))
    title = f"{evaluation.task.env_id}: agents against {reference}"
    settings = evaluation.task.options() | about
    write_page(folder, title, lead, summary_table(evaluation), notes, plates, settings)


def _infeasible_note(evaluation: Comparison) -> str:
    status = evaluation["fast"]["status"]
    return (
        "No design can pass the bound. "
        f"Channels proved infeasible: {status.get('proved_infeasible', 0):,}. Further channels on "
        f"which the fast solver found no solution: {status.get('no_solution_found', 0):,}."
    )
