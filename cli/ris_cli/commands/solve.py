"""`ris-gym solve`."""

from collections import Counter
from pathlib import Path
from typing import Annotated

from typer import Option

import ris_baselines
from ris_baselines import Compute
from ris_baselines.solvers.solution_files import SUFFIXES, check_replaceable
from ris_baselines.solvers.solver import Request
from ris_baselines.solvers.table import SOLVERS, solver_named
from ris_cli import options
from ris_gym.storage.output import check_not_an_input, check_output_file
from ris_gym.support.errors import InputError
from ris_gym.support.limits import check_whole

DRAWN = 100
METHODS = dict.fromkeys(solver.name for solver in SOLVERS)


def solve(
    out: Annotated[Path, Option(metavar="FILE", help="The designs, as .npz, .mat or .csv.")],
    method: Annotated[str, Option(metavar="NAME", help=f"One of {', '.join(METHODS)}.")] = "ao",
    channels: options.ChannelFiles = None,
    axes: options.Axes = None,
    variable: options.Variable = None,
    count: Annotated[
        int | None,
        Option(metavar="N", help=f"How many channels. Default: the whole file, or {DRAWN} drawn."),
    ] = None,
    seed: options.Seed = 0,
    env: options.Env = None,
    scenario: options.ScenarioFile = None,
    assignments: options.Assignments = None,
    workers: options.Workers = None,
    scheduler: options.Scheduler = None,
) -> None:
    """Optimise the design for each channel, and save them all."""
    check_output_file(out, SUFFIXES)
    check_not_an_input(out, [*(channels or []), scenario])
    check_replaceable(out)
    changes = options.changes(assignments, env=env)
    task = options.build_task(scenario, changes, channels, axes, variable)
    if task.impairments.estimation_error or task.mobility or task.pilots:
        raise InputError("solve covers channels that are known exactly; for any other use evaluate")
    given = task.channels
    if given is not None and count is not None:
        given = given[: check_whole("count", count, 1, len(given))]
    H = task.episode.sample(task, given, DRAWN if count is None else count, seed, "test")
    compute = Compute(workers, scheduler, progress=True)
    with options.resumable("AO's finished solves"):
        solution = solver_named(task, method).run(
            task, H, Request(seed, compute=compute, cache=True)
        )
    ris_baselines.save_solution(out, task, solution)
    statuses = Counter(solution.status.tolist())
    print(f"Channels: {len(H):,} with (K, N, M) = {task.scenario.channel_shape}")
    print(f"Mean served rate: {solution.sum_rate.mean():.4f} bit/s/Hz")
    if len(H) in range(2, 9):
        print("By channel:", ", ".join(f"{rate:.4f}" for rate in solution.sum_rate))
    print(f"Feasible: {solution.feasible.mean():.1%}")
    print("Status:", ", ".join(f"{number:,} {status}" for status, number in statuses.most_common()))
    print(f"Saved: {out}")
