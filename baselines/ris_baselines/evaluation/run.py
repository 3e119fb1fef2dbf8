"""`evaluate`: policies and baselines on the same channels, or on the same episodes."""

from collections.abc import Mapping

from ris_baselines.contests import contest_of
from ris_baselines.evaluation.result import Evaluation
from ris_baselines.running.jobs import Compute
from ris_baselines.scoring.comparison import Curve
from ris_baselines.scoring.contest import BOUND
from ris_baselines.scoring.play import play
from ris_baselines.scoring.samples import Samples
from ris_baselines.solvers.solver import Request
from ris_gym.files.batch import Channels, file_name
from ris_gym.scenario import Scenario
from ris_gym.support import limits
from ris_gym.support.errors import InputError, naming
from ris_gym.support.policy import Policy
from ris_gym.support.settings import Options
from ris_gym.task import Task


def evaluate(
    policies: Mapping[str, Policy],
    scenario: Scenario | Task | None = None,
    H: Channels | None = None,
    *,
    count: int | None = None,
    seed: int = 0,
    schemes: bool = True,
    compute: Compute | None = None,
    cache: bool = True,
) -> Evaluation:
    """Score policies beside AO, the fast solver and the upper bound.

    With impairments or mobility it scores whole episodes instead, beside the fast solver as it
    is, tuned on validation episodes, and with perfect knowledge of the channel.

    Args:
        policies: By name, anything with `predict()` or a function from observation to action.
            The action may be the full one or the RIS-only one.
        scenario: A `Scenario`, or an env's `task`. By default the paper's.
        H: Channels, as an array or a file. By default they are drawn from the test stream.
        count: How many channels or episodes: by default all of `H`, or 200, or 100 episodes.
        seed: Of the drawn channels and of the solvers.
        schemes: Include the paper's three comparison schemes.
        compute: Where AO runs. By default on all cores.
        cache: Reuse and keep AO's results on disk.
    """
    if not isinstance(policies, Mapping):
        raise InputError("policies must be a dict from name to policy, such as {'mine': model}")
    if not isinstance(scenario, Task):
        task = Task.build(scenario, channels=H)
    else:
        task = scenario if H is None else scenario.with_channels(H)
    contest = contest_of(task)
    request = Request(seed, compute=compute or Compute(), cache=cache)
    if contest.unit == "channel" and task.channels is not None:
        count = len(task.channels) if count is None else count
        limits.check_whole("count", count, 1, len(task.channels))
    samples = Samples.draw(
        contest.unit, task, contest.count if count is None else count, request.seed, "test"
    )
    source = "drawn" if task.channels is None else file_name(H) or "given"
    about: Options = {"channels": source, "seed": request.seed, "count": samples.count}

    scores, curves = {}, {}
    for given, policy in policies.items():
        name = f"{given} (policy)" if given in (*contest.baselines, BOUND) else str(given)
        with naming(name):
            scores[name] = play(policy, samples)
        if curve := _curve(policy, contest.metric):
            curves[name] = curve
    for name in contest.lineup(schemes):
        scores[name] = contest.baselines[name].score(samples, request)
        about |= scores[name].settings or {}
    bound = contest.bound(samples) if contest.bound else None
    return Evaluation(task, scores, bound, about, curves)


def _curve(policy: Policy, metric: str) -> Curve | None:
    log = getattr(policy, "training_curve", None)
    if not (isinstance(log, dict) and log):
        return None
    return list(map(float, log["step"])), list(map(float, log[f"validation/{metric}"]))
