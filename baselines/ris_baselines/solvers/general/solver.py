"""`general` and its random phases: the search, the closed forms, and the better of the two."""

import time
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from ris_baselines.solvers import beams, fast
from ris_baselines.solvers.ascent.search import search
from ris_baselines.solvers.ascent.starts import Given
from ris_baselines.solvers.cached import solve_cached
from ris_baselines.solvers.multifeed import methods
from ris_baselines.solvers.solution import Solution
from ris_baselines.solvers.solver import Request, Solver, solution_of
from ris_baselines.solvers.surface import Surface
from ris_gym.channels.cascade import Batch, Cascade, in_snr_units, single_hop
from ris_gym.links.multi_feed import MULTI_FEED
from ris_gym.links.one_beam import ONE_BEAM
from ris_gym.physics.access import ACCESS
from ris_gym.physics.design import Controls
from ris_gym.physics.one_beam import received
from ris_gym.physics.power_rules import has_power_rule
from ris_gym.physics.slot import play_slot
from ris_gym.settings.impairments import Impairments
from ris_gym.support.arrays import Complex, squared_abs, squared_norm
from ris_gym.support.errors import InputError
from ris_gym.task import Task

ENTRIES_PER_JOB, MOST_PER_JOB = 2**17, 50
NEEDS_A_DIRECT_PATH = (
    "no_ris needs a direct path; give TransRISMultiFeed-v0 a geometry, direct_gain_db, or channels "
    "that have D"
)


def best_controls(task: Task, channels: Batch, seed: int, given: Given) -> Controls:
    """Return the best controls found for a batch. Their f is the applied one."""
    if (
        has_power_rule(task)
        and (f := _beam_without_search(task, channels, seed, given)) is not None
    ):
        return _completed(task, channels, f)
    surface, rivals = Surface(task, channels), []
    if ACCESS[task.access].common_streams:  # It must never lose to an empty common stream.
        linear = best_controls(plain := replace(task, access="linear"), channels, seed, given)
        rivals.append(task.link.design_of(plain, linear))
        given = given._replace(linear=linear)
    elif task.linear_sum_rate and task.link is MULTI_FEED and given.f is None:
        rivals.append(methods.FAST.run(task, channels, Request(seed)).design)
    found = search(task, surface, seed, given)
    if has_power_rule(task):
        return _completed(task, channels, found.f)
    if task.link is ONE_BEAM:
        found = found._replace(streams=squared_abs(found.streams[:, 0]))
    for rival in rivals:
        streams, split = task.link.streams_of(task, rival)
        found = _better(task, channels, found, Controls(rival.f, streams, rival.W.mT, split))
    return found


def _general(task: Task, channels: Batch, seed: int) -> Controls:
    return best_controls(task, channels, seed, Given())


def _random_phase(task: Task, channels: Batch, seed: int) -> Controls:
    phases = Surface(task, channels).random_phases(seed)
    return best_controls(task, channels, seed, Given(phases, fixed=True))


def _no_ris(task: Task, channels: Batch, seed: int) -> Controls:
    H, T, D = task.link.whole(task, channels)
    f = np.ones((len(H), H.shape[-1]), complex)
    return best_controls(task, Cascade(0 * H, T, D), seed, Given(f, fixed=True))._replace(f=0 * f)


SEARCHES = {"general": _general, "random_phase": _random_phase, "no_ris": _no_ris}
"""Each gives the controls for a task, a batch of channels and a seed."""


def without_surface(task: Task) -> Task:
    """Return the task of "no_ris", to which the hardware of the RIS does not matter."""
    return replace(
        task, impairments=Impairments(estimation_error=task.impairments.estimation_error)
    )


def _beam_without_search(task: Task, channels: Batch, seed: int, given: Given) -> Complex | None:
    """Return the beam where the fast solver's iteration finds it, or None."""
    if given.fixed:
        return task.impairments.realise(given.f)
    if given.f is not None or task.access != "linear" or not task.impairments.ideal_hardware:
        return None
    # Both max-min and least power want the least sum of 1 / gain.
    thresholds = dict.fromkeys(("max_min", "least_power"), beams.UNREACHABLE_SINR)
    threshold = {**thresholds, "sum_rate": task.scenario.sinr_threshold}.get(task.objective)
    if threshold is None:
        return None
    return fast.best_beams(task.scenario, single_hop(channels), seed, threshold)


def _completed(task: Task, channels: Batch, f: Complex) -> Controls:
    signal = received(in_snr_units(task.scenario, channels), f)
    return Controls(f, ONE_BEAM.shares(task, squared_norm(signal)), signal)


def _better(task: Task, channels: Batch, *two: Controls) -> Controls:
    hops, asked = task.link.whole(task, channels), task.impairments.request_for
    first, second = (play_slot(task, hops, x._replace(f=asked(x.f)), None).reward for x in two)

    def chosen(a: Any, b: Any) -> Any:
        return None if a is None else np.where(first >= second, a.T, b.T).T

    return Controls(*map(chosen, *two))


def _solve(name: str, task: Task, channels: Batch, seed: int) -> Solution:
    started = time.perf_counter()
    design = task.link.design_of(task, SEARCHES[name](task, channels, seed))
    seconds = np.full(len(channels), (time.perf_counter() - started) / len(channels))
    return solution_of(task, channels, design, seconds)


def channels_at_once(task: Task) -> int:
    """Return how many channels one search takes, so that its memory stays bounded."""
    return min(max(1, ENTRIES_PER_JOB // task.scenario.channel_size), MOST_PER_JOB)


def _run(name: str, task: Task, channels: Batch, request: Request) -> Solution:
    if name == "no_ris":
        if task.link is ONE_BEAM or task.link.whole(task, channels).D is None:
            raise InputError(NEEDS_A_DIRECT_PATH)
        task = without_surface(task)
    size = channels_at_once(task)
    return solve_cached(name, partial(_solve, name), task, channels, size, request)


def _solver(name: str, description: str) -> Solver:
    links = [ONE_BEAM, MULTI_FEED]
    return Solver(name, description, partial(_run, name), links, any_goal=True, batched=True)


GENERAL = _solver(
    "general",
    "This project's optimiser for any objective: gradient ascent from many starts. It is a local "
    "method, so an agent can pass it.",
)
RANDOM_PHASE = _solver("random_phase", "Random RIS phases, with all else optimised for the score.")
NO_RIS = _solver("no_ris", "The direct path alone, with all else optimised for the score.")
