"""Scores as the rows of results.csv and sources.csv, and back."""

from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from ris_baselines.scoring.comparison import Comparison, Summary
from ris_baselines.scoring.score import Score, Sources, figures_of, from_figures, over_seeds

Row = dict[str, Any]
Columns = dict[str, np.ndarray]
COLUMNS = {
    "served_rate": "served_rate",
    "sum_rate": "sum_rate",
    "qos_met": "qos",
    "reward": "reward",
    "score": "score",
}


def result_rows(results: Comparison) -> Iterator[Row]:
    """Yield a row for each policy, training seed, and channel or episode."""
    for name, seed, score in _each_seed(results):
        figures = figures_of(score)
        for index, rates in enumerate(score.rates):
            yield {
                "policy": name,
                results.unit: index,
                **{column: float(figures[key][index]) for column, key in COLUMNS.items()},
                **{f"rate_{user}": rate for user, rate in enumerate(rates.tolist(), 1)},
                "upper_bound": None if results.bound is None else float(results.bound[index]),
                "status": None if score.status is None else str(score.status[index]),
                "seed": seed,
                **{metric: float(figures[metric][index]) for metric in score.metrics or {}},
            }


def source_rows(results: Comparison) -> Iterator[Row]:
    """Yield a row for each policy, training seed, and given channel that samples share."""
    for name, seed, score in _each_seed(results):
        if score.sources is not None:
            fingerprints, slots, means = score.sources
            for index, each in enumerate(fingerprints.tolist()):
                row = {
                    "policy": name,
                    "seed": seed,
                    "source": hex(each),
                    "slots": int(slots[index]),
                }
                yield row | {figure: float(values[index]) for figure, values in means.items()}


def by_seed(rows: Sequence[Row]) -> dict[tuple[str, int], Columns]:
    """Return the columns, as text, of each policy and seed."""
    groups = defaultdict(list)
    for row in rows:
        groups[row["policy"], int(row.get("seed", 0))].append(row)
    return {
        key: {column: np.array([row[column] for row in own]) for column in own[0]}
        for key, own in groups.items()
    }


def stored_score(
    stored: Summary, seeds: Sequence[tuple[Columns, Columns | None]], users: int
) -> Score:
    """Return the score of a policy with this summary, from the columns of each of its seeds."""
    scores = []
    for text, sources in seeds:
        metrics = list(text)[list(text).index("status") + 2 :]
        names = COLUMNS | dict(zip(metrics, metrics, strict=True))
        figures = {
            key: text[column].astype(float) for column, key in names.items() if column in text
        }
        rates = [text[f"rate_{user}"].astype(float) for user in range(1, users + 1)]
        score = replace(
            from_figures(figures | {"rates": np.stack(rates, -1)}),
            seconds=stored["decision_seconds"],
            closed_form=stored["closed_form"],
            wrappers=stored.get("wrappers"),
            status=text["status"] if "status" in stored else None,
            sources=_sources(sources, list(figures)) if sources else None,
        )
        scores.append(score)
    return over_seeds(scores)


def _sources(text: Mapping[str, np.ndarray], figures: Sequence[str]) -> Sources:
    fingerprints = np.array([int(each, 16) for each in text["source"]], np.uint64)
    means = {name: text[name].astype(float) for name in figures if name in text}
    return Sources(fingerprints, text["slots"].astype(float), means)


def _each_seed(results: Comparison) -> Iterator[tuple[str, int, Score]]:
    for name, score in results.scores.items():
        for seed, own in enumerate(score.seeds or [score]):
            yield name, seed, own
