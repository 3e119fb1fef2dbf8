"""A task's baselines, which follow from the table of solvers and from its episode."""

import itertools
import platform
from dataclasses import replace
from functools import partial

import numpy as np

from ris_baselines.running import cache
from ris_baselines.scoring.benchmark import LABELS, Baseline, Benchmark, Shown
from ris_baselines.scoring.play import play
from ris_baselines.scoring.samples import Samples
from ris_baselines.scoring.score import Score, from_slots
from ris_baselines.scoring.slots import slot_figures
from ris_baselines.scoring.timing import TIMED_DECISIONS, seconds_each
from ris_baselines.scoring.tuning import tune_tactics, tuned_method
from ris_baselines.solvers.ao.settings import Restrictions
from ris_baselines.solvers.bounds import Bound, bound_for
from ris_baselines.solvers.bounds.one_beam import ITERATIONS
from ris_baselines.solvers.expert import Expert, Tactics
from ris_baselines.solvers.general.solver import with_one_element, without_surface
from ris_baselines.solvers.pilots.policy import PILOT_METHODS, pilot_lineup
from ris_baselines.solvers.solver import Request, Solver
from ris_baselines.solvers.table import link_solvers, solver_named, solvers_for
from ris_gym.channels.cascade import Batch, Cascade
from ris_gym.episodes.pilot import PilotEpisodes
from ris_gym.links.one_beam import ONE_BEAM
from ris_gym.physics.slot import play_design
from ris_gym.settings.impairments import Impairments
from ris_gym.support.arrays import Real
from ris_gym.task import Task

UNREACHABLE = "It has perfect CSI and ideal hardware, so no policy here can reach it."
TUNED = "The fast solver with its margins, warm start and period tuned on validation episodes."
WITH_MARGINS = "Its margins are tuned on validation episodes."
FOR_THE_SUM_RATE = "The design that is best for the sum-rate under linear access, scored here."
CEILING = "A tuned solver with perfect CSI. It is a ceiling in practice, not a proven bound."
SLOW_TO_TUNE = "wmmse", "general"


def benchmark_of(task: Task, episodes: bool = False) -> Benchmark:
    """Return the rules for a task; with `episodes`, those in which a sample is a whole episode."""
    if task.episode is PilotEpisodes:
        return _against_probing(task)
    papers_goal = task.link is ONE_BEAM and task.linear_sum_rate
    if papers_goal and (task.mobility or task.impairments != Impairments()):
        return _against_tuned_solver(task)
    if task.mobility or task.impairments.estimation_error:
        return _against_margins(task, episodes)
    return _against_solvers(task, episodes)


def _against_solvers(task: Task, episodes: bool) -> Benchmark:
    """Each solver is handed the test channels, or plays the episodes."""
    solvers, compared = link_solvers(task), solvers_for(task)
    baselines = {name: _baseline(task, solver, episodes) for name, solver in compared.items()}
    for name in [name for name in solvers if name not in (*compared, "no_ris")]:
        baselines[name] = replace(_baseline(task, solvers[name], episodes), shown="never")
    papers = task.link is ONE_BEAM and task.linear_sum_rate
    if papers and not episodes:  # A sweep over hardware can then keep one series throughout.
        baselines["tuned_solver"] = Baseline(TUNED, partial(_tuned, "tuned_solver"), "never")
    benchmark = Benchmark(
        task,
        "episode" if episodes else "channel",
        (100 if papers else 10) if episodes else 200,
        baselines,
        reference=next(name for name, each in baselines.items() if each.shown == "always"),
        titles={name: each.title for name, each in solvers.items()},
        yardstick="fast" if task.linear_sum_rate and not papers else None,
    )
    return _with_bound(benchmark)


def _with_bound(benchmark: Benchmark, description: str = "") -> Benchmark:
    if (bound := bound_for(benchmark.task)) is None:
        return replace(benchmark, ceiling=None)
    return replace(
        benchmark,
        bound=partial(_bound, bound),
        bound_description=description or bound.description,
    )


def _against_margins(task: Task, episodes: bool) -> Benchmark:
    """With imperfect CSI, a design that puts a user on its threshold needs a margin."""
    solvers = solvers_for(task)
    benchmark = Benchmark(
        task,
        "episode" if episodes else "channel",
        10 if episodes else 200,
        {name: _tuned_baseline(task, solver) for name, solver in solvers.items()},
        reference=next(iter(solvers)),
        titles={name: each.title for name, each in solvers.items()},
        yardstick="fast" if task.linear_sum_rate else None,
    )
    if not task.mobility:
        return _with_bound(benchmark)
    return replace(
        benchmark,
        unit="episode",
        count=100,
        baselines={**benchmark.baselines, "perfect_knowledge": _ceiling()},
        ceiling="perfect_knowledge",
        titles={"perfect_knowledge": "ceiling"},
        by_reward=True,
    )


def _tuned_baseline(task: Task, solver: Solver) -> Baseline:
    description = f"{_described(task, solver)} {WITH_MARGINS}"
    return Baseline(description, partial(_with_margins, solver.name))


def _ceiling() -> Baseline:
    return Baseline(CEILING, partial(_tuned, "perfect_knowledge"), perfect_csi=True)


def _against_tuned_solver(task: Task) -> Benchmark:
    """AO solves another problem where the channel is not known or the RIS is not ideal."""
    baselines = {
        "tuned_solver": Baseline(TUNED, partial(_tuned, "tuned_solver")),
        "perfect_knowledge": _ceiling(),
    }
    for name, solver in solvers_for(task).items():
        untuned = f"{solver.description} It is not tuned."
        baselines[name] = replace(_baseline(task, solver, plays=True), description=untuned)
        if solver.any_goal:
            baselines[name] = _tuned_baseline(task, solver)
    titles = {"tuned_solver": "tuned solver", "perfect_knowledge": "ceiling"}
    return Benchmark(
        task, "episode", 100, baselines, "tuned_solver", "perfect_knowledge", titles, by_reward=True
    )


