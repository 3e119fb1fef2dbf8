"""Baselines and bounds for envs in which a solver is handed each test channel."""

import itertools
from dataclasses import replace

import numpy as np

from ris_baselines.scoring.designs import score_designs
from ris_baselines.scoring.play import play
from ris_baselines.scoring.samples import Samples
from ris_baselines.scoring.score import Score
from ris_baselines.scoring.timing import TIMED_DECISIONS, seconds_each
from ris_baselines.solvers.bound import ITERATIONS
from ris_baselines.solvers.expert import Expert
from ris_baselines.solvers.methods import TOOLBOXES
from ris_baselines.solvers.solver import Request, Solver
from ris_gym.support.arrays import Real


def solved(solver: Solver, samples: Samples, request: Request) -> Score:
    """Score a solver's designs for the true channels."""
    task, H = samples.task, samples.given
    solution = solver.run(task, H, request)
    seconds = float(np.median(solution.seconds))
    if solver.batched and samples.timed:
        cases = itertools.cycle(H[at : at + 1] for at in range(min(len(H), TIMED_DECISIONS)))
        seconds = seconds_each(lambda: solver.run(task, next(cases), Request()))
    return replace(
        score_designs(samples, solution.design),
        seconds=seconds,
        closed_form=solver.closed_form,
        status=solution.status,
        settings=None if solver.batched else {"ao_settings": request.settings.to_dict()},
    )


def played(method: str, samples: Samples, request: Request) -> Score:
    """Score a method that sees only the env's observations."""
    return play(Expert(samples.task, method, seed=request.seed), samples)


def bound(samples: Samples) -> Real:
    """Return the env's proven bound for each channel, or its mean over each episode."""
    task, upper = samples.task, TOOLBOXES[samples.task.env_id].bound
    if samples.channels is not None:
        return upper(task, samples.channels, ITERATIONS)
    means = []
    for envs, _ in samples.batches():
        bounds = []
        for _ in range(samples.slots):
            bounds.append(upper(task, envs._true(), ITERATIONS))
            envs.step(np.zeros(envs.action_space.shape))
        means.append(np.mean(bounds, 0))
    return np.concatenate(means)
