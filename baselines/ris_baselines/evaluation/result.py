"""The result of `evaluate`, and its files."""

import os
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from ris_baselines.contests import contest_of
from ris_baselines.reports.summary import summary_table
from ris_baselines.reports.table import Table
from ris_baselines.scoring.comparison import Comparison
from ris_baselines.scoring.contest import Contest
from ris_baselines.scoring.score import Outcomes, Score
from ris_gym.files.output import read_csv, staging, write_csv, write_json
from ris_gym.files.text import reading
from ris_gym.files.versions import KEY, read_versioned_json
from ris_gym.task import Task
from ris_gym.version import __version__

FORMAT_VERSION = 1
RESULTS, SUMMARY = "results.csv", "summary.json"
COLUMNS = {
    "served_rate": "served_rate",
    "sum_rate": "sum_rate",
    "qos_met": "qos",
    "reward": "reward",
}


@dataclass(frozen=True, eq=False)
class Evaluation(Comparison):
    """Scores on the same channels or episodes. `evaluation[name]` is that policy's summary.

    Attributes:
        scores: The policies first, then the baselines.
        bound: The upper bound of each channel; None for episodes.
        about: Where the channels came from, and the solvers' settings.
        curves: For agents that have one, the validation metric against the training step.
    """

    @cached_property
    def contest(self) -> Contest:
        return contest_of(self.task)

    def __str__(self) -> str:
        return str(self.table())

    def table(self) -> Table:
        """Return the summary as the terminal and the report show it."""
        return summary_table(self)

    def save(self, out: str | os.PathLike[str]) -> Path:
        """Write the report, results.csv, summary.json and the figures. Return the report's path."""
        from ris_baselines.reports.report import REPORT, write_report  # It loads Matplotlib.

        rows = self._rows()
        with staging(Path(out)) as folder:
            write_csv(folder / RESULTS, list(rows[0]), rows)
            summary = {
                KEY: FORMAT_VERSION,
                "ris_gym_version": __version__,
                "task": self.task.options(),
                "about": self.about,
                "upper_bound": None if self.bound is None else float(self.bound.mean()),
                "policies": self.summary,
                "training_curves": self.curves,
            }
            write_json(folder / SUMMARY, summary)
            write_report(self, folder)
        return Path(out) / REPORT

    def _rows(self) -> list[dict[str, Any]]:
        return [
            {
                "policy": name,
                self.unit: index,
                **{column: float(getattr(score, key)[index]) for column, key in COLUMNS.items()},
                **{f"rate_{user}": rate for user, rate in enumerate(rates.tolist(), 1)},
                "upper_bound": None if self.bound is None else float(self.bound[index]),
                "status": None if score.status is None else str(score.status[index]),
            }
            for name, score in self.scores.items()
            for index, rates in enumerate(score.rates)
        ]

    @classmethod
    def load(cls, folder: str | os.PathLike[str]) -> "Evaluation":
        """Open what `save` wrote."""
        summary = read_versioned_json(Path(folder) / SUMMARY, FORMAT_VERSION)
        with reading(Path(folder) / RESULTS):
            task, rows = Task.build(summary["task"]), read_csv(Path(folder) / RESULTS)
            users = range(1, task.scenario.n_users + 1)
            scores = {}
            for name, stored in summary["policies"].items():
                own = [row for row in rows if row["policy"] == name]
                if len(own) != summary["about"]["count"]:
                    raise ValueError(f"{len(own)} rows for {name}")
                text = {column: np.array([row[column] for row in own]) for column in own[0]}
                arrays = {key: text[column].astype(float) for column, key in COLUMNS.items()}
                rates = np.stack([text[f"rate_{user}"].astype(float) for user in users], -1)
                scores[name] = Score(
                    *Outcomes(**arrays, rates=rates),
                    seconds=stored["decision_seconds"],
                    closed_form=stored["closed_form"],
                    status=text["status"] if "status" in stored else None,
                )
            bound = (
                text["upper_bound"].astype(float) if summary["upper_bound"] is not None else None
            )
        curves = {name: (x, y) for name, (x, y) in summary["training_curves"].items()}
        return cls(task, scores, bound, summary["about"], curves)
