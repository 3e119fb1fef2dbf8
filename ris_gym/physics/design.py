"""What the transmitter and the users choose for a slot."""

from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from ris_gym.support.arrays import Array, Complex, Real, squared_norm


@dataclass(frozen=True, eq=False)
class Design:
    """What the transmitter and the users choose for a slot, with one feed.

    Attributes:
        f: [..., M], the RIS coefficients, |f_m| <= 1.
        p: [..., K], the users' powers in watts, sum(p) <= Pt.
        W: [..., N, K], one unit-norm combiner per column.
        applied: f is what the hardware applies, and not what it is asked for.
    """

    f: Complex
    p: Real
    W: Complex
    applied: bool = field(default=False, kw_only=True, repr=False)

    def __post_init__(self) -> None:
        for name, dtype in (("f", complex), ("p", float), ("W", complex)):
            object.__setattr__(self, name, np.asarray(getattr(self, name), dtype))

    def __getitem__(self, rows: int | slice | np.ndarray) -> "Design":
        """Return some members of a batch of designs."""
        return Design(self.f[rows], self.p[rows], self.W[rows], applied=self.applied)


@dataclass(frozen=True, eq=False)
class PrecodedDesign:
    """What the transmitter and the users choose for a slot, with several feeds.

    Attributes:
        f: [..., M], the RIS coefficients, |f_m| <= 1.
        V: [..., L, K], one column for each user's stream, in sqrt(W); sum |V|^2 <= Pt.
        W: [..., N, K], one unit-norm combiner per column.
        applied: f is what the hardware applies, and not what it is asked for.
    """

    f: Complex
    V: Complex
    W: Complex
    applied: bool = field(default=False, kw_only=True, repr=False)

    def __post_init__(self) -> None:
        for name in ("f", "V", "W"):
            object.__setattr__(self, name, np.asarray(getattr(self, name), complex))

    @property
    def p(self) -> Real:
        """[..., K], the streams' powers in watts."""
        return squared_norm(self.V.mT)

    def __getitem__(self, rows: int | slice | np.ndarray) -> "PrecodedDesign":
        """Return some members of a batch of designs."""
        return PrecodedDesign(self.f[rows], self.V[rows], self.W[rows], applied=self.applied)


class Controls(NamedTuple):
    """A design or an action as a slot takes it, with a power budget of 1.

    Attributes:
        f: [..., M], what the hardware is asked for.
        streams: The power shares [..., K] with one feed, and the precoder [..., L, K] with several.
        w: [..., K, N], the combiners as rows, at any scale.
    """

    f: Array
    streams: Array
    w: Array
