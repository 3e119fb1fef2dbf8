"""A policy's moves with the solvers of one beam. Closed forms give the powers and the combiners.

They are aware of quantisation, of amplitudes that depend on phase, and of the switching cost.
"""

from dataclasses import replace

import numpy as np

from ris_baselines.solvers.ao.settings import Restrictions
from ris_baselines.solvers.hardware import completed, ranked_beams
from ris_baselines.solvers.solver import Solver, Turn
from ris_baselines.solvers.tactics import Tactics
from ris_gym.channels.cascade import single_hop
from ris_gym.physics.design import Controls, Design
from ris_gym.support.arrays import Complex, unit_modulus
from ris_gym.task import Task


def check(solver: Solver, task: Task, tactics: Tactics) -> None:
    """Every tactic applies."""


def closed_form(solver: Solver, task: Task, tactics: Tactics) -> str:
    overruled = tactics.period > 1 or tactics.fixed_ris or tactics.equal_power
    return solver.closed_form if task.impairments.ideal_hardware and not overruled else "p, W"


def carries_on(solver: Solver) -> bool:
    return solver.refine is not None


def afresh(solver: Solver, turn: Turn) -> Controls:
    design = solver.run(Task(turn.task.scenario), turn.channels, turn.request).design
    f = _best(solver, turn, design.f[:, None])
    if closed_form(solver, turn.task, turn.tactics):
        return _with_beam(solver, turn, f)
    return turn.task.link.controls_of(Design(f, design.p, design.W))


def onward(solver: Solver, turn: Turn) -> Controls:
    assert solver.refine is not None
    H, tactics = single_hop(turn.channels), turn.tactics
    found = solver.refine(turn.task.scenario, H, turn.last, tactics.warm_steps, tactics.inertia)
    candidates = np.concatenate([turn.last[:, None], found], 1)
    return _with_beam(solver, turn, _best(solver, turn, candidates))


def keep(solver: Solver, turn: Turn) -> Controls:
    return _with_beam(solver, turn, turn.last)


def _with_beam(solver: Solver, turn: Turn, f: Complex) -> Controls:
    task, H = turn.task, single_hop(turn.channels)
    design = completed(task.scenario, _scheme(solver, turn), H, task.impairments.realise(f))
    return Controls(f, design.p / task.scenario.power_w, design.W.mT)


def _best(solver: Solver, turn: Turn, candidates: Complex) -> Complex:
    """Return the candidate [B, S, M], at the common phase, that earns most on the hardware."""
    task, H, last = turn.task, single_hop(turn.channels), turn.last[:, None]
    hardware = task.impairments
    if turn.tactics.warm_start:
        candidates = candidates * unit_modulus(np.vecdot(candidates, last))[..., None]
    candidates, value = ranked_beams(task.scenario, hardware, _scheme(solver, turn), H, candidates)
    value -= task.episode.dynamics.cost(hardware.realise(candidates), hardware.realise(last))
    return candidates[np.arange(len(H)), value.argmax(-1)]


def _scheme(solver: Solver, turn: Turn) -> Restrictions:
    scheme = solver.restrictions
    return replace(scheme, equal_power=scheme.equal_power or turn.tactics.equal_power)
