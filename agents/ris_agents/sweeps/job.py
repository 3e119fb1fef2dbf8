"""What a worker does with one job. It reads nothing from the caller's disk."""

import dataclasses
import tempfile
import threading
from pathlib import Path
from typing import TypedDict, cast

from ris_agents.agent import load
from ris_agents.sweeps.plan import SweepJob
from ris_agents.training.loop import train_on
from ris_agents.training.validation import split_channels
from ris_baselines.contests import contest_of
from ris_baselines.running.jobs import Compute
from ris_baselines.scoring.play import play
from ris_baselines.scoring.samples import Samples
from ris_baselines.solvers.solver import Request

HERE = Compute(workers=1)
# PyTorch's generator is global, so a worker with several threads trains one job at a time.
TRAINING = threading.Lock()


class Metrics(TypedDict):
    """The means that a job's record keeps."""

    served_rate: float
    qos_share: float
    reward: float
    upper_bound: float | None


def run_job(job: SweepJob) -> tuple[Metrics, dict[str, bytes]]:
    """Return the job's metrics, and the files of its run folder if it trained."""
    task, contest, files = job.task, contest_of(job.task), {}
    if job.held_out and task.channels is not None:
        task = dataclasses.replace(task, channels=split_channels(task.channels)[2])
    samples = Samples.draw(contest.unit, task, job.count, job.seed, "test")
    if job.config is None:
        score = contest.baselines[job.name].score(samples, Request(job.seed))
    else:
        with TRAINING, tempfile.TemporaryDirectory() as scratch:
            folder = train_on(job.task, job.config, Path(scratch), False, HERE)
            agent = load(folder, task)
            files = {
                file.relative_to(folder).as_posix(): file.read_bytes()
                for file in folder.rglob("[!.]*")
                if file.is_file()
            }
        score = play(agent, samples)
    bound = float(contest.bound(samples).mean()) if contest.bound else None
    return cast(Metrics, score.means() | {"upper_bound": bound}), files
