"""The contest wherever the channel is not known exactly, or the RIS does not do as it is told."""

from dataclasses import replace
from functools import partial

from ris_baselines.contests.solved import played
from ris_baselines.contests.tuning import tune_tactics
from ris_baselines.scoring.contest import Baseline, Contest
from ris_baselines.scoring.play import play
from ris_baselines.scoring.samples import Samples
from ris_baselines.scoring.score import Score
from ris_baselines.solvers.expert import Expert
from ris_baselines.solvers.methods import SOLVERS
from ris_baselines.solvers.solver import Request


def _tuned(name: str, true_channel: bool, samples: Samples, request: Request) -> Score:
    tuned = tune_tactics(samples.task, true_channel=true_channel, slots=samples.episode_slots)
    tactics = tuned.to_dict()
    score = play(Expert(samples.task, "fast", **tactics), samples, true_channel=true_channel)
    return replace(score, settings={name: tactics})


TUNED_SOLVER = Baseline(
    "The fast solver with its tactics tuned on validation episodes. Never moving is among them.",
    partial(_tuned, "tuned_solver", False),
)
PERFECT_KNOWLEDGE = Baseline(
    "Tuned likewise, and shown the true channel. It is a ceiling in practice, not a proven bound.",
    partial(_tuned, "perfect_knowledge", True),
)
# Any solver that is not batched would take hours over so many slots.
UNTUNED = {
    name: Baseline(
        f"{solver.description} It is not tuned.",
        partial(played, name),
        "always" if solver.batched else "never",
    )
    for name, solver in SOLVERS.items()
}
AGAINST_TUNED_SOLVER = Contest(
    unit="episode",
    count=100,
    metric="reward",
    baselines={"tuned_solver": TUNED_SOLVER, "perfect_knowledge": PERFECT_KNOWLEDGE} | UNTUNED,
    reference="tuned_solver",
    ceiling="perfect_knowledge",
    titles={"tuned_solver": "tuned solver", "perfect_knowledge": "ceiling"},
)
