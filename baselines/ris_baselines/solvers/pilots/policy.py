"""The classical methods as policies: how each probes, and what it makes of the answers."""

from collections.abc import Callable
from functools import cached_property, partial
from typing import Any, NamedTuple

import gymnasium as gym
import numpy as np

from ris_baselines.running import cache
from ris_baselines.solvers.fast import best_beams
from ris_baselines.solvers.pilots.robust_design import robust_design
from ris_baselines.solvers.solver import Request
from ris_baselines.solvers.tactics import Tactics
from ris_gym.channels import probing
from ris_gym.channels.posterior import posteriors, prior_of
from ris_gym.episodes.probes import act_by_step, pilots_of, probes_in
from ris_gym.links.one_beam import ONE_BEAM
from ris_gym.physics import one_beam
from ris_gym.physics.design import Controls
from ris_gym.physics.slot import design_terms
from ris_gym.settings.pilots import expected_scenario
from ris_gym.support.arrays import Bool, Complex, Real
from ris_gym.support.errors import InputError, check_names
from ris_gym.support.seeds import split_seed
from ris_gym.task import Task

PARTICLES = 96


class PilotMethod(NamedTuple):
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
    design = one_beam.complete_design(scenario, H, task.impairments.realise(f))
    return ONE_BEAM.join_action(Controls(f, design.p / scenario.power_w, design.W.mT))


def _robust(task: Task, F: Complex, Y: Complex, margin_db: float) -> Real:
    scale, actions = 10 ** (-margin_db / 20), []
    for posterior in posteriors(prior_of(task.scenario, pilots_of(task)), F, Y):
        particles = posterior.particles(PARTICLES)
        particles = particles._replace(rows=scale * particles.rows, common=scale * particles.common)
        design = robust_design(particles, task.scenario.sinr_threshold, task.impairments)
        actions.append(ONE_BEAM.join_action(Controls(*design)))
    return np.concatenate(actions)


PILOT_METHODS = {
    "adaptive": PilotMethod(
        "Each probe is chosen to split the posterior. The design climbs the expected served rate.",
        _adaptive,
        _robust,
        (0, -0.75, 0.75),
        200,
    ),
    "bayes": PilotMethod(
        "The same design, from fixed probes that were designed beforehand.",
        _designed,
        _robust,
        (0, -0.75, 0.75),
        200,
    ),
    "lmmse": PilotMethod(
        "Random probes, the linear estimate and the fast solver, at its best margin.",
        _random,
        _linear,
        (0, -4, -2, 1, 2, 3, 4, 6, 8, 11, 15),
        500,
    ),
}


class PilotPolicy:
    """The observation holds the whole episode. Without tactics, a method tunes its margin."""

    closed_form = ""

    def __init__(self, task: Task, method: str, request: Request, tactics: Tactics) -> None:
        self.method = "adaptive" if method == "ao" else str(method).lower()
        check_names([self.method], PILOT_METHODS, "method")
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
        method = PILOT_METHODS[self.method]
        serve = partial(method.serve, margin_db=self.margin_db)
        return act_by_step(self.task, obs, method.probe, serve)


def tuned_margin(task: Task, name: str) -> float:
    """Return the margin that serves most on drawn validation channels, beyond their noise."""
    method = PILOT_METHODS[name]
    key = cache.digest(["pilot margin", name, task.key(), method.margins_db, method.episodes])
    if (stored := cache.fetch(key, lambda result: float(result["margin_db"]))) is not None:
        return stored
    envs: Any = gym.make_vec(task.env_id, method.episodes, scenario=task)
    obs, _ = envs.reset(seed=split_seed("validation", 0))
    for _ in range(pilots_of(task).n_pilots):
        obs = envs.step(act_by_step(task, obs, method.probe, method.serve))[0]
    F, Y, _ = probes_in(task, obs)
    served = []
    for margin in method.margins_db:
        terms = design_terms(
            task, envs.channel, task.link.decode_action(task, method.serve(task, F, Y, margin))
        )
        served.append(terms["sum_rate"] * terms["qos_met"])
    leads = np.array(served) - served[0]
    margin = float(
        method.margins_db[(leads.mean(1) - leads.std(1) / method.episodes**0.5).argmax()]
    )
    cache.store(key, {"margin_db": margin})
    return margin
