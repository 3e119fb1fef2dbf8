"""The other methods as rivals of `general`, and the channels on which each has a chance."""

import numpy as np

from ris_baselines.solvers import fast, schemes
from ris_baselines.solvers.ascent.choice import earned
from ris_baselines.solvers.bounds.multifeed import water_filling
from ris_baselines.solvers.cascades import Cascades
from ris_baselines.solvers.multifeed import methods
from ris_baselines.solvers.solver import Request, Solver
from ris_gym.channels.cascade import Batch
from ris_gym.physics.design import Controls
from ris_gym.physics.objectives import OBJECTIVES
from ris_gym.physics.qos import QOS_TOLERANCE
from ris_gym.support.arrays import Bool, Complex, Real
from ris_gym.task import Task

FAST = fast.FAST, methods.FAST
SLOWER = methods.ZERO_FORCING, methods.WMMSE, *schemes.ALL
"""They have the goal of `fast`: the sum-rate under linear access."""
CLOSE = 0.02
SHARES = np.r_[0, np.geomspace(1e-18, 1, 400)]
"""Of the budget. Between two of them, a design has no more rate than at the upper one."""


def of_link(task: Task, solvers: tuple[Solver, ...]) -> list[Solver]:
    return [solver for solver in solvers if solver.designs_for(task.link)]


def design_by(solver: Solver, task: Task, channels: Batch, seed: int) -> Controls:
    """Return a solver's designs as controls of the task, with the f that is applied."""
    design = solver.run(task, channels, Request(seed)).design
    return task.link.controls_of(design)._replace(f=design.f)


def sum_rate_may_win(task: Task, channels: Batch, best: Controls, of_fast: Controls) -> Bool:
    """Return where another design for the sum-rate could be better than `best`.

    With another goal, that is where the design of `fast` comes close, or the QoS is still missed.
    """
    own, rival = (earned(task, channels, design) for design in (best, of_fast))
    close = own.reward - rival.reward <= CLOSE * np.abs(own.reward)
    return close | ~own.terms["qos_met"] | task.linear_sum_rate


def surface_may_win(task: Task, channels: Batch, best: Controls, f: Complex) -> Bool:
    """Return where a design with the applied coefficients f [B, M] could be better than `best`.

    By duality, no access scheme gives more than if each user had its part of the power without
    any interference. A user's own objective need not rise with the rates, so it has no such bound.
    """
    own = earned(task, channels, best).terms
    if task.objective not in OBJECTIVES:
        return np.ones(len(f), bool)
    cascades = Cascades(task, channels)
    gains = np.square(np.linalg.svdvals(cascades.heard(f[:, None]))[..., 0])
    if task.link.surface.budget:  # This is no longer a proof, since another gain may be better.
        any_antenna = np.ones(cascades.G.shape[:-1], complex)
        gains = gains / (1 + task.link.surface.noise(cascades.G, f, any_antenna))[:, None]
    gains = gains * SHARES[1:, None]
    alone, together = np.log2(1 + gains), water_filling(-np.sort(-gains))
    needed = np.log2(1 + task.scenario.sinr_threshold * (1 - QOS_TOLERANCE))
    possible = (alone.min(-1) >= needed) & (together >= gains.shape[-1] * needed)

    def value(rates: Real) -> Real:
        return task.scoring.value(task.goal, rates, SHARES[:-1] * task.scenario.power_w)

    # No built-in objective prefers unequal rates to equal ones with the same sum.
    counted = np.count_nonzero(task.rate_weights)
    equal = (task.rate_weights > 0) * (task.rate_weights.max() * together / counted)[..., None]
    bound = np.minimum(value(alone * task.rate_weights), value(equal))
    return (possible & (bound > own["score"][:, None])).any(-1)
