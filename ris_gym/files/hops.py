"""Channels whose hops are stored apart, each as its own variable with its own axes."""

import re

from ris_gym.files.layout import arrange, letters_of
from ris_gym.physics.cascade import Batch, Cascade
from ris_gym.support.arrays import Complex
from ris_gym.support.errors import InputError, naming

PART = re.compile(r"(?:^|[\s;,]+)([HTD])\s*=\s*", re.IGNORECASE)
LETTERS = {"H": "BKNM", "T": "BML", "D": "BKNL"}
FEEDS_AS = {"H": "L", "T": "N", "D": "M"}
"""The axis of a channel that stands in for L while a part is arranged."""


def by_part(text: str | None) -> dict[str, str]:
    """Return what "H=Hr T=G D=Hd" says of each part; nothing for any other text."""
    before, *pairs = PART.split(str(text or "").strip())
    return {} if before else dict(zip(map(str.upper, pairs[::2]), pairs[1::2], strict=True))


def channel_letters(part: str, axes: str | None) -> str:
    """Return a part's axes in the letters of a channel."""
    letters = letters_of(axes or "")
    if not letters or set(letters) - set(f"{LETTERS[part]}C1"):
        raise InputError(
            f"give the axes of {part} in the letters {LETTERS[part]}, with L for the feeds, "
            "as in axes='H=KMB T=MLB D=KLB'"
        )
    return letters.replace("L", FEEDS_AS[part])


def assembled(parts: dict[str, Complex]) -> Cascade:
    """Return the cascade of parts that were arranged as channels. A single draw holds for all."""
    if "H" not in parts:
        raise InputError("name the hop from the surface to the users too, as H=...")
    H, T, D = parts["H"], parts.get("T"), parts.get("D")
    if T is not None:
        T = T[0, 0].T if len(T) == 1 else T[:, 0].mT
    if D is not None and len(D) == 1:
        D = D.repeat(len(H), 0)
    return Cascade(H, T, D)


def checked_cascade(cascade: Cascade) -> Batch:
    """Return a cascade as a finite batch, or just H if it has no other part."""
    batch = cascade[None] if cascade.ndim == 3 else cascade
    for name, part in batch.parts().items():
        with naming(name):
            arrange(part if part.ndim == 4 else part.reshape(-1, 1, *part.shape[-2:]).mT, None)
    return batch if len(batch.parts()) > 1 else batch.H
