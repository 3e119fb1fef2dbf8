"""95% confidence intervals of a mean. A single value has none."""

import numpy as np

from ris_gym.support.arrays import Real

Interval = tuple[float, float] | tuple[None, None]
RESAMPLES = 4000
LEVEL = 0.95


def bootstrap_interval(values: Real) -> Interval:
    """Return the percentile bootstrap interval. The same values always give the same one."""
    if len(values) < 2:
        return None, None
    from scipy import stats  # It is slow to load.

    low, high = stats.bootstrap(
        (values,),
        np.mean,
        n_resamples=RESAMPLES,
        batch=max(1, 2**22 // len(values)),
        confidence_level=LEVEL,
        method="percentile",
        rng=0,
    ).confidence_interval
    return float(low), float(high)


def student_interval(values: Real) -> Interval:
    """Return Student's t interval. For a few seeds a bootstrap would be too narrow."""
    if len(values) < 2:
        return None, None
    from scipy import stats

    half = (
        stats.t.ppf((1 + LEVEL) / 2, len(values) - 1) * np.std(values, ddof=1) / len(values) ** 0.5
    )
    return float(np.mean(values) - half), float(np.mean(values) + half)
