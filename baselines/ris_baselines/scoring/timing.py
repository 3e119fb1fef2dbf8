"""The time of one decision."""

import time
from collections.abc import Callable, Sequence

import numpy as np
from threadpoolctl import threadpool_limits

TIMED_DECISIONS = 15


def median_seconds(
    decide: Callable[[np.ndarray], object], cases: Sequence[np.ndarray] | np.ndarray
) -> float:
    """Return the median time of `decide` on single cases, after one call that warms it up.

    It runs on one thread, as AO does. On so little work, more threads only get in the way.
    """
    times = []
    with threadpool_limits(1):
        for index in range(TIMED_DECISIONS + 1):
            case = cases[index % len(cases)][None]
            started = time.perf_counter()
            decide(case)
            times.append(time.perf_counter() - started)
    return float(np.median(times[1:]))
