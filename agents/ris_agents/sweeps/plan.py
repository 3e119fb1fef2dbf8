"""From a sweep file to its jobs. Every job is checked before any runs."""

import dataclasses
import itertools
import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from typing import Annotated, Any

from pydantic import Field

from ris_agents.config import TrainConfig, load_config
from ris_agents.runs import channels_digest
from ris_agents.training.validation import split_channels
from ris_baselines.contests import contest_of
from ris_baselines.running.cache import digest
from ris_gym.files.batch import as_batch
from ris_gym.files.settings import read_settings
from ris_gym.support import limits
from ris_gym.support.errors import InputError, check_names, naming
from ris_gym.support.settings import AnyCase, Count, Options, Settings, Whole
from ris_gym.task import OPTIONS, Task

MAX_JOBS = 100_000


@dataclass(frozen=True)
class SweepFile(Settings):
    """What a sweep file may say. docs/sweeps.md explains each setting."""

    methods: tuple[Annotated[str, AnyCase], ...] = ()
    configs: tuple[str, ...] = ()
    seeds: tuple[Annotated[Whole, Field(ge=0, lt=2**32)], ...] = (0, 1, 2)
    count: Annotated[Count, Field(le=limits.MAX_BATCH)] = 100
    channels: str | None = None
    axes: str | None = None
    variable: str | None = None
    scenario: Options = field(default_factory=dict)
    grid: dict[str, list[Any]] = field(default_factory=dict)
    train: Options = field(default_factory=dict)

    def __post_init__(self) -> None:
        super().__post_init__()
        names = [*self.methods, *(Path(each).stem for each in self.configs)]
        lists: Options = {"methods or configs": names, "seeds": self.seeds, **self.grid}
        for name, values in lists.items():
            if not values or any(values.count(each) > 1 for each in values):
                raise InputError(f"{name} must list at least one value, and none twice")
        if math.prod(map(len, lists.values())) > MAX_JOBS:
            raise InputError(f"the grid has over {MAX_JOBS:,} jobs; split it into several sweeps")


SETTINGS = (*SweepFile.names(), *OPTIONS)


@dataclass(frozen=True, eq=False)
class SweepJob:
    """One method or config, at one point of the grid, with one seed.

    Attributes:
        point: The values of the grid's settings.
        config: None for a method.
        held_out: Score on the test part of the task's channels, since some job trains on the rest.
    """

    point: Options
    name: str
    seed: int
    count: int
    task: Task
    config: TrainConfig | None
    held_out: bool
    channels_digest: str | None

    @cached_property
    def key(self) -> str:
        """Names the job's result. It changes with everything that the result depends on."""
        config = self.config and self.config.key()
        data = [self.count, self.channels_digest, self.held_out]
        return digest([self.name, self.seed, self.task.key(), config, data])[:16]


def plan_jobs(path: Path, changes: Mapping[str, Any]) -> tuple[SweepFile, list[SweepJob]]:
    """Return a sweep file, with `changes` to its settings or its scenario, and its jobs."""
    values = read_settings(path) | dict(changes)
    with naming(path):
        check_names(values, SETTINGS)
        fixed = {key: values.pop(key) for key in list(values) if key in OPTIONS}
        sweep = SweepFile(**values)
        sweep = dataclasses.replace(sweep, scenario=sweep.scenario | fixed)
        configs = {Path(each).stem: _config(path, each, sweep) for each in sweep.configs}
        H = None
        if sweep.channels is not None:
            H = as_batch(path.parent / sweep.channels, sweep.axes, sweep.variable)
        held_out, fingerprint = H is not None and bool(configs), channels_digest(H)
        if held_out and H is not None:
            split_channels(H)
        jobs = []
        for combination in itertools.product(*sweep.grid.values()):
            point = dict(zip(sweep.grid, combination, strict=True))
            task = Task.build(sweep.scenario | point, channels=H)
            check_names(sweep.methods, contest_of(task).baselines, "method")
            for name, seed in itertools.product([*sweep.methods, *configs], sweep.seeds):
                config = configs.get(name)
                if config is not None:
                    _check_agrees(name, config, task)
                    config = config.replace(seed=seed, scenario=task.options())
                job = SweepJob(point, name, seed, sweep.count, task, config, held_out, fingerprint)
                jobs.append(job)
    return sweep, jobs


def _config(path: Path, name: str, sweep: SweepFile) -> TrainConfig:
    beside = path.parent / name
    config = load_config(beside if beside.suffix else name).overridden(sweep.train)
    if config.channels is not None:
        raise InputError(f"{name} names its own channels; name them in the sweep file instead")
    return config


def _check_agrees(name: str, config: TrainConfig, task: Task) -> None:
    """Refuse a config whose own scenario the sweep would silently drop."""
    for key in config.scenario:
        if config.task().options()[key] != task.options().get(key):
            raise InputError(
                f"{name} sets {key} = {config.scenario[key]!r}, but the sweep decides the "
                "scenario; set it under the sweep's [scenario], or drop it from the config"
            )
