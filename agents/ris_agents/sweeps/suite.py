"""`suite`: the standard sweep over all envs, with the user's own policies and trainers."""

import dataclasses
import os
from collections.abc import Sequence
from functools import partial
from pathlib import Path
from typing import Any

from ris_agents.policy_specs import PolicySpec
from ris_agents.sweeps.plan import SweepJob, plan_of
from ris_agents.sweeps.run import SweepResult, run_sweep
from ris_baselines.reports.folders import SWEEP
from ris_baselines.running.jobs import Compute
from ris_baselines.scoring.entry import seeds_of
from ris_baselines.scoring.fairness import origin_of
from ris_gym.readers.settings import read_settings
from ris_gym.registry import problem_named
from ris_gym.support.errors import InputError, check_names

FILE = Path(__file__).with_name("suite.toml")
FOR_A_TRIAL = ("seeds", "count", "steps")


def suite(
    out: str | os.PathLike[str],
    policies: Sequence[str] = (),
    *,
    trainers: Sequence[str] = (),
    envs: Sequence[str] = (),
    allow_pickle: bool = False,
    compute: Compute | None = None,
    **changes: Any,
) -> SweepResult:
    """Run the standard suite into the folder `out`. The result's table is the scorecard.

    Args:
        policies: Whatever `ris-gym evaluate` takes. One that was trained in an env plays that env
            alone. Without policies or trainers, the shipped agents are scored.
        trainers: Each is "file.py:function", where `function(task, seed, steps)` returns a policy.
        envs: The ids to run. By default all in which one of the policies or trainers plays.
        allow_pickle: Open SB3 zips, which can run code.
        compute: Where the jobs run. By default on all cores.
        **changes: `seeds`, `count` or `steps`, for a quick trial. The report then says so.
    """
    check_names(changes, FOR_A_TRIAL)
    standard = read_settings(FILE)
    policies, trainers = _listed(policies), _listed(trainers)
    chosen = [problem_named(each).env_id for each in _listed(envs)]
    settings = {"seeds": standard["seeds"], "steps": standard["steps"]}
    with SWEEP.claim(Path(out)):
        homes = {text: _env_of(text, allow_pickle) for text in policies}
        if idle := [text for text in homes if chosen and homes[text] not in (None, *chosen)]:
            raise InputError(f"{idle[0]} is for {homes[idle[0]]}; add that env, or leave it out")
        jobs, ours, unlisted = list[SweepJob](), {}, {}
        for sweep in standard["sweeps"]:
            env, shipped = sweep["env"], sweep["policies"]
            own = [text for text in policies if homes[text] in (None, env)]
            if not (policies or trainers):
                own = [*shipped, *(f"{name}@untrained" for name in shipped)]
            if env in (chosen or [env]) and (own or trainers):
                values = settings | sweep | changes | {"allow_pickle": allow_pickle}
                values |= {"policies": list(dict.fromkeys(own + shipped)), "trainers": trainers}
                planned = plan_of(Path("suite"), values)[1]
                jobs += [dataclasses.replace(job, point={"env": env}) for job in planned]
                ours[env], asked = {*sweep["methods"], *shipped}, [*map(PolicySpec.parse, own)]
                unlisted[env] = {name for name in ours[env] if PolicySpec(name) not in asked}
        from ris_agents.sweeps.scorecard import (  # It loads Matplotlib.
            SuiteSummary,
            write_scorecard,
        )

        suite = SuiteSummary(standard["name"], settings | changes, bool(changes), ours, unlisted)
        return run_sweep(jobs, Path(out), compute or Compute(), partial(write_scorecard, suite))


def _listed(specs: Sequence[str]) -> list[str]:
    return [os.fspath(each) for each in ([specs] if isinstance(specs, str | Path) else specs)]


def _env_of(text: str, allow_pickle: bool) -> str | None:
    """Return the env that a policy was trained in, if it knows."""
    spec = PolicySpec.parse(text)
    if spec.run:
        return spec.run.task.env_id
    return origin_of(seeds_of(spec.load(None, allow_pickle))[0].policy).settings.get("env")
