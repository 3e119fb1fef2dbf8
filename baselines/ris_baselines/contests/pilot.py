"""TransRISPilot-v0: served rate against adaptive probing, under what the true channel gives."""

from functools import partial

from ris_baselines.contests.solved import bound, played, solved
from ris_baselines.scoring.contest import BOUND, Baseline, Contest
from ris_baselines.solvers.methods import SOLVERS
from ris_baselines.solvers.pilots.play import METHODS
from ris_gym.problems.pilot import PILOT
from ris_gym.task import Task

ENV_ID = PILOT.env_id
UNREACHABLE = "It is handed the true channel and ideal hardware, so no policy here can reach it."
PROBING = {
    name: Baseline(each.description, partial(played, name)) for name, each in METHODS.items()
}
TOLD = {
    "ao": Baseline(f"The paper's optimiser. {UNREACHABLE}", partial(solved, SOLVERS["ao"])),
    "fast": Baseline(f"The fast solver. {UNREACHABLE}", partial(solved, SOLVERS["fast"]), "never"),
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
