"""TransRISPilot-v0. The filter and the probes are fixed, and the data slot's design is learned."""

from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from ris_agents.envs.networks import Networks
from ris_agents.networks import ops
from ris_agents.networks.actor import ActionKind
from ris_agents.networks.pilot import CombinedParticles, PilotActor, expected_rate
from ris_agents.networks.structured import NetworkSettings
from ris_gym.channels.cascade import Batch, in_snr_units
from ris_gym.channels.fingerprints import fingerprints
from ris_gym.channels.posterior import ChannelPosterior, Particles, posteriors, prior_of
from ris_gym.channels.probing import adaptive_probe
from ris_gym.functions import probing_of
from ris_gym.physics.design import Controls
from ris_gym.physics.one_beam import received
from ris_gym.settings.impairments import TURNS, turns_for
from ris_gym.support.arrays import Complex, Real, vecmat
from ris_gym.support.errors import InputError
from ris_gym.task import Task

PARTICLES, JUDGES = 96, 255
TRAINING_EFFORT = 0.5
"""Of the probes in training, where they would take most of the time."""
TRUTHS_DOUBT = 0.1
"""The true channel keeps this much of a guess's scattering, so that its threshold has a slope."""


class TrainingBatch(NamedTuple):
    """What the network is shown, and what its design is judged on."""

    shown: CombinedParticles
    judges: CombinedParticles


def actor(task: Task, settings: NetworkSettings, action: ActionKind) -> PilotActor:
    if action != "full":
        raise InputError(f"the structured network of {task.env_id} needs action = 'full'")
    return PilotActor(settings)


def act(network: Any, task: Task, obs: Real) -> Real:
    """Return the actions for a batch of observations."""

    def probe(F: Complex, Y: Complex) -> Complex:
        return adaptive_probe(task.scenario, probing_of(task).pilots, F, Y)

    def serve(F: Complex, Y: Complex) -> Real:
        parts = posteriors(prior_of(task.scenario, probing_of(task).pilots), F, Y)
        return np.concatenate([_serve(network, task, each.particles(PARTICLES)) for each in parts])

    return probing_of(task).act_by_step(obs, probe, serve)


def tensors(task: Task, channels: Batch, device: torch.device) -> TrainingBatch:
    """Probe the channels. Drawn ones are judged on the posterior, which is far less noisy."""
    scenario, pilots = task.scenario, probing_of(task).pilots
    G = in_snr_units(scenario, channels)
    (B, K, N, M), rng = G.shape, np.random.default_rng(fingerprints(G))
    F, Y = np.zeros((B, 0, M), complex), np.zeros((B, 0, K, N), complex)
    for _ in range(pilots.n_pilots):
        f = task.impairments.realise(adaptive_probe(scenario, pilots, F, Y, TRAINING_EFFORT))
        y = (
            received(G, f)
            + rng.standard_normal((B, K, 2 * N)).view(complex) * (pilots.noise / 2) ** 0.5
        )
        F, Y = np.concatenate([F, f[:, None]], 1), np.concatenate([Y, y[:, None]], 1)
    posterior = ChannelPosterior(prior_of(scenario, pilots), F, Y)
    shown = posterior.particles(PARTICLES)
    w, rows = shown.combined()
    if task.channels is None:
        judges = posterior.particles(JUDGES)
        judged = _combined(judges, judges.heard(w), device)
    else:
        truth = shown._replace(scattered=TRUTHS_DOUBT * shown.scattered)
        judged = _combined(truth, vecmat(w, G)[:, :, None], device)
    return TrainingBatch(_combined(shown, rows, device), judged)


def loss(network: Any, task: Task, batch: TrainingBatch) -> Tensor:
    threshold = task.scenario.sinr_threshold
    f, spare = network(batch.shown, threshold)
    value = expected_rate(batch.judges, ops.realise(task.impairments, f), spare, threshold).value
    return -(value.amax(-1) + 0.1 * value.mean(-1)).mean()


def _combined(particles: Particles, rows: Complex, device: torch.device) -> CombinedParticles:
    parts = rows.astype(np.complex64), particles.scattered.astype(np.float32)
    return CombinedParticles(
        *(
            torch.from_numpy(each).to(device)
            for each in (*parts, particles.measured.astype(np.complex64))
        )
    )


def _serve(network: Any, task: Task, particles: Particles) -> Real:
    (w, rows), threshold = particles.combined(), task.scenario.sinr_threshold
    combined = _combined(particles, rows, next(network.parameters()).device)
    with torch.inference_mode():
        f, spare = network(combined, threshold)
        if not task.impairments.ideal_hardware:
            turns = torch.from_numpy(turns_for(task.impairments)).to(f)
            f = (f[:, :, None] * turns[:, None]).flatten(1, 2)
            spare = spare.repeat_interleave(TURNS, -1)
        best = expected_rate(
            combined, ops.realise(task.impairments, f), spare, threshold
        ).value.argmax(-1)
    each, floor = np.arange(len(w)), threshold / (1 + threshold)
    played = best.cpu().numpy()
    shares = floor + (1 - w.shape[1] * floor) * spare.cpu().numpy()[each, :, played].astype(float)
    return task.link.join_action(Controls(f.cpu().numpy()[each, played], shares, w))


NETWORKS = Networks(
    actor,
    {"full": "probes, posterior, W"},
    tensors,
    loss=loss,
    descends=lambda task, action: True,
    act=act,
)
