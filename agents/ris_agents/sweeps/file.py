"""What a sweep file may say."""

import math
from dataclasses import dataclass, field
from pathlib import Path
from typing import Annotated, Any

from pydantic import Field

from ris_gym.support import limits
from ris_gym.support.errors import InputError
from ris_gym.support.settings import AnyCase, Count, Options, Settings, Whole
from ris_gym.task import OPTIONS

MAX_JOBS = 100_000


@dataclass(frozen=True)
class SweepFile(Settings):
    """What a sweep file may say. docs/sweeps.md explains each setting."""

    methods: tuple[Annotated[str, AnyCase], ...] = ()
    configs: tuple[str, ...] = ()
    policies: tuple[str, ...] = ()
    trainers: tuple[str, ...] = ()
    allow_pickle: bool = False
    seeds: tuple[Annotated[Whole, Field(ge=0, lt=2**32)], ...] = (0, 1, 2)
    count: Annotated[Count, Field(le=limits.MAX_BATCH)] = 100
    steps: Count | None = None
    channels: str | None = None
    axes: str | None = None
    variable: str | None = None
    scenario: Options = field(default_factory=dict)
    grid: dict[str, list[Any]] = field(default_factory=dict)
    train: Options = field(default_factory=dict)

    def __post_init__(self) -> None:
        super().__post_init__()
        names = [*self.methods, *(Path(each).stem for each in self.configs)]
        names += [*self.policies, *self.trainers]
        lists: Options = {
            "methods or configs, or policies or trainers,": names,
            "seeds": self.seeds,
            **self.grid,
        }
        for name, values in lists.items():
            if not values or any(values.count(each) > 1 for each in values):
                raise InputError(f"{name} must list at least one value, and none twice")
        if math.prod(map(len, lists.values())) > MAX_JOBS:
            raise InputError(f"the grid has over {MAX_JOBS:,} jobs; split it into several sweeps")


SETTINGS = (*SweepFile.names(), *OPTIONS)
