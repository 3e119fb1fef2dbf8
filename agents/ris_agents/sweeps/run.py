"""`sweep`: run the jobs that are not done yet, and write the tidy CSV and the report."""

import os
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

from ris_agents.sweeps.job import Metrics, run_job
from ris_agents.sweeps.plan import SweepJob, plan_jobs
from ris_baselines.running.jobs import Compute, Failure, run_jobs
from ris_gym.files.output import check_output_folder, staging, write_bytes, write_csv, write_json
from ris_gym.files.versions import KEY, read_versioned_json

FORMAT_VERSION = 1
METRICS = tuple(Metrics.__annotations__)


@dataclass(frozen=True)
class SweepResult:
    """What a sweep found.

    Attributes:
        rows: Those of results.csv, one for each finished job.
        failures: One line for each job that failed. A rerun tries these again.
        skipped: How many jobs were done already.
        table: The means over seeds, as text.
    """

    rows: list[dict[str, Any]]
    failures: list[str]
    skipped: int
    table: str
    report: Path


def sweep(
    file: str | os.PathLike[str],
    out: str | os.PathLike[str],
    *,
    compute: Compute | None = None,
    **changes: Any,
) -> SweepResult:
    """Run the grid of a TOML file into the folder `out`.

    Args:
        compute: Where the jobs run. By default on all cores.
        **changes: Settings of the sweep file or of its scenario.
    """
    from ris_agents.sweeps.report import REPORT, write_report  # It loads Matplotlib.

    out = Path(out)
    check_output_folder(out)
    settings, jobs = plan_jobs(Path(file), changes)

    def record(job: SweepJob) -> Path:
        return out / "jobs" / f"{job.key}.json"

    done = {
        job: read_versioned_json(record(job), FORMAT_VERSION)["metrics"]
        for job in jobs
        if record(job).exists()
    }
    todo, failed = [job for job in jobs if job not in done], {}
    work = [partial(run_job, job) for job in todo]
    for index, result in run_jobs(work, compute or Compute(), "sweep"):
        job = todo[index]
        if isinstance(result, Failure):
            failed[index] = f"{job.name}, seed {job.seed}, {job.point}: {result.reason}"
            continue
        done[job], files = result
        for name, data in files.items():
            write_bytes(out / "runs" / job.key / name, data)
        # Last, since it marks the job as done.
        write_json(record(job), {KEY: FORMAT_VERSION, "metrics": done[job]})

    rows = [
        job.point | {"policy": job.name, "seed": job.seed, **done[job], "job": job.key}
        for job in jobs
        if job in done
    ]
    failures = [failed[index] for index in sorted(failed)]
    with staging(out) as folder:
        write_csv(folder / "results.csv", [*settings.grid, "policy", "seed", *METRICS, "job"], rows)
        table = write_report(folder, settings, rows, failures)
    return SweepResult(rows, failures, len(jobs) - len(todo), str(table), out / REPORT)
