"""The classical methods as policies: how each probes, and what it makes of the answers."""

from collections.abc import Callable
from functools import cached_property, partial
from typing import Any, NamedTuple

import gymnasium as gym
import numpy as np

from ris_baselines.running import cache
from ris_baselines.solvers.fast import best_beams
from ris_baselines.solvers.pilots.hedging import hedged_design
from ris_baselines.solvers.solver import Request
from ris_baselines.solvers.tactics import Tactics
from ris_gym import spaces
from ris_gym.physics import link, probing
from ris_gym.physics.belief import beliefs, prior_of
from ris_gym.pilots import expected_scenario
from ris_gym.problems.pilot_codec import act_by_step, decode_probes, pilots_of
from ris_gym.support.arrays import Bool, Complex, Real
from ris_gym.support.errors import InputError, check_names
from ris_gym.support.seeds import split_seed
from ris_gym.task import Task

GUESSES = 96


class Method(NamedTuple):
    """One line for reports; the next probe; the data slot's action; and what tuning tries.

    Attributes:
        margins_db: Each plans as if every channel were this much weaker. The first is the usual.
    """

    description: str
    probe: Callable[[Task, Complex, Complex], Complex]
    serve: Callable[..., Real]
    margins_db: tuple[float, ...]
    episodes: int


def _random(task: Task, F: Complex, Y: Complex) -> Complex:
    return probing.random_probes(task.scenario, F.shape[1] + 1)[-1]


def _designed(task: Task, F: Complex, Y: Complex) -> Complex:
    return probing.designed_probes(task.scenario, pilots_of(task).n_pilots)[F.shape[1]]


def _adaptive(task: Task, F: Complex, Y: Complex) -> Complex:
    return probing.adaptive_probe(task.scenario, pilots_of(task), F, Y)


def _linear(task: Task, F: Complex, Y: Complex, margin_db: float) -> Real:
    scenario, prior = task.scenario, prior_of(task.scenario, pilots_of(task))
    ridge = prior.noise / (prior.direct + prior.scattered).mean(-1)
    gram = (F @ F.conj().mT)[:, None] + ridge[:, None, None] * np.eye(F.shape[1])
    G = np.linalg.solve(gram, Y.swapaxes(1, 2)).mT @ F.conj()[:, None]
    H: Any = G * 10 ** (-margin_db / 20) / np.sqrt(scenario.transmit_snr)[:, None, None]
    f = best_beams(scenario, H)
    design = link.complete_design(scenario, H, task.impairments.realise(f))
    return spaces.join_action(f, design.p / scenario.power_w, design.W.mT)


def _hedged(task: Task, F: Complex, Y: Complex, margin_db: float) -> Real:
    scale, actions = 10 ** (-margin_db / 20), []
    for belief in beliefs(prior_of(task.scenario, pilots_of(task)), F, Y):
        guesses = belief.particles(GUESSES)
        guesses = guesses._replace(rows=scale * guesses.rows, common=scale * guesses.common)
        design = hedged_design(guesses, task.scenario.sinr_threshold, task.impairments)
        actions.append(spaces.join_action(*design))
    return np.concatenate(actions)


METHODS = {
    "adaptive": Method(
        "Each probe is chosen to split the posterior. The design climbs the expected served rate.",
        _adaptive,
        _hedged,
        (0, -0.75, 0.75),
        200,
    ),
    "bayes": Method(
        "The same design, from fixed probes that were designed beforehand.",
        _designed,
        _hedged,
        (0, -0.75, 0.75),
        200,
    ),
    "lmmse": Method(
        "Random probes, the linear estimate and the fast solver, at its best margin.",
        _random,
        _linear,
        (0, -4, -2, 1, 2, 3, 4, 6, 8, 11, 15),
        500,
    ),
}


class PilotPlay:
    """The observation holds the whole episode. Without tactics, a method tunes its margin."""

    closed_form = ""

    def __init__(self, task: Task, method: str, request: Request, tactics: Tactics) -> None:
        self.method = "adaptive" if method == "ao" else str(method).lower()
        check_names([self.method], METHODS, "method")
        if tactics != Tactics(gain_margin_db=tactics.gain_margin_db):
            raise InputError("of the tactics, only gain_margin_db applies to pilots")
        self.task, self._given_db = task, tactics.gain_margin_db

    @cached_property
    def margin_db(self) -> float:
        expected = expected_scenario(self.task.scenario, pilots_of(self.task))
        drawn = Task.build(self.task.options() | expected.to_dict())
        return self._given_db or tuned_margin(drawn, self.method)

    def reset(self) -> None:
        """It keeps nothing."""

    def act(self, obs: Real, episode_start: Bool | None) -> Real:
        method = METHODS[self.method]
        serve = partial(method.serve, margin_db=self.margin_db)
        return act_by_step(self.task, obs, method.probe, serve)


def tuned_margin(task: Task, name: str) -> float:
    """Return the margin that serves most on drawn validation channels, beyond their noise."""
    method = METHODS[name]
    key = cache.digest(["pilot margin", name, task.key(), method.margins_db, method.episodes])
    if (stored := cache.fetch(key, lambda result: float(result["margin_db"]))) is not None:
        return stored
    envs: Any = gym.make_vec(task.env_id, method.episodes, scenario=task)
    obs, _ = envs.reset(seed=split_seed("validation", 0))
    for _ in range(pilots_of(task).n_pilots):
        obs = envs.step(act_by_step(task, obs, method.probe, method.serve))[0]
    F, Y, _ = decode_probes(task, obs)
    codec, served = task.problem.codec, []
    for margin in method.margins_db:
        terms = codec.terms(
            task, envs.channel, codec.applied(task, method.serve(task, F, Y, margin))
        )
        served.append(terms["sum_rate"] * terms["qos_met"])
    leads = np.array(served) - served[0]
    margin = float(
        method.margins_db[(leads.mean(1) - leads.std(1) / method.episodes**0.5).argmax()]
    )
    cache.store(key, {"margin_db": margin})
    return margin
