"""The rules by which policies are compared in an env."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from functools import partial
from typing import Literal

from ris_baselines.running import cache
from ris_baselines.running.jobs import run_all
from ris_baselines.scoring.samples import Samples, Unit
from ris_baselines.scoring.score import Score
from ris_baselines.solvers.solver import Request
from ris_gym.support.arrays import Real

BOUND = "bound"
SLOTS_WORTH_A_JOB = 50
Metric = Literal["served_rate", "reward"]


@dataclass(frozen=True)
class Baseline:
    """A built-in contestant.

    Attributes:
        description: One line for reports.
        score: Plays the samples.
        shown: In which evaluations. A sweep can ask for any baseline.
    """

    description: str
    score: Callable[[Samples, Request], Score]
    shown: Literal["always", "with schemes", "never"] = "always"


@dataclass(frozen=True)
class Contest:
    """An env's baselines, and how a policy is measured against them.

    Attributes:
        unit: What one sample is.
        count: How many samples an evaluation takes by default.
        reference: The baseline that every policy is paired with.
        ceiling: The baseline that none should pass, or `BOUND`.
        titles: The words for those two in a table.
        bound: Gives a proven upper bound for each sample, if there is one.
        yardstick: A stronger baseline than the reference, to which ratios are shown too.
        over_episodes: The contest for whole episodes, if samples are otherwise channels.
    """

    unit: Unit
    count: int
    metric: Metric
    baselines: Mapping[str, Baseline]
    reference: str
    ceiling: str
    titles: Mapping[str, str] = field(default_factory=dict)
    bound: Callable[[Samples], Real] | None = None
    bound_description: str = "A proven upper bound, which no design can pass."
    yardstick: str | None = None
    over_episodes: "Contest | None" = None

    def title(self, name: str) -> str:
        return self.titles.get(name, name)

    def lineup(self, schemes: bool) -> list[str]:
        """Return the baselines of an evaluation."""
        wanted = ("always", "with schemes") if schemes else ("always",)
        return [name for name, baseline in self.baselines.items() if baseline.shown in wanted]

    def play_baselines(self, samples: Samples, request: Request, schemes: bool) -> dict[str, Score]:
        """Score the lineup. Over long episodes each is a job, unless it needs a user's code."""
        names = self.lineup(schemes)
        plays = [partial(self.baselines[name].score, samples, request) for name in names]
        own_code = samples.metrics or samples.task.channel_model
        if own_code or samples.slots < SLOTS_WORTH_A_JOB or request.compute.scheduler:
            return {name: play() for name, play in zip(names, plays, strict=True)}
        jobs = [partial(cache.with_folder, cache.cache_folder(), play) for play in plays]
        scores = dict(run_all(jobs, request.compute, "baselines", [1] * len(jobs)))
        return {name: scores[index] for index, name in enumerate(names)}
