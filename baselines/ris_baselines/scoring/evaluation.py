"""The result of `evaluate`: its summary, and its files."""

import os
from collections import Counter
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from ris_baselines.reports.table import DASH, Table, percent, with_interval
from ris_baselines.scoring.score import Score
from ris_baselines.solvers.methods import METHODS
from ris_gym.files.output import read_csv, staging, write_csv, write_json
from ris_gym.files.text import reading
from ris_gym.files.versions import KEY, read_versioned_json
from ris_gym.support.arrays import Real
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
RESERVED = (*METHODS, "bound", "tuned_solver", "perfect_knowledge")
"""The names of the baselines."""
TITLES = {"ao": "AO", "tuned_solver": "tuned solver", "perfect_knowledge": "ceiling"}


@dataclass(frozen=True, eq=False)
class Evaluation:
    """Scores on the same channels or episodes. `evaluation[name]` is that policy's summary.

    Attributes:
        scores: The policies first, then the baselines.
        bound: The upper bound of each channel; None for episodes.
        about: Where the channels came from, and the solvers' settings.
        curves: For agents that have one, the validation metric against the training step.
    """

    task: Task
    scores: dict[str, Score]
    bound: Real | None
    about: dict[str, Any]
    curves: dict[str, tuple[list[float], list[float]]] = field(default_factory=dict)

    @property
    def unit(self) -> str:
        """What one entry of a score is."""
        return "channel" if self.task.ideal else "episode"

    @property
    def metric(self) -> str:
        """What policies are compared by."""
        return "served_rate" if self.task.ideal else "reward"

    @property
    def reference(self) -> str:
        """The baseline that every policy is paired with."""
        return "ao" if self.task.ideal else "tuned_solver"

    @property
    def ceiling(self) -> str:
        return "bound" if self.task.ideal else "perfect_knowledge"

    def values(self, name: str) -> Real:
        """Return the metric of a policy, or the bound, for each channel or episode."""
        if name == "bound" and self.bound is not None:
            return self.bound
        return getattr(self.scores[name], self.metric)

    @cached_property
    def summary(self) -> dict[str, dict[str, Any]]:
        """For each policy, the figures that summary.json holds."""
        return {name: self._summarise(name) for name in self.scores}

    def __getitem__(self, name: str) -> dict[str, Any]:
        return self.summary[name]

    def __str__(self) -> str:
        return str(self.table())

    def _summarise(self, name: str) -> dict[str, Any]:
        from ris_baselines.scoring.intervals import bootstrap_interval  # SciPy is slow to load.

        score, own, row = self.scores[name], self.values(name), dict[str, Any]()
        for key, values in {
            "served_rate": score.served_rate,
            "reward": score.reward,
            f"lead_over_{self.reference}": own - self.values(self.reference),
        }.items():
            row[key] = float(values.mean())
            row[f"{key}_low"], row[f"{key}_high"] = bootstrap_interval(values)
        row["qos_share"] = float(score.qos.mean())
        for other in (self.reference, "fast", self.ceiling):
            mean = self.values(other).mean()
            row[f"ratio_to_{other}"] = float(own.mean() / mean) if mean > 0 else None
        row |= {"decision_seconds": score.seconds, "closed_form": score.closed_form}
        if score.status is not None:
            row["status"] = dict(Counter(score.status.tolist()))
        return row

    def table(self) -> Table:
        """Return the summary as the terminal and the report show it."""
        reference, ceiling = (TITLES.get(each, each) for each in (self.reference, self.ceiling))
        means = list(dict.fromkeys([self.metric, "served_rate"]))
        header = ["Policy", *(key.replace("_", " ").capitalize() for key in means), "QoS met"]
        header += [f"Of {reference}", f"Of {ceiling}", f"Lead over {reference}"]
        header += ["ms/decision", "Closed form"]

        def cell(row: dict[str, Any], key: str, sign: str = "") -> str:
            return with_interval(row[key], row[f"{key}_low"], row[f"{key}_high"], sign)

        rows = [
            [
                name,
                *(cell(row, key) for key in means),
                percent(row["qos_share"]),
                percent(row[f"ratio_to_{self.reference}"]),
                percent(row[f"ratio_to_{self.ceiling}"]),
                DASH if name == self.reference else cell(row, f"lead_over_{self.reference}", "+"),
                np.format_float_positional(1000 * row["decision_seconds"], 3, False, False, "-"),
                row["closed_form"] or DASH,
            ]
            for name, row in self.summary.items()
        ]
        if self.bound is not None:
            rows.append(["bound", f"{self.bound.mean():.3f}", *[DASH] * (len(header) - 2)])
        return Table(header, rows)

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
                scores[name] = Score(
                    **{key: text[column].astype(float) for column, key in COLUMNS.items()},
                    rates=np.stack([text[f"rate_{user}"].astype(float) for user in users], -1),
                    seconds=stored["decision_seconds"],
                    closed_form=stored["closed_form"],
                    status=text["status"] if "status" in stored else None,
                )
            bound = text["upper_bound"].astype(float) if task.ideal else None
        curves = {name: (x, y) for name, (x, y) in summary["training_curves"].items()}
        return cls(task, scores, bound, summary["about"], curves)
