"""From many starts to one design: a few steps for each, and more for the most promising."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from ris_baselines.solvers.ascent import elements as kinds
from ris_baselines.solvers.ascent.amplifiers import Amplifiers
from ris_baselines.solvers.ascent.starts import Given, starts
from ris_baselines.solvers.ascent.steps import Ascent, Stage
from ris_baselines.solvers.cascades import Cascades
from ris_gym.physics.design import Controls
from ris_gym.settings.impairments import TURNS, turns_for
from ris_gym.surfaces import star
from ris_gym.surfaces.active import Active
from ris_gym.surfaces.passive import Surface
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
SMOOTH_STAGES = (
    Stage(16, 25, (1.6, 0.5), (0.3, 0.15)),
    Stage(4, 45, (1.3, 0.2), (0.15, 0.04)),
    Stage(1, 80, (0.6, 0.003), (0.05, 0.001)),
)
"""Where the amplitudes move too, the local optima are fewer and nearer to each other."""
SIC_STAGES = (
    Stage(48, 50, (1, 0.3), (0.2, 0.1)),
    Stage(12, 120, (0.7, 0.1), (0.1, 0.02)),
    Stage(3, 250, (0.4, 0.003), (0.04, 0.001)),
)
"""With NOMA or rate-splitting, each decoding order and each split has local optima of its own. So
has each way to share the least power between the transmitter and any amplifiers."""
WARM_STAGES = (Stage(6, 25, (1, 0.3), (0.2, 0.05)), Stage(1, 35, (0.4, 0.02), (0.05, 0.004)))
ROUNDING = Stage(2 * TURNS, 100, (0.7, 0.3), (0.1, 0.05))
"""With quantised phases: the two best candidates, each at several common phases."""
NEIGHBOURS = Stage(32, 40, (0.5, 0.03), (0.05, 0.01))
"""Then the best, and settings that differ from it by a level in an element or two."""
SWITCHING = Stage(4, 50, (1.2, 0.5), (0.1, 0.05))
"""With mode switching: the best candidates, while their elements choose their sides."""
ELEMENTS: dict[type[Surface], Any] = {
    Surface: kinds.Elements,
    star.Star: kinds.SplitElements,
    star.CoupledStar: kinds.CoupledElements,
    star.SwitchedStar: kinds.SwitchedElements,
    star.TwoHalves: kinds.HalvedElements,
    Active: Amplifiers,
}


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
    saves_under_qos = task.scoring.saves_power and task.scenario.sinr_threshold
    if task.access != "linear" or (task.link.surface.budget and saves_under_qos):
        return SIC_STAGES
    return STAGES if task.link.surface.is_passive or task.scoring.saves_power else SMOOTH_STAGES


def _climb(
    task: Task, cascades: Cascades, seed: int, given: Given, count: int, plan: Sequence[Stage]
) -> Controls:
    elements = ELEMENTS[type(task.link.surface)](task.link.surface, cascades)
    frozen = set(elements.variables if given.fixed else ())
    if cascades.shape[-1] == 1:
        frozen |= {"directions"} if elements.adds_noise else {"directions", "w"}
    frozen |= set() if task.scoring.saves_power else {"log_spent"}
    point = starts(task, elements, count, seed, given)
    ascent = Ascent(task, elements, point, frozen, given.inertia or 0)
    first, *middle, last = plan
    stages = first._replace(candidates=point["phases"].shape[-1]), *middle
    for stage in stages:
        ascent.run(stage)
    for levels in () if given.fixed else elements.levels:
        ascent.run(SWITCHING._replace(steps=min(SWITCHING.steps, last.steps)), levels)
        ascent.frozen.add(levels[0])
    if task.impairments.phase_bits and not given.fixed:
        _quantise(ascent, seed, last.steps)
    ascent.run(last)
    ascent.keep(1)
    x = {name: np.moveaxis(each[..., 0], -1, 0) for name, each in ascent.point.items()}
    return elements.controls(x)._replace(split=np.exp(x["log_split"]) if "log_split" in x else None)


def _quantise(ascent: Ascent, seed: int, most_steps: int) -> None:
    """Put the phases on the hardware's levels for good."""
    hardware, M = ascent.task.impairments, len(ascent.point["phases"])
    spacing = 2 * np.pi / 2 ** (hardware.phase_bits or 0)
    ascent.branch(ROUNDING.candidates // TURNS, np.angle(turns_for(hardware))[:, None])
    ascent.run(ROUNDING._replace(steps=min(ROUNDING.steps, most_steps)), ("phases", spacing))
    ascent.frozen.add("phases")
    if not ascent.inertia:
        draws = np.random.default_rng(seed).uniform(-M, M, (NEIGHBOURS.candidates, M))
        steps = np.sign(draws) * (np.abs(draws) < 1.5) * (np.arange(len(draws)) > 0)[:, None]
        ascent.branch(1, steps * spacing)
        ascent.run(NEIGHBOURS)
