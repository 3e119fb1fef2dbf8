"""An evaluation's table."""

import numpy as np

from ris_baselines.reports.table import DASH, Table, percent, with_interval
from ris_baselines.scoring.comparison import Comparison, Summary
from ris_baselines.scoring.contest import BOUND


def summary_table(results: Comparison) -> Table:
    """Return the summary as the terminal and the report show it."""
    reference = results.contest.title(results.reference)
    ceiling = results.contest.title(results.ceiling)
    means = list(dict.fromkeys([results.metric, "served_rate"]))
    header = ["Policy", *(key.replace("_", " ").capitalize() for key in means), "QoS met"]
    header += [f"Of {reference}", f"Of {ceiling}", f"Lead over {reference}"]
    header += ["ms/decision", "Closed form"]

    def cell(row: Summary, key: str, sign: str = "") -> str:
        return with_interval(row[key], row[f"{key}_low"], row[f"{key}_high"], sign)

    rows = [
        [
            name,
            *(cell(row, key) for key in means),
            percent(row["qos_share"]),
            percent(row[f"ratio_to_{results.reference}"]),
            percent(row[f"ratio_to_{results.ceiling}"]),
            DASH if name == results.reference else cell(row, f"lead_over_{results.reference}", "+"),
            np.format_float_positional(1000 * row["decision_seconds"], 3, False, False, "-"),
            row["closed_form"] or DASH,
        ]
        for name, row in results.summary.items()
    ]
    if results.bound is not None:
        rows.append([BOUND, f"{results.bound.mean():.3f}", *[DASH] * (len(header) - 2)])
    return Table(header, rows)
