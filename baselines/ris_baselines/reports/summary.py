"""An evaluation's table, and a line on each of its columns."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ris_baselines.reports.table import DASH, Table, digits_for, percent, with_interval
from ris_baselines.scoring.benchmark import BOUND, measure_of
from ris_baselines.scoring.comparison import Comparison, Summary
from ris_gym.physics.access import ACCESS
from ris_gym.task import Task


class Column(NamedTuple):
    """A column's heading, its line in the report, and its text for a policy.

    Attributes:
        paired: It compares with the reference, whose own cell is therefore empty.
    """

    title: str
    meaning: str
    cell: Callable[[Summary], str]
    paired: bool = False


def goal_of(task: Task) -> str:
    """Return the objective and the access scheme; "" for those of the paper."""
    if task.linear_sum_rate:
        return ""
    objective = task.scoring
    unit = f" ({objective.unit})" if objective.unit else ""
    return f"The objective is {objective.meaning}{unit}, with {ACCESS[task.access].title}."


def columns_of(results: Comparison) -> list[Column]:
    """Return the columns that follow the policy's name."""
    benchmark, unit = results.benchmark, results.unit
    reference = benchmark.title(results.reference)
    metric = "reward" if benchmark.by_reward else benchmark.measure.title.lower()

    def estimate(key: str, spec: str = "") -> Callable[[Summary], str]:
        spec = spec or _digits(results, key)
        return lambda row: with_interval(row[key], row[f"{key}_low"], row[f"{key}_high"], spec)

    def share(key: str) -> Callable[[Summary], str]:
        return lambda row: percent(row[key])

    columns = []
    for key in dict.fromkeys([results.metric, benchmark.score, "served_rate"]):
        title, _, meaning = measure_of(results.task, key)
        columns.append(Column("Reward" if key == "reward" else title, meaning, estimate(key)))
    columns += [
        Column("QoS met", "the share of slots in which every user meets it", share("qos_share")),
        Column(
            f"Of {reference}",
            f"the ratio of the mean {metric} to that of {results.reference}",
            share(f"ratio_to_{results.reference}"),
        ),
        *(
            Column(
                f"Of {benchmark.title(name)}",
                f"the same ratio for {name}",
                share(f"ratio_to_{name}"),
            )
            for name in filter(None, [benchmark.yardstick, benchmark.ceiling])
        ),
        Column(
            f"Lead over {reference}",
            "the paired difference, which is significant where its interval excludes zero",
            estimate(f"lead_over_{results.reference}", f"+{_digits(results, results.metric)}"),
            paired=True,
        ),
        Column(
            "ms/decision",
            "processor time for one decision made alone, on one thread",
            _milliseconds,
        ),
        Column(
            "Closed form",
            "the parts of the action that the policy does not choose itself",
            lambda row: row["closed_form"] or DASH,
        ),
        Column(
            "IQM",
            f"the mean {metric} of the middle half of all seeds and {unit}s",
            estimate("iqm", _digits(results, results.metric)),
        ),
        Column(
            f"P(beats {reference})",
            f"the chance that a seed is ahead on one {unit}, with a tie as half",
            estimate("probability_of_improvement", ".2f"),
            paired=True,
        ),
    ]
    if any(score.wrappers for score in results.scores.values()):
        meaning = "those that the policy was played in, from the outermost in"
        columns.append(Column("Wrappers", meaning, lambda row: row.get("wrappers", DASH)))
    if any(score.seeds for score in results.scores.values()):
        columns.append(
            Column("Seeds", "the training runs in the row", lambda row: str(row["seeds"]))
        )
    own = [*(results.scores[results.reference].metrics or ())]
    rows = results.summary.values()
    if benchmark.score != "score" and any(
        row.get("score") not in (None, row["served_rate"]) for row in rows
    ):
        own.append("score")  # A file of release 0.2.0 can hold a metric of that name.
    return columns + [Column(name, "the mean of your own metric", estimate(name)) for name in own]


def summary_table(results: Comparison) -> Table:
    """Return the summary as the terminal and the report show it."""
    columns = columns_of(results)
    rows = [
        [
            name,
            *(
                DASH if each.paired and name == results.reference else each.cell(row)
                for each in columns
            ),
        ]
        for name, row in results.summary.items()
    ]
    if results.bound is not None:
        rows.append(
            [
                BOUND,
                f"{results.bound.mean():{_digits(results, results.metric)}}",
                *[DASH] * (len(columns) - 1),
            ]
        )
    return Table(["Policy", *(column.title for column in columns)], rows)


def _digits(results: Comparison, key: str) -> str:
    return digits_for(row[key] for row in results.summary.values())


def _milliseconds(row: Summary) -> str:
    return np.format_float_positional(1000 * row["decision_seconds"], 3, False, False, "-")
