"""The classical methods as policies: how each probes, and what it makes of the answers."""

from collections.abc import Callable, Iterator
from functools import cached_property, partial
from typing import Any, NamedTuple

import gymnasium as gym
import numpy as np

from ris_baselines.running import cache
from ris_baselines.solvers.ascent.starts import Given
from ris_baselines.solvers.fast import best_beams
from ris_baselines.solvers.general.solver import best_controls
from ris_baselines.solvers.pilots.any_objective import best_in_expectation
from ris_baselines.solvers.pilots.robust_design import robust_design
from ris_baselines.solvers.solver import Request
from ris_baselines.solvers.tactics import Tactics
from ris_gym.channels import probing
from ris_gym.channels.posterior import ChannelPosterior, Particles, posteriors, prior_of
from ris_gym.functions import probing_of
from ris_gym.physics import one_beam
from ris_gym.physics.design import Controls
from ris_gym.settings.pilots import expected_scenario
from ris_gym.support.arrays import Bool, Complex, Real
from ris_gym.support.errors import check_names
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

    def act(self, task: Task, obs: Real, margin_db: float) -> Real:
        serve = partial(self.serve, task, margin_db=margin_db)
        return probing_of(task).act_by_step(obs, partial(self.probe, task), serve)


def _random(task: Task, F: Complex, Y: Complex) -> Complex:
    return probing.random_probes(task.scenario, F.shape[1] + 1)[-1]


def _designed(task: Task, F: Complex, Y: Complex) -> Complex:
    return probing.designed_probes(task.scenario, probing_of(task).pilots.n_pilots)[F.shape[1]]


def _adaptive(task: Task, F: Complex, Y: Complex) -> Complex:
    return probing.adaptive_probe(task.scenario, probing_of(task).pilots, F, Y)


def _linear(task: Task, F: Complex, Y: Complex, margin_db: float) -> Real:
    scenario, prior = task.scenario, prior_of(task.scenario, probing_of(task).pilots)
    ridge = prior.noise / (prior.direct + prior.scattered).mean(-1)
    gram = (F @ F.conj().mT)[:, None] + ridge[:, None, None] * np.eye(F.shape[1])
    G = np.linalg.solve(gram, Y.swapaxes(1, 2)).mT @ F.conj()[:, None]
    H: Any = G * 10 ** (-margin_db / 20) / np.sqrt(scenario.transmit_snr)[:, None, None]
    f = best_beams(scenario, H)
    design = one_beam.complete_design(scenario, H, task.impairments.realise(f))
    return task.link.join_action(Controls(f, design.p / scenario.power_w, design.W.mT))


def _robust(task: Task, F: Complex, Y: Complex, margin_db: float) -> Real:
    threshold = _linear_threshold(task)
    each = _particles(task, F, Y, margin_db)
    designs = (robust_design(particles, threshold, task.impairments) for _, particles in each)
    return np.concatenate([task.link.join_action(Controls(*design)) for design in designs])


def _general(task: Task, F: Complex, Y: Complex, margin_db: float) -> Real:
    """The beams are robust designs for two thresholds, and an optimum for the posterior mean."""
    scenario, hardware, actions = task.scenario, task.impairments, []
    # A robust design for the second, high threshold favours the weakest user.
    thresholds = _linear_threshold(task), 1 / scenario.n_users
    for posterior, particles in _particles(task, F, Y, margin_db):
        beams = [robust_design(particles, threshold, hardware)[0] for threshold in thresholds]
        mean = posterior.mean() / np.sqrt(scenario.transmit_snr)[:, None, None]
        beams.append(
            hardware.request_for(best_controls(task, mean, 0, Given(beams[0], inertia=0)).f)
        )
        best = best_in_expectation(task, particles, np.stack(beams, 1))
        actions.append(task.link.join_action(best))
    return np.concatenate(actions)


