"""Tuning the index on validation episodes: the best of some plain starts, and then a climb."""

import warnings
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import gymnasium as gym
import numpy as np

from ris_baselines.running import cache
from ris_baselines.running.jobs import Compute, run_all
from ris_baselines.running.progress import progress_bar
from ris_baselines.solvers.schedulers.index import Index, mean_terms, terms_of
from ris_baselines.solvers.schedulers.rules import rules_for
from ris_baselines.solvers.schedulers.scheduler import Scheduler
from ris_gym.support.arrays import Real
from ris_gym.support.errors import InputWarning
from ris_gym.support.seeds import split_seed
from ris_gym.task import Task

Method = Index | str
START_EPISODES, CHECK_EPISODES = 24, 96
PAIRS, JOBS = 32, 2
"""Each job of a generation plays this many episodes twice, with opposite changes of the index."""
GENERATIONS, MOST_ROUNDS, PATIENCE = 8, 6, 2
"""Generations in a round, after which the index is checked; the rounds that may gain nothing."""
SPREAD, STEP = 0.08, 0.2
"""Of the changes that are tried and of those that are made, in the logarithm of a weight."""
CAPS = 0.2, 0.35, 0.5, 0.6, 0.75
"""The limits on the rates that are tried first, as shares of a usual rate alone."""
MOST_SLOTS, MOST_ENTRIES_AT_ONCE = 200, 2**21


def tuned_index(task: Task, slots: int | None = None, compute: Compute | None = None) -> Method:
    """Return the index that scores most on validation episodes, or a rule that it has not beaten.

    The result is cached, unless the task has a `channel_model`, whose content no key can follow.

    Args:
        slots: Of an episode, in place of the env's usual length.
        compute: Of it, only the local workers and the progress count. By default, this process.
    """
    slots = min(slots or task.preset.slots, MOST_SLOTS)
    effort = START_EPISODES, CHECK_EPISODES, PAIRS, GENERATIONS, MOST_ROUNDS
    key = cache.digest(["tuned index", task.key(), slots, effort], task.channels)
    if task.channel_model is None and (stored := cache.fetch(key, _from_json)) is not None:
        return stored
    compute = compute or Compute(1)
    local = Compute(1 if compute.scheduler or task.channel_model else compute.workers)
    with progress_bar("tuning the index", MOST_ROUNDS + 1, compute.progress) as update:
        best = _Tuning(task, slots, local).best(update)
    if task.channel_model is None:
        cache.store(key, as_json(best))
    return best


def as_json(method: Method) -> dict[str, Any]:
    if isinstance(method, str):
        return {"rule": method}
    return {name: np.asarray(value).tolist() for name, value in method._asdict().items()}


def _from_json(stored: dict[str, Any]) -> Method:
    if "rule" in stored:
        return str(stored["rule"])
    vector, centre = (np.array(stored[name], float) for name in ("vector", "centre"))
    return Index(vector, centre, bool(stored["capped"]))


