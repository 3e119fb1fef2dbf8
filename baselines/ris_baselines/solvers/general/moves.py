"""A policy's moves with any other solver. From a last setting, a short search takes its place."""

from dataclasses import replace

from ris_baselines.solvers.ascent.choice import joined
from ris_baselines.solvers.ascent.starts import Given
from ris_baselines.solvers.general import solver as general
from ris_baselines.solvers.solver import Solver, Turn
from ris_baselines.solvers.tactics import Tactics
from ris_gym.channels.cascade import Batch
from ris_gym.physics.design import Controls
from ris_gym.support.arrays import unit_rows
from ris_gym.support.errors import InputError
from ris_gym.task import Task

MARGINS, WARM = ("margin", "gain_margin_db"), ("warm_start", "inertia", "fixed_ris")


def check(solver: Solver, task: Task, tactics: Tactics) -> None:
    """Refuse tactics and tasks that the solver cannot play."""
    if solver is general.NO_RIS and not task.link.has_direct_path:
        raise InputError(general.NEEDS_A_DIRECT_PATH)
    if solver is general.NO_RIS and task.impairments.unit_modulus:
        raise InputError("with unit_modulus, no action can switch the RIS off")
    if solver is general.PASSIVE:
        raise InputError(
            "passive has a larger budget at the transmitter, so it cannot play in this env; use "
            "solve, or make the env with surface='passive'"
        )
    if not task.episode.has_memory:
        tactics.allow_only("a solver of independent slots", *MARGINS)
    tactics.allow_only(solver.name, *MARGINS, *(WARM if carries_on(solver) else ()))


def closed_form(solver: Solver, task: Task, tactics: Tactics) -> str:
    return ""


def carries_on(solver: Solver) -> bool:
    """Return whether the search is the solver's own method, or the one that it hands over to."""
    return solver.any_goal or solver.name == "fast"


def afresh(solver: Solver, turn: Turn) -> Controls:
    task, channels = turn.task, turn.channels
    if not solver.any_goal:
        return task.link.controls_of(solver.run(task, channels, turn.request).design)
    size = general.channels_at_once(task)
    parts = (channels[start : start + size] for start in range(0, len(channels), size))
    return _asked(task, joined([_searched(solver, task, x, turn.request.seed) for x in parts]))


def onward(solver: Solver, turn: Turn) -> Controls:
    """With a warm start, random phases last an episode."""
    return _short_search(solver, turn, fixed=solver is general.RANDOM_PHASE)


def keep(solver: Solver, turn: Turn) -> Controls:
    return _short_search(solver, turn, fixed=True)


def _searched(solver: Solver, task: Task, channels: Batch, seed: int) -> Controls:
    if solver not in (general.GENERAL, general.TWO_HALVES):
        return general.SEARCHES[solver.name](task, channels, seed)
    if task.episode.solvable:
        return general.general(task, channels, seed, only_batched=True)
    # A slow rival's small gain in this slot's estimate would be none in the episode.
    return general.own_search(task, channels, seed)


def _short_search(solver: Solver, turn: Turn, fixed: bool) -> Controls:
    task, seed, inertia = turn.task, turn.request.seed, turn.tactics.inertia
    if solver is general.NO_RIS:
        return _asked(task, general.no_ris(task, turn.channels, seed, inertia=0))
    own = task if solver.any_goal else replace(task, objective="sum_rate", access="linear")
    given = Given(task.link.surface.steered(turn.last), fixed, inertia)
    found = general.best_controls(own, turn.channels, seed, given)
    design = replace(own.link.design_of(found), applied=True)
    return task.link.controls_of(design)


def _asked(task: Task, found: Controls) -> Controls:
    return found._replace(f=task.impairments.request_for(found.f), w=unit_rows(found.w))
