"""A shared beam that was designed for ideal hardware, fitted to the task's own."""

from dataclasses import replace

import numpy as np

from ris_baselines.solvers import beams
from ris_baselines.solvers.ao.settings import Handicap
from ris_baselines.solvers.solution import Solution, Status
from ris_gym.impairments import Impairments, turned
from ris_gym.physics import link
from ris_gym.scenario import Scenario
from ris_gym.support.arrays import Complex, Real
from ris_gym.task import Task


def ranked_beams(
    scenario: Scenario, hardware: Impairments, scheme: Handicap, H: Complex, candidates: Complex
) -> tuple[Complex, Real]:
    """Return beams [B, S, M] at the common phases worth trying, and the merit of each, [B, S]."""
    if not hardware.ideal_hardware and not scheme.random_phases:
        candidates = turned(hardware, candidates)
    G = link.in_snr_units(scenario, scheme.heard(H))
    signals = hardware.realise(candidates) @ G.reshape(len(G), -1, G.shape[-1]).mT
    gains = beams.floored_gains(signals.reshape(*candidates.shape[:2], *G.shape[1:3]))
    return candidates, beams.merit(gains, scenario.sinr_threshold)


def completed(scenario: Scenario, scheme: Handicap, H: Complex, applied: Complex) -> link.Design:
    """Return the closed forms for the applied f, within what the scheme is free to choose."""
    design = link.complete_design(scenario, scheme.heard(H), applied)
    if not scheme.equal_power:
        return design
    return replace(design, p=np.full_like(design.p, scenario.power_w / scenario.n_users))


def on_hardware(task: Task, scheme: Handicap, H: Complex, ideal: Solution) -> Solution:
    """Return the solution that the task's hardware can apply, with the rates that it then earns."""
    scenario, hardware = task.scenario, task.impairments
    if hardware.ideal_hardware:
        return ideal
    f, merit = ranked_beams(scenario, hardware, scheme, H, ideal.design.f[:, None])
    best = hardware.realise(f[np.arange(len(f)), merit.argmax(-1)])
    design = completed(scenario, scheme, H, best)
    terms = task.problem.codec.terms(task, H, design)
    met, status = terms["qos_met"], ideal.status.astype("U20")
    status[met & ~ideal.feasible] = Status.SOLVED
    status[~met & ideal.feasible] = Status.NO_SOLUTION_FOUND
    rates = list(map(np.vstack, zip(ideal.rate_history, terms["rates"], strict=True)))
    return Solution(design, terms["sum_rate"] * met, met, status, rates, ideal.seconds)