def _scores(task: Task, method: Method, seeds: Sequence[int], slots: int) -> Real:
    """Return the score of each seed's episode. An index may have a row for each of them."""
    size, scores = max(1, MOST_ENTRIES_AT_ONCE // task.scenario.channel_size), []
    for start in range(0, len(seeds), size):
        rows, own = slice(start, start + size), method
        if isinstance(method, Index) and method.vector.ndim > 1:
            own = method._replace(vector=method.vector[rows])
        scores.append(_play(task, Scheduler(task, own), seeds[rows], slots))
    return np.concatenate(scores)


def _play(
    task: Task,
    scheduler: Scheduler,
    seeds: Sequence[int],
    slots: int,
    after_slot: Callable[[], None] = lambda: None,
) -> Real:
    with warnings.catch_warnings(action="ignore", category=InputWarning):  # It has been given.
        envs = gym.make_vec(task.env_id, len(seeds), scenario=task, max_episode_steps=slots)
    obs, info = envs.reset(seed=list(seeds))  # type: ignore[arg-type]
    for _ in range(slots):
        obs, *_, info = envs.step(scheduler.act(obs))
        after_slot()
    return info["score"]


class _Tuning:
    def __init__(self, task: Task, slots: int, compute: Compute) -> None:
        self.task, self.slots, self.compute = task, slots, compute
        self.rng, self.drawn = np.random.default_rng(0), 0
        self.start_seeds, self.check_seeds = map(self._seeds, (START_EPISODES, CHECK_EPISODES))

    def best(self, update: Callable[..., None]) -> Method:
        rule = self._best_of(list(rules_for(self.task)), self.start_seeds)
        blank, scales, typical_rate = self._survey(rule)
        index = self._start(blank, typical_rate)
        best, top = self._best_with_score([rule, index], self.check_seeds)
        idle_rounds = 0
        for done in range(1, MOST_ROUNDS + 1):
            update(done, note=f"validation score {top:.4g}")
            index, mean = self._round(index, scales, STEP / np.sqrt(done))
            _, score = self._best_with_score([mean], self.check_seeds)
            best, top, idle_rounds = (
                (mean, score, 0) if score > top else (best, top, idle_rounds + 1)
            )
            if idle_rounds == PATIENCE:
                break
        update(MOST_ROUNDS + 1, note=f"validation score {top:.4g}")
        return best

    def _survey(self, rule: Method) -> tuple[Index, Real, float]:
        """Return the index of equal weights, a like change of each coefficient, and a usual rate.

        A coefficient that cannot matter in this task gets a change of 0.
        """
        scheduler, seen = Scheduler(self.task, rule), []
        _play(
            self.task,
            scheduler,
            self.start_seeds[:8],
            self.slots,
            lambda: seen.append(scheduler.situation),
        )
        means = [mean_terms(now, terms_of(now)) for now in seen]
        apart = [
            (terms_of(now) - mean[:, None])[now.weights > 0]
            for now, mean in zip(seen, means, strict=True)
        ]
        overall = np.concatenate(means)
        among_users = np.concatenate([*apart, 0 * overall[:1]]).std(0)
        episode = self.task.episode
        spends = episode.dynamics.saves_power
        scales = np.r_[
            _inverse(among_users),
            spends * _inverse(overall.std(0)) / 2,
            spends,
            2 * (not episode.csi.exact),
            not (episode.dynamics.traffic and episode.csi.exact),  # A backlog is known exactly.
        ]
        blank = Index(np.zeros(len(scales)), overall.mean(0))
        return blank, scales, float(np.median([now.alone for now in seen]))

    def _start(self, blank: Index, typical_rate: float) -> Index:
        """Return the best index that is a plain rule, with the best of a few constants."""
        episode, starts = (
            self.task.episode,
            [blank, blank.changed(recent=-1), blank.changed(idle=3)],
        )
        starts += [blank.changed(weight=1), blank.changed(weight=4)]
        if episode.dynamics.traffic:
            starts += [blank.changed(log_age=1, recent=-1), blank.changed(left=-0.3, hopeless=-2)]
        index = self._best_of(starts, self.start_seeds)
        caps = [1.005, 1.5] if episode.dynamics.traffic else [typical_rate * x for x in CAPS]
        choices = [[{"useful": np.log(cap + 1e-9)} for cap in caps]]
        if episode.dynamics.saves_power:
            choices.insert(0, [{"spent": -level} for level in (0.7, 1.5, 2.5, 4, 6)])
        if not episode.csi.exact:
            choices.append([{"trust": -level} for level in (1, 2.5, 5)])
        for changes in choices:
            capped = index.capped or "useful" in changes[0]
            rivals = [index.changed(**each)._replace(capped=capped) for each in changes]
            index = self._best_of([index, *rivals], self.start_seeds)
        return index

    def _round(self, index: Index, scales: Real, step: float) -> tuple[Index, Index]:
        """Climb by evolution strategies, on new episodes. Return the end, and a late mean."""
        path = []
        for _ in range(GENERATIONS):
            changes = self.rng.standard_normal((JOBS, PAIRS, len(scales)))
            jobs = []
            for change in SPREAD * scales * changes:
                pairs = index._replace(vector=index.vector + np.r_[change, -change])
                jobs.append(partial(_scores, self.task, pairs, 2 * self._seeds(PAIRS), self.slots))
            gains = np.array([each[:PAIRS] - each[PAIRS:] for each in self._run(jobs)])
            # One wild episode must not decide the direction.
            gains = np.tanh(gains / (2 * np.abs(gains).mean() + 1e-300))
            direction = 2 * (gains[..., None] * changes).mean((0, 1))
            vector = index.vector + step * scales * direction
            index = index._replace(vector=vector)
            path.append(vector)
        return index, index._replace(vector=np.mean(path[len(path) // 2 :], 0))

    def _best_of(self, methods: Sequence[Any], seeds: list[int]) -> Any:
        return self._best_with_score(methods, seeds)[0]

    def _best_with_score(self, methods: Sequence[Method], seeds: list[int]) -> tuple[Method, float]:
        parts = [seeds] if len(methods) > 1 else [seeds[job::JOBS] for job in range(JOBS)]
        jobs = [partial(_scores, self.task, x, part, self.slots) for x in methods for part in parts]
        means = np.concatenate(self._run(jobs)).reshape(len(methods), -1).mean(1)
        return methods[int(means.argmax())], float(means.max())

    def _seeds(self, count: int) -> list[int]:
        self.drawn += 1
        return [split_seed("validation", 1, self.drawn) + each for each in range(count)]

    def _run(self, jobs: Sequence[Callable[[], Real]]) -> list[Real]:
        if self.compute.workers == 1:
            return [job() for job in jobs]
        results = dict(run_all(jobs, self.compute, "tuning", [1] * len(jobs)))
        return [results[index] for index in range(len(jobs))]


def _inverse(spreads: Real) -> Real:
    return np.where(spreads > 1e-6, 1 / np.maximum(spreads, 1e-6), 0)