def _against_probing(task: Task) -> Benchmark:
    lineup = pilot_lineup(task)
    baselines = {
        name: Baseline(PILOT_METHODS[name].description, partial(_played, name)) for name in lineup
    }
    if task.linear_sum_rate:
        told = "ao"
        baselines["ao"] = _with_perfect_csi("ao", "The paper's optimiser.")
    else:
        told = "perfect_knowledge"
        baselines[told] = _with_perfect_csi("general", "The general solver.")
    baselines["fast"] = _with_perfect_csi("fast", "The fast solver.", "never")
    titles = {"ao": "AO", "perfect_knowledge": "perfect CSI"}
    return _with_bound(
        Benchmark(task, "channel", 500, baselines, lineup[0], titles=titles, yardstick=told),
        "A proven upper bound for the true channel. It cannot be reached here.",
    )


def _with_perfect_csi(method: str, description: str, shown: Shown = "always") -> Baseline:
    label = f"{LABELS[method]} with perfect CSI"
    return Baseline(
        f"{description} {UNREACHABLE}", partial(_told, method), shown, label, perfect_csi=True
    )


def _baseline(task: Task, solver: Solver, plays: bool) -> Baseline:
    if plays:  # A solver that is not batched would take hours over so many slots.
        shown: Shown = "always" if solver.batched else "never"
        return Baseline(_described(task, solver), partial(_played, solver.name), shown)
    shown = "always" if solver.restrictions == Restrictions() else "with schemes"
    return Baseline(_described(task, solver), partial(_solved, solver.name), shown)


def _described(task: Task, solver: Solver) -> str:
    return solver.description if solver.serves(task) else FOR_THE_SUM_RATE


def _solved(method: str, samples: Samples, request: Request) -> Score:
    """Score a solver's designs for the true channels, which needs no env."""
    samples = _for_method(method, samples)
    task, H, solver = samples.task, samples.given, solver_named(samples.task, method)
    solution = solver.run(task, H, request)
    seconds = float(np.median(solution.seconds))
    if solver.batched and samples.timed:
        seconds = _seconds_alone(solver, task, H, request)
    reward, terms, _ = play_design(task, H, solution.design)
    figures = slot_figures(reward, terms, solution.design, samples.metrics, H)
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


def _seconds_alone(solver: Solver, task: Task, H: Batch, request: Request) -> float:
    """Return the time for one channel. For a slow solver that is most of a cached report."""
    cases = itertools.cycle(H[at : at + 1] for at in range(min(len(H), TIMED_DECISIONS)))
    if not request.cache:
        return seconds_each(lambda: solver.run(task, next(cases), Request()))
    key = cache.digest([solver.name, "seconds", platform.node(), task.key()], H[:TIMED_DECISIONS])
    if (seconds := cache.fetch(key, lambda result: float(result["seconds"]))) is None:
        seconds = _seconds_alone(solver, task, H, Request())
        cache.store(key, {"seconds": seconds})
    return seconds


def _told(method: str, samples: Samples, request: Request) -> Score:
    ideal = replace(samples.task, impairments=Impairments())
    return _solved(method, replace(samples, task=ideal), request)


def _played(method: str, samples: Samples, request: Request) -> Score:
    """Score a method that sees only the env's observations."""
    samples = _for_method(method, samples)
    return play(Expert(samples.task, method, seed=request.seed), samples)


def _for_method(method: str, samples: Samples) -> Samples:
    return replace(samples, task=without_surface(samples.task)) if method == "no_ris" else samples


def _tuned(name: str, samples: Samples, request: Request) -> Score:
    true_channel = name == "perfect_knowledge"
    tuned = tune_tactics(samples.task, true_channel=true_channel, slots=samples.episode_slots)
    tactics = tuned.to_dict()
    expert = Expert(samples.task, tuned_method(samples.task), **tactics)
    return replace(play(expert, samples, true_channel=true_channel), settings={name: tactics})


def _with_margins(method: str, samples: Samples, request: Request) -> Score:
    """Score a method with tuned tactics. A slow one for the sum-rate takes those of `fast`."""
    if method == "no_ris":
        samples = _free_of_the_size(_for_method(method, samples))
    task, tactics = samples.task, Tactics()
    if task.mobility or task.impairments.estimation_error:
        borrows = task.linear_sum_rate and task.link is not ONE_BEAM and method in SLOW_TO_TUNE
        tactics = tune_tactics(
            task, slots=samples.episode_slots, method="fast" if borrows else method
        )
    score = play(Expert(task, method, seed=request.seed, **tactics.to_dict()), samples)
    return replace(score, settings={method: tactics.to_dict()})


def _free_of_the_size(samples: Samples) -> Samples:
    """Return drawn channels with one element, so that the direct path's errors do not follow M."""
    if samples.channels is None or samples.shares_sources or samples.metrics:
        return samples
    H, T, D = samples.task.link.whole(samples.task, samples.channels)
    T = T[..., :1, :] if "T" in samples.task.layout.shapes else None
    return replace(samples, task=with_one_element(samples.task), channels=Cascade(H[..., :1], T, D))


def _bound(bound: Bound, samples: Samples) -> Real:
    """Return the proven bound for each channel, or its mean over each episode."""
    task, upper = samples.task, bound.compute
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
