"""Scoring a solver's designs, which need no env where its problem is the env's own."""

from typing import Any

from ris_baselines.scoring.samples import Samples
from ris_baselines.scoring.score import Score, from_slots
from ris_baselines.scoring.slots import slot_figures


def score_designs(samples: Samples, design: Any) -> Score:
    """Return what one design for each of the samples' channels earns."""
    task, H = samples.task, samples.given
    terms = task.problem.codec.terms(task, H, design)
    figures = slot_figures(terms["sum_rate"] - terms["penalty"], terms, design, samples.metrics)
    sources = samples.sources(task._source_marks(H)[:, None]) if samples.shares_sources else None
    return from_slots({name: values[:, None] for name, values in figures.items()}, sources)
