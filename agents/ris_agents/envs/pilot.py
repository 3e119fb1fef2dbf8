"""TransRISPilot-v0. The filter and the probes are fixed, and the data slot's design is learned."""

from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from ris_agents.envs.networks import Networks
from ris_agents.networks import link
from ris_agents.networks.actor import ActionKind
from ris_agents.networks.pilot import Guesses, PilotActor, outlook
from ris_agents.networks.structured import NetworkSettings
from ris_gym import spaces
from ris_gym.impairments import TURNS, turns_for
from ris_gym.origin import marks
from ris_gym.physics.belief import Belief, Particles, beliefs, prior_of
from ris_gym.physics.cascade import Batch
from ris_gym.physics.link import in_snr_units, received
from ris_gym.physics.probing import adaptive_probe
from ris_gym.problems.pilot import PILOT
from ris_gym.problems.pilot_codec import act_by_step, pilots_of
from ris_gym.support.arrays import Complex, Real, vecmat
from ris_gym.support.errors import InputError
from ris_gym.task import Task

ENV_ID = PILOT.env_id
GUESSES, JUDGES = 96, 255
TRAINING_EFFORT = 0.5
"""Of the probes in training, where they would take most of the time."""
TRUTHS_DOUBT = 0.1
"""The true channel keeps this much of a guess's scattering, so that its threshold has a slope."""


class Lesson(NamedTuple):
    """What the network is shown, and what its design is judged on."""

    shown: Guesses
    judges: Guesses


def actor(task: Task, settings: NetworkSettings, action: ActionKind) -> PilotActor:
    if action != "full":
        raise InputError(f"the structured network of {ENV_ID} needs action = 'full'")
    return PilotActor(settings)


def act(network: Any, task: Task, obs: Real) -> Real:
    """Return the actions for a batch of observations."""

    def probe(task: Task, F: Complex, Y: Complex) -> Complex:
        return adaptive_probe(task.scenario, pilots_of(task), F, Y)

    def serve(task: Task, F: Complex, Y: Complex) -> Real:
        parts = beliefs(prior_of(task.scenario, pilots_of(task)), F, Y)
        return np.concatenate([_serve(network, task, each.particles(GUESSES)) for each in parts])

    return act_by_step(task, obs, probe, serve)


def tensors(task: Task, channels: Batch, device: torch.device) -> Lesson:
    """Probe the channels. Drawn ones are judged on the posterior, which is far less noisy."""
    scenario, pilots = task.scenario, pilots_of(task)
    G = in_snr_units(scenario, channels)
    (B, K, N, M), rng = G.shape, np.random.default_rng(marks(G))
    F, Y = np.zeros((B, 0, M), complex), np.zeros((B, 0, K, N), complex)
    for _ in range(pilots.n_pilots):
        f = task.impairments.realise(adaptive_probe(scenario, pilots, F, Y, TRAINING_EFFORT))
        y = (
            received(G, f)
            + rng.standard_normal((B, K, 2 * N)).view(complex) * (pilots.noise / 2) ** 0.5
        )
        F, Y = np.concatenate([F, f[:, None]], 1), np.concatenate([Y, y[:, None]], 1)
    belief = Belief(prior_of(scenario, pilots), F, Y)
    shown = belief.particles(GUESSES)
    w, rows = shown.combined()
    if task.channels is None:
        judges = belief.particles(JUDGES)
        judged = _guesses(judges, judges.heard(w), device)
    else:
        truth = shown._replace(scattered=TRUTHS_DOUBT * shown.scattered)
        judged = _guesses(truth, vecmat(w, G)[:, :, None], device)
    return Lesson(_guesses(shown, rows, device), judged)


def loss(network: Any, task: Task, lesson: Lesson) -> Tensor:
    threshold = task.scenario.sinr_threshold
    f, spare = network(lesson.shown, threshold)
    value = outlook(lesson.judges, link.realise(task.impairments, f), spare, threshold).value
    return -(value.amax(-1) + 0.1 * value.mean(-1)).mean()


def _guesses(particles: Particles, rows: Complex, device: torch.device) -> Guesses:
    parts = rows.astype(np.complex64), particles.scattered.astype(np.float32)
    return Guesses(
        *(
            torch.from_numpy(each).to(device)
            for each in (*parts, particles.measured.astype(np.complex64))
        )
    )


def _serve(network: Any, task: Task, particles: Particles) -> Real:
    (w, rows), threshold = particles.combined(), task.scenario.sinr_threshold
    guesses = _guesses(particles, rows, next(network.parameters()).device)
    with torch.inference_mode():
        f, spare = network(guesses, threshold)
        if not task.impairments.ideal_hardware:
            turns = torch.from_numpy(turns_for(task.impairments)).to(f)
            f = (f[:, :, None] * turns[:, None]).flatten(1, 2)
            spare = spare.repeat_interleave(TURNS, -1)
        best = outlook(guesses, link.realise(task.impairments, f), spare, threshold).value.argmax(
            -1
        )
    each, floor = np.arange(len(w)), threshold / (1 + threshold)
    played = best.cpu().numpy()
    shares = floor + (1 - w.shape[1] * floor) * spare.cpu().numpy()[each, :, played].astype(float)
    return spaces.join_action(f.cpu().numpy()[each, played].astype(complex), shares, w)


NETWORKS = Networks(
    actor,
    lambda task: (task.problem.observation_size(task),),
    {"full": "probes, posterior, W"},
    tensors,
    step=None,
    loss=loss,
    descends=lambda task, action: True,
    act=act,
)
