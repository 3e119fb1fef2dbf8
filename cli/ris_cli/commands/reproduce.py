"""`ris-gym reproduce`."""

from pathlib import Path
from typing import Annotated

from typer import Option

import ris_baselines
from ris_baselines import Compute
from ris_baselines.reports.paper.reproduce import FULL_COUNT, QUICK_COUNT
from ris_cli import options


def reproduce(
    out: Annotated[Path, options.out_folder("paper")] = options.RUNS / "paper",
    full: Annotated[
        bool, Option("--full", help=f"Use {FULL_COUNT} channels a point, not {QUICK_COUNT}.")
    ] = False,
    count: Annotated[
        int | None, Option(metavar="N", help="Use this many channels a point.")
    ] = None,
    seed: options.Seed = 0,
    scenario: options.ScenarioFile = None,
    assignments: options.Assignments = None,
    workers: options.Workers = None,
    scheduler: options.Scheduler = None,
) -> None:
    """Redraw the paper's three figures, with their data as CSV.

    After an interruption, the same command carries on.
    """
    task = options.build_task(scenario, options.changes(assignments))
    options.require_ideal(task, "reproduce")
    if count is None:
        count = FULL_COUNT if full else QUICK_COUNT
    elif full:
        options.warn_of_repeat("the number of channels", "--count")
    compute = Compute(workers, scheduler, progress=True)
    with options.resumable("Finished solves"):
        report = ris_baselines.reproduce(
            out, task.scenario, count=count, seed=seed, compute=compute
        )
    print(f"Report: {report}")
