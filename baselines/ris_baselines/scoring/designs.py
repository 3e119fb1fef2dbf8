"""Scoring a solver's designs, which need no env where its problem is the env's own."""

import numpy as np

from ris_baselines.scoring.samples import Samples
from ris_baselines.scoring.score import Score, from_slots
from ris_baselines.scoring.slots import slot_figures
from ris_gym.origin import marks
from ris_gym.physics import link
from ris_gym.physics.reward import reward_terms
from ris_gym.problems.static import own_penalties, usual_penalty
from ris_gym.support.arrays import chunks


def score_designs(samples: Samples, design: link.Design) -> Score:
    """Return what one design for each of the samples' channels earns."""
    task, H = samples.task, np.asarray(samples.channels)
    parts = chunks(len(H), task.scenario.channel_size)
    sinr = np.concatenate([link.sinr(task.scenario, H[rows], design[rows]) for rows in parts])
    terms = reward_terms(task.scenario, sinr, own_penalties(task, H, usual_penalty(task)))
    figures = slot_figures(terms["sum_rate"] - terms["penalty"], terms, design, samples.metrics)
    sources = samples.sources(marks(H)[:, None]) if samples.shares_sources else None
    return from_slots({name: values[:, None] for name, values in figures.items()}, sources)