def _random_phase(task: Task, F: Complex, Y: Complex, margin_db: float) -> Real:
    beam = probing.random_probes(task.scenario, 1)
    each = (particles for _, particles in _particles(task, F, Y, margin_db))
    best = (best_in_expectation(task, x, np.tile(beam, (len(x.rows), 1, 1))) for x in each)
    return np.concatenate(list(map(task.link.join_action, best)))


def _particles(
    task: Task, F: Complex, Y: Complex, margin_db: float
) -> Iterator[tuple[ChannelPosterior, Particles]]:
    scale = 10 ** (-margin_db / 20)
    for posterior in posteriors(prior_of(task.scenario, probing_of(task).pilots), F, Y):
        x = posterior.particles(PARTICLES)
        yield posterior, x._replace(rows=scale * x.rows, common=scale * x.common)


def _linear_threshold(task: Task) -> float:
    """Return the threshold, or a high one that linear access can meet, where only NOMA can."""
    threshold, others = task.scenario.sinr_threshold, task.scenario.n_users - 1
    return threshold if threshold * others < 1 else 0.8 / others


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
    "general": PilotMethod(
        "Adaptive probes; then, of several beams and powers, those with the best expected score.",
        _adaptive,
        _general,
        (0, -0.75, 0.75),
        200,
    ),
    "random_phase": PilotMethod(
        "One random RIS setting for every probe and the data, with the powers of general.",
        lambda task, F, Y: probing.random_probes(task.scenario, 1)[0],
        _random_phase,
        (0, -0.75, 0.75),
        200,
    ),
}


def pilot_lineup(task: Task) -> tuple[str, ...]:
    """Return the methods that a report compares, with the reference first."""
    if task.linear_sum_rate:
        return "adaptive", "bayes", "lmmse"
    return "general", "adaptive", "random_phase"


class PilotPolicy:
    """The observation holds the whole episode. Without tactics, a method tunes its margin."""

    closed_form = ""

    def __init__(self, task: Task, method: str, request: Request, tactics: Tactics) -> None:
        self.method = pilot_lineup(task)[0] if method == "ao" else str(method).lower()
        check_names([self.method], PILOT_METHODS, "method")
        tactics.allow_only("a method with pilots", "gain_margin_db")
        self.task, self._given_db = task, tactics.gain_margin_db

    @cached_property
    def margin_db(self) -> float:
        expected = expected_scenario(self.task.scenario, probing_of(self.task).pilots)
        drawn = Task.build(self.task.options() | expected.to_dict())
        return self._given_db or tuned_margin(drawn, self.method)

    def reset(self) -> None:
        """It keeps nothing."""

    def act(self, obs: Real, episode_start: Bool | None) -> Real:
        method = PILOT_METHODS[self.method]
        return method.act(self.task, obs, self.margin_db)


def tuned_margin(task: Task, name: str) -> float:
    """Return the margin that scores most on drawn validation channels, beyond their noise."""
    method = PILOT_METHODS[name]
    key = cache.digest(["pilot margin", name, task.key(), method.margins_db, method.episodes])
    if (stored := cache.fetch(key, lambda result: float(result["margin_db"]))) is not None:
        return stored
    envs: Any = gym.make_vec(task.env_id, method.episodes, scenario=task)
    obs, _ = envs.reset(seed=split_seed("validation", 0))
    for _ in range(probing_of(task).pilots.n_pilots):
        obs = envs.step(method.act(task, obs, 0))[0]
    F, Y, _ = probing_of(task).read(obs)
    served = []
    for margin in method.margins_db:
        terms = task.link.design_terms(
            envs.channel, task.link.decode_action(method.serve(task, F, Y, margin))
        )
        served.append(terms["score"])
    leads = np.array(served) - served[0]
    margin = float(
        method.margins_db[(leads.mean(1) - leads.std(1) / method.episodes**0.5).argmax()]
    )
    cache.store(key, {"margin_db": margin})
    return margin
