"""The time of one decision, by a measure that other work on the machine barely moves."""

import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager

import numpy as np
from threadpoolctl import threadpool_limits

TIMED_DECISIONS = 15
BLOCKS = 3
LONGEST_BLOCK_SECONDS = 0.2
BLOCK_SECONDS = max(0.01, 4 * time.get_clock_info("thread_time").resolution)
if sys.platform == "win32":
    BLOCK_SECONDS = 0.1  # Its processor clock ticks every 16 ms, whatever it claims.


def seconds_each(decide: Callable[[], object]) -> float:
    """Return the processor time of one call, on one thread, as the median of a few blocks.

    A call that mostly waits, for a GPU or other threads, gets its shortest time on the clock.
    """
    with _one_thread():
        decide()
        blocks = np.array([_block(decide, TIMED_DECISIONS // BLOCKS) for _ in range(BLOCKS)])
    processor, shortest = float(np.median(blocks[:, 0])), float(blocks[:, 1].min())
    if shortest > 2 * processor and shortest > 2 * processor * _slowdown(shortest):
        return shortest
    return processor


def _block(decide: Callable[[], object], least: int) -> tuple[float, float]:
    """Return the mean processor time of some calls, and their shortest time on the clock."""
    started, times = time.thread_time(), list[float]()
    while sum(times) < (LONGEST_BLOCK_SECONDS if len(times) < least else BLOCK_SECONDS):
        before = time.perf_counter()
        decide()
        times.append(time.perf_counter() - before)
    return (time.thread_time() - started) / len(times), min(times)


def _slowdown(seconds: float) -> float:
    """Return how many times longer pure computing takes on the clock than on the processor."""
    clock, processor = time.perf_counter(), time.thread_time()
    while time.perf_counter() < clock + min(1, 10 * seconds + 0.1):
        pass
    return (time.perf_counter() - clock) / max(time.thread_time() - processor, 1e-6)


@contextmanager
def _one_thread() -> Iterator[None]:
    """On so little work more threads only get in the way, most of all on a busy machine."""
    torch = sys.modules.get("torch")
    before = torch.get_num_threads() if torch else 1
    try:
        with threadpool_limits(1):
            if torch:
                torch.set_num_threads(1)
            yield
    finally:
        if torch:
            torch.set_num_threads(before)
