"""One sentence for each policy: is it better than the reference, and than the best other method?"""

from ris_baselines.reports.table import digits_for, with_interval
from ris_baselines.scoring.comparison import Comparison, Summary

ROUNDING = 1e-5
"""An action in single precision can move a score by this share."""


def verdicts(results: Comparison) -> list[str]:
    """Return a sentence for each policy that is no baseline."""
    labels, reference, best = results.benchmark.labels, results.reference, results.best_classical
    sentences = []
    for name in (name for name in results.scores if name not in results.benchmark.baselines):
        row, shown = results.summary[name], results._agents.get(name, [name])[0]
        role = (
            "the reference and the best classical method" if best == reference else "the reference"
        )
        leads = [_lead(results, row, f"lead_over_{reference}", f"{role} ({labels[reference]})")]
        if best != reference:
            rival = f"the best classical method ({labels[best]})"
            leads.append(_lead(results, row, "lead_over_best", rival))
        sentences.append(f"{shown} {'; it '.join(leads)}.")
    return sentences


def _lead(results: Comparison, row: Summary, key: str, rival: str) -> str:
    lead, low, high = (row[key + end] for end in ("", "_low", "_high"))
    if not (lead or low or high):
        return f"equals {rival} on every {results.unit}"
    if max(abs(each or 0) for each in (lead, low, high)) < ROUNDING * abs(row[results.metric]):
        return f"equals {rival} up to rounding"
    if low is None or high is None:
        judgement = f"which one {results.unit} cannot show to be significant"
    else:
        judgement = "which is significant" if low > 0 or high < 0 else "which is not significant"
        low, high = (low, high) if lead >= 0 else (-high, -low)
    spec = digits_for(each[results.metric] for each in results.summary.values())
    size = f"{with_interval(abs(lead), low, high, spec)} {results.benchmark.measure.unit}".strip()
    return f"{'is ahead of' if lead >= 0 else 'is behind'} {rival} by {size}, {judgement}"
