"""Array types, and batches cut to a bounded size."""

import functools
from collections.abc import Iterator
from typing import Any

import numpy as np
from numpy.typing import NDArray

Real = NDArray[np.floating[Any]]
Complex = NDArray[np.complexfloating[Any, Any]]
Bool = NDArray[np.bool_]
Objects = NDArray[np.object_]
Rows = slice | NDArray[np.intp]
"""Which members of a batch an operation applies to."""

ALL = slice(None)
CHUNK_ENTRIES = 2**16
GOLDEN_RATIO = (5**0.5 - 1) / 2
"""Its multiples spread evenly round the circle, however many there are."""
# A ufunc takes these faster than Python numbers, which counts in the step of a single env.
ZERO, ONE, TWO = np.array(0.0), np.array(1.0), np.array(2.0)


def chunks(count: int, entries_each: int) -> Iterator[slice]:
    """Cut `count` items into slices whose working arrays stay near the size of a CPU cache."""
    size = max(1, CHUNK_ENTRIES // entries_each)
    return (slice(start, min(start + size, count)) for start in range(0, count, size))


@functools.cache
def ones(size: int, dtype: Any = float) -> Real:
    """Return a shared vector of ones."""
    return np.ones(size, dtype)


@functools.cache
def identity(size: int) -> Real:
    """Return a shared identity matrix, whose rows mark one user each."""
    return np.eye(size)


def total(x: Real) -> Real:
    """Return the sum over a short last axis. A dot product takes a third of the time of `sum`."""
    return x.dot(ones(x.shape[-1])) if x.ndim <= 2 else x @ ones(x.shape[-1])


def _matvec(matrix: Any, vector: Any) -> Any:
    return (matrix @ vector[..., None])[..., 0]


def _vecmat(vector: Any, matrix: Any) -> Any:
    return (vector.conj()[..., None, :] @ matrix)[..., 0, :]


# A x and x^H A over any batch axes. NumPy has them from 2.2 on.
matvec, vecmat = getattr(np, "matvec", _matvec), getattr(np, "vecmat", _vecmat)


def spread_total(x: Real) -> Real:
    """Return `total(x)` in a form that broadcasts against `x`."""
    return total(x) if x.ndim == 1 else total(x)[..., None]


def squared_norm(x: Complex) -> Real:
    """Return |x|^2 over the last axis."""
    return np.vecdot(x, x).real


def unit_modulus(x: Complex) -> Complex:
    """Return x / |x| entry by entry, and 1 where x is 0."""
    size = np.abs(x)
    usable = size > (
        1e-300 if size.itemsize > 4 else 1e-37
    )  # The inverse of anything smaller could overflow.
    if np.count_nonzero(usable) == usable.size:  # Quicker than `all` for a few entries.
        return x * (1 / size)
    return np.where(usable, x / np.where(usable, size, 1), 1)
