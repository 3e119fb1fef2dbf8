"""An evaluation's figures, for your own layouts. Each takes an optional `ax`, and returns it."""

from ris_baselines.reports.figures import (
    against_reference,
    distribution,
    quality_against_time,
    training_curves,
    user_rates,
)
from ris_baselines.reports.lead import lead_over_reference
from ris_baselines.reports.look import save_figure
from ris_baselines.reports.paths import flight_paths

__all__ = [
    "against_reference",
    "distribution",
    "flight_paths",
    "lead_over_reference",
    "quality_against_time",
    "save_figure",
    "training_curves",
    "user_rates",
]
