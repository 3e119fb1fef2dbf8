"""TransRISPilot-v0: served rate against adaptive probing, under what the true channel gives."""

from dataclasses import replace
from functools import partial

from ris_baselines.contests.solved import bound, played, solved
from ris_baselines.scoring.contest import BOUND, Baseline, Contest
from ris_baselines.scoring.samples import Samples
from ris_baselines.scoring.score import Score
from ris_baselines.solvers.methods import SOLVERS
from ris_baselines.solvers.pilots.play import METHODS
from ris_baselines.solvers.solver import Request
from ris_gym.impairments import Impairments
from ris_gym.problems.pilot import PILOT
from ris_gym.task import Task

ENV_ID = PILOT.env_id
UNREACHABLE = "It is handed the true channel and ideal hardware, so no policy here can reach it."


def _told(name: str, samples: Samples, request: Request) -> Score:
    ideal = replace(samples.task, impairments=Impairments())
    return solved(SOLVERS[name], replace(samples, task=ideal), request)


PROBING = {
    name: Baseline(each.description, partial(played, name)) for name, each in METHODS.items()
}
TOLD = {
    "ao": Baseline(f"The paper's optimiser. {UNREACHABLE}", partial(_told, "ao")),
    "fast": Baseline(f"The fast solver. {UNREACHABLE}", partial(_told, "fast"), "never"),
}
AGAINST_ADAPTIVE = Contest(
    unit="channel",
    count=500,
    metric="served_rate",
    baselines=PROBING | TOLD,
    reference="adaptive",
    ceiling=BOUND,
    titles={"ao": "AO"},
    bound=bound,
    bound_description="A proven upper bound, given the true channel. It cannot be reached here.",
    yardstick="ao",
)


def contest(task: Task) -> Contest:
    return AGAINST_ADAPTIVE
