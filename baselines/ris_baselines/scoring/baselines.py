"""A task's baselines, which follow from the table of solvers and from its episode."""

import itertools
from dataclasses import replace
from functools import partial

import numpy as np

from ris_baselines.scoring.benchmark import BOUND, Baseline, Benchmark, Shown
from ris_baselines.scoring.play import play
from ris_baselines.scoring.samples import Samples
from ris_baselines.scoring.score import Score, from_slots
from ris_baselines.scoring.slots import slot_figures
from ris_baselines.scoring.timing import TIMED_DECISIONS, seconds_each
from ris_baselines.scoring.tuning import tune_tactics
from ris_baselines.solvers.ao.settings import Restrictions
from ris_baselines.solvers.bounds import bound_for
from ris_baselines.solvers.bounds.one_beam import ITERATIONS
from ris_baselines.solvers.expert import Expert
from ris_baselines.solvers.pilots.policy import PILOT_METHODS
from ris_baselines.solvers.solver import Request, Solver
from ris_baselines.solvers.table import solver_named, solvers_for
from ris_gym.episodes.pilot import PilotEpisodes
from ris_gym.links.one_beam import ONE_BEAM
from ris_gym.physics.slot import play_design
from ris_gym.settings.impairments import Impairments
from ris_gym.support.arrays import Real
from ris_gym.task import Task

UNREACHABLE = "It is handed the true channel and ideal hardware, so no policy here can reach it."
TUNED = "The fast solver with its margins, warm start and period tuned on validation episodes."
CEILING = (
    "Tuned likewise, and shown the true channel. It is a ceiling in practice, not a proven bound."
)


def benchmark_of(task: Task, episodes: bool = False) -> Benchmark:
    """Return the rules for a task; with `episodes`, those in which a sample is a whole episode."""
    if task.episode is PilotEpisodes:
        return _against_probing(task)
    if task.link is ONE_BEAM and (task.mobility or task.impairments != Impairments()):
        return _against_tuned_solver(task)
    return _against_solvers(task, episodes)


def _against_solvers(task: Task, episodes: bool) -> Benchmark:
    """Each solver is handed the test channels, or plays the env where those are not known."""
    solvers, bound, one_beam = solvers_for(task), bound_for(task), task.link is ONE_BEAM
    plays = episodes or bool(task.impairments.estimation_error)
    baselines = {name: _baseline(solver, plays) for name, solver in solvers.items()}
    if one_beam and not episodes:  # A sweep over hardware can then keep one series throughout.
        baselines["tuned_solver"] = Baseline(TUNED, partial(_tuned, "tuned_solver"), "never")
    return Benchmark(
        task,
        "episode" if episodes else "channel",
        (100 if one_beam else 10) if episodes else 200,
        baselines,
        reference=next(name for name, each in baselines.items() if each.shown == "always"),
        titles={name: each.title for name, each in solvers.items()} | {BOUND: bound.title},
        bound=_bound,
        bound_description=bound.description,
        yardstick=None if one_beam else "fast",
    )


def _against_tuned_solver(task: Task) -> Benchmark:
    """AO solves another problem where the channel is not known or the RIS is not ideal."""
    baselines = {
        "tuned_solver": Baseline(TUNED, partial(_tuned, "tuned_solver")),
        "perfect_knowledge": Baseline(CEILING, partial(_tuned, "perfect_knowledge")),
    }
    for name, solver in solvers_for(task).items():
        untuned = f"{solver.description} It is not tuned."
        baselines[name] = replace(_baseline(solver, plays=True), description=untuned)
    titles = {"tuned_solver": "tuned solver", "perfect_knowledge": "ceiling"}
    return Benchmark(
        task, "episode", 100, baselines, "tuned_solver", "perfect_knowledge", titles, by_reward=True
    )


def _against_probing(task: Task) -> Benchmark:
    baselines = {
        name: Baseline(each.description, partial(_played, name))
        for name, each in PILOT_METHODS.items()
    }
    baselines["ao"] = Baseline(f"The paper's optimiser. {UNREACHABLE}", partial(_told, "ao"))
    baselines["fast"] = Baseline(f"The fast solver. {UNREACHABLE}", partial(_told, "fast"), "never")
    return Benchmark(
        task,
        "channel",
        500,
        baselines,
        reference="adaptive",
        titles={"ao": "AO"},
        bound=_bound,
        bound_description="A proven upper bound for the true channel. It cannot be reached here.",
        yardstick="ao",
    )


def _baseline(solver: Solver, plays: bool) -> Baseline:
    if plays:  # A solver that is not batched would take hours over so many slots.
        shown: Shown = "always" if solver.batched else "never"
        return Baseline(solver.description, partial(_played, solver.name), shown)
    shown = "always" if solver.restrictions == Restrictions() else "with schemes"
    return Baseline(solver.description, partial(_solved, solver.name), shown)


def _solved(method: str, samples: Samples, request: Request) -> Score:
    """Score a solver's designs for the true channels, which needs no env."""
    task, H, solver = samples.task, samples.given, solver_named(samples.task, method)
    solution = solver.run(task, H, request)
    seconds = float(np.median(solution.seconds))
    if solver.batched and samples.timed:
        cases = itertools.cycle(H[at : at + 1] for at in range(min(len(H), TIMED_DECISIONS)))
        seconds = seconds_each(lambda: solver.run(task, next(cases), Request()))
    reward, terms, _ = play_design(task, H, solution.design)
    figures = slot_figures(reward, terms, solution.design, samples.metrics)
    played = task._source_fingerprints(H)[:, None] if samples.shares_sources else None
    return replace(
        from_slots(
            {name: values[:, None] for name, values in figures.items()},
            None if played is None else samples.sources(played),
        ),
        seconds=seconds,
        closed_form=solver.closed_form,
        status=solution.status,
        settings=None if solver.batched else {"ao_settings": request.settings.to_dict()},
    )


def _told(method: str, samples: Samples, request: Request) -> Score:
    ideal = replace(samples.task, impairments=Impairments())
    return _solved(method, replace(samples, task=ideal), request)


def _played(method: str, samples: Samples, request: Request) -> Score:
    """Score a method that sees only the env's observations."""
    return play(Expert(samples.task, method, seed=request.seed), samples)


def _tuned(name: str, samples: Samples, request: Request) -> Score:
    true_channel = name == "perfect_knowledge"
    tuned = tune_tactics(samples.task, true_channel=true_channel, slots=samples.episode_slots)
    tactics = tuned.to_dict()
    score = play(Expert(samples.task, "fast", **tactics), samples, true_channel=true_channel)
    return replace(score, settings={name: tactics})


def _bound(samples: Samples) -> Real:
    """Return the proven bound for each channel, or its mean over each episode."""
    task, upper = samples.task, bound_for(samples.task).compute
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
