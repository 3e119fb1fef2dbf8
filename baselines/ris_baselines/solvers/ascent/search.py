"""From many starts to one design: a few steps for each, and more for the most promising."""

from collections.abc import Sequence

import numpy as np

from ris_baselines.solvers.ascent.starts import Given, in_the_uplink, starts
from ris_baselines.solvers.ascent.steps import Ascent, Stage
from ris_baselines.solvers.cascades import Cascades
from ris_gym.physics.design import Controls
from ris_gym.physics.uplink import dual_precoder
from ris_gym.physics.uplink_rates import Variables
from ris_gym.settings.impairments import TURNS, turns_for
from ris_gym.support.arrays import vecmat
from ris_gym.task import Task

STAGES = (
    Stage(24, 30, (1, 0.3), (0.2, 0.1)),
    Stage(6, 70, (0.7, 0.1), (0.1, 0.02)),
    Stage(2, 120, (0.3, 0.003), (0.03, 0.001)),
)
SCOUTED_STAGES = (
    Stage(18, 25, (2, 0.5), (0.3, 0.15)),
    Stage(5, 60, (1.6, 0.2), (0.15, 0.04)),
    Stage(1, 125, (0.7, 0.003), (0.05, 0.0005)),
)
"""With a stream for each user, the local optima are the surface's, and `fast` has tried many."""
SIC_STAGES = (
    Stage(48, 50, (1, 0.3), (0.2, 0.1)),
    Stage(12, 120, (0.7, 0.1), (0.1, 0.02)),
    Stage(3, 250, (0.4, 0.003), (0.04, 0.001)),
)
"""With NOMA or rate-splitting, each decoding order and each split has local optima of its own."""
WARM_STAGES = (Stage(6, 25, (1, 0.3), (0.2, 0.05)), Stage(1, 35, (0.4, 0.02), (0.05, 0.004)))
ROUNDING = Stage(2 * TURNS, 100, (0.7, 0.3), (0.1, 0.05))
"""With quantised phases: the two best candidates, each at several common phases."""
NEIGHBOURS = Stage(32, 40, (0.5, 0.03), (0.05, 0.01))
"""Then the best, and settings that differ from it by a level in an element or two."""


def search(task: Task, cascades: Cascades, seed: int, given: Given) -> Controls:
    """Return the best controls found, with the coefficients as the hardware applies them."""
    stages, (K, _, L) = _stages(task), cascades.shape
    if given.inertia is not None:
        stages = WARM_STAGES
    elif given.scouted and task.access == "linear" and K <= L:
        stages = SCOUTED_STAGES
    return _climb(task, cascades, seed, given, stages[0].candidates, stages)


def polish(task: Task, cascades: Cascades, seed: int, design: Controls) -> Controls:
    """Return where the later stages of `search` lead from one design."""
    return _climb(task, cascades, seed, Given(rivals=(design,)), 0, _stages(task)[1:])


def _stages(task: Task) -> Sequence[Stage]:
    return STAGES if task.access == "linear" else SIC_STAGES


def _climb(
    task: Task, cascades: Cascades, seed: int, given: Given, count: int, plan: Sequence[Stage]
) -> Controls:
    frozen = {"w", "directions"} if cascades.shape[-1] == 1 else set()
    frozen |= set() if task.scoring.saves_power else {"log_spent"}
    frozen |= {"phases"} if given.fixed else set()
    point = starts(task, cascades, count, seed, given)
    ascent = Ascent(task, cascades, point, frozen, given.inertia or 0)
    first, *middle, last = plan
    stages = first._replace(candidates=point["phases"].shape[-1]), *middle
    for stage in stages:
        ascent.run(stage)
    if task.impairments.phase_bits and not given.fixed:
        _quantise(ascent, seed, last.steps)
    ascent.run(last)
    ascent.keep(1)
    return _controls(task, cascades, ascent.point)


def _quantise(ascent: Ascent, seed: int, most_steps: int) -> None:
    """Put the phases on the hardware's levels for good."""
    hardware, M = ascent.task.impairments, len(ascent.point["phases"])
    ascent.branch(ROUNDING.candidates // TURNS, np.angle(turns_for(hardware))[:, None])
    ascent.run(ROUNDING._replace(steps=min(ROUNDING.steps, most_steps)), rounding=True)
    ascent.frozen.add("phases")
    if not ascent.inertia:
        draws = np.random.default_rng(seed).uniform(-M, M, (NEIGHBOURS.candidates, M))
        steps = np.sign(draws) * (np.abs(draws) < 1.5) * (np.arange(len(draws)) > 0)[:, None]
        ascent.branch(1, steps * 2 * np.pi / 2 ** (hardware.phase_bits or 0))
        ascent.run(NEIGHBOURS)


def _controls(task: Task, cascades: Cascades, point: Variables) -> Controls:
    x = {name: np.moveaxis(each[..., 0], -1, 0) for name, each in point.items()}
    f = task.impairments.realise(np.exp(1j * x["phases"].astype(float)))
    power, w = np.exp(x["log_shares"] + x["log_spent"]), x["w"]
    if in_the_uplink(task, cascades):
        V = dual_precoder(vecmat(w, cascades.heard(f[:, None])[:, 0]), power)
    else:
        V = x["directions"].mT * np.sqrt(power)[:, None]
    return Controls(f, V, w, np.exp(x["log_split"]) if "log_split" in x else None)
