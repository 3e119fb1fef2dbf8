"""What a worker does with one job. It reads nothing from the caller's disk."""

import dataclasses
import tempfile
import threading
from pathlib import Path
from typing import Any

from ris_agents.agent import load
from ris_agents.sweeps.plan import TUNED, SweepJob
from ris_agents.training.loop import train_on
from ris_agents.training.validation import split_channels
from ris_baselines.contests.tuning import tuned_expert
from ris_baselines.running.jobs import Compute
from ris_baselines.scoring.evaluate import score_method
from ris_baselines.scoring.play import play_channels, play_episodes
from ris_baselines.solvers.bound import bound_batch
from ris_baselines.solvers.expert import Expert
from ris_gym.physics.channel import sample_channels

HERE = Compute(workers=1)
# PyTorch's generator is global, so a worker with several threads trains one job at a time.
TRAINING = threading.Lock()


def run_job(job: SweepJob) -> tuple[dict[str, float | None], dict[str, bytes]]:
    """Return the job's metrics, and the files of its run folder if it trained."""
    task, files = job.task, {}
    if job.held_out and task.channels is not None:
        task = dataclasses.replace(task, channels=split_channels(task.channels)[2])
    policy: Any = None
    if job.config is not None:
        with TRAINING, tempfile.TemporaryDirectory() as scratch:
            folder = train_on(job.task, job.config, Path(scratch), False, HERE)
            policy = load(folder, task)
            files = {
                file.relative_to(folder).as_posix(): file.read_bytes()
                for file in folder.rglob("[!.]*")
                if file.is_file()
            }
    elif job.name == TUNED:
        policy = tuned_expert(task)
    elif not task.ideal:
        policy = Expert(task, job.name, seed=job.seed)

    bound = None
    if task.ideal:
        H = task.channels
        H = sample_channels(task.scenario, job.count, job.seed) if H is None else H[: job.count]
        bound = float(bound_batch(task.scenario, H).mean())
        if policy is None:
            score = score_method(task, H, job.name, job.seed, HERE, cache=False)
        else:
            score = play_channels(policy, task, H)
    else:
        score = play_episodes(policy, task, job.count, job.seed)
    means = {"served_rate": score.served_rate, "qos_share": score.qos, "reward": score.reward}
    metrics = {name: float(each.mean()) for name, each in means.items()}
    return {**metrics, "upper_bound": bound}, files
