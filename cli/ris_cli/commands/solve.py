"""`ris-gym solve`."""

from collections import Counter
from pathlib import Path
from typing import Annotated

from typer import Option

import ris_baselines
from ris_baselines import Compute
from ris_baselines.solvers.methods import solver_named
from ris_baselines.solvers.solution_files import SUFFIXES, check_replaceable
from ris_baselines.solvers.solver import Request
from ris_cli import options
from ris_gym.files.batch import first_or_drawn
from ris_gym.files.output import check_not_an_input, check_output_file

DRAWN = 100


def solve(
    out: Annotated[Path, Option(metavar="FILE", help="The designs, as .npz, .mat or .csv.")],
    method: Annotated[
        str, Option(metavar="NAME", help=f"One of {', '.join(ris_baselines.METHODS)}.")
    ] = "ao",
    channels: options.ChannelFile = None,
    axes: options.Axes = None,
    variable: options.Variable = None,
    count: Annotated[
        int | None,
        Option(metavar="N", help=f"How many channels. Default: the whole file, or {DRAWN} drawn."),
    ] = None,
    seed: options.Seed = 0,
    scenario: options.ScenarioFile = None,
    assignments: options.Assignments = None,
    workers: options.Workers = None,
    scheduler: options.Scheduler = None,
) -> None:
    """Optimise f, p and W for each channel, and save the designs."""
    check_output_file(out, SUFFIXES)
    check_not_an_input(out, [channels, scenario])
    check_replaceable(out)
    task = options.build_task(scenario, assignments, channels, axes, variable)
    options.require_ideal(task, "solve")
    H = first_or_drawn(task.scenario, task.channels, count, seed, DRAWN)
    compute = Compute(workers, scheduler, progress=True)
    with options.resumable("AO's finished solves"):
        solution = solver_named(method).run(
            task.scenario, H, Request(seed, compute=compute, cache=True)
        )
    ris_baselines.save_solution(out, task.scenario, solution)
    statuses = Counter(solution.status.tolist())
    print(f"Channels: {len(H):,} with (K, N, M) = {task.scenario.channel_shape}")
    print(f"Mean served rate: {solution.sum_rate.mean():.4f} bit/s/Hz")
    if len(H) in range(2, 9):
        print("By channel:", ", ".join(f"{rate:.4f}" for rate in solution.sum_rate))
    print(f"Feasible: {solution.feasible.mean():.1%}")
    print("Status:", ", ".join(f"{number:,} {status}" for status, number in statuses.most_common()))
    print(f"Saved: {out}")
