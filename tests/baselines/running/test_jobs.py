import os
import subprocess
import sys
from functools import partial

import pytest
from numpy.testing import assert_array_equal

import ris_gym
from ris_baselines import AOSettings, Compute, solve
from ris_baselines.running.jobs import Failure, run_jobs
from ris_baselines.solvers import fast
from ris_baselines.solvers.ao import scheme as schemes


def test_a_job_that_raises_or_kills_its_worker_loses_no_other():
    jobs = [partial(pow, number, 2) for number in range(8)]
    jobs[2], jobs[5] = partial(divmod, 1, 0), partial(os._exit, 1)
    results = dict(run_jobs(jobs, Compute(2), "test"))
    assert "ZeroDivisionError" in results.pop(2).reason
    assert isinstance(results.pop(5), Failure)
    assert results == {number: number**2 for number in (0, 1, 3, 4, 6, 7)}


BUSY = """
import time
from ris_baselines.running.jobs import Compute, run_jobs

def job():
    print("busy", flush=True)
    time.sleep(100)

list(run_jobs([job, job], Compute(2), "test"))
"""


@pytest.mark.skipif(os.name != "posix", reason="only there does an orphan get another parent")
def test_workers_end_when_their_command_is_killed():
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.DEVNULL}
    with subprocess.Popen([sys.executable, "-c", BUSY], **pipes) as command:
        assert command.stdout.readline().startswith(b"busy")
        command.kill()
        command.communicate(timeout=60)  # The pipe stays open for as long as any worker lives.


def test_workers_beside_a_scheduler_get_a_warning():
    with pytest.warns(ris_gym.InputWarning, match="workers has no effect"):
        Compute(2, "tcp://127.0.0.1:8786")


@pytest.mark.parametrize("method", ["ao", "fast"])
def test_results_do_not_depend_on_the_workers(small, method, monkeypatch):
    monkeypatch.setattr(fast, "ENTRIES_PER_JOB", 2 * small.channel_size)
    H = ris_gym.sample_channels(small, 6, 0)
    one, two = (solve(small, H, method, compute=Compute(workers)) for workers in (1, 2))
    assert_array_equal(one.design.f, two.design.f)


def test_the_cache_is_keyed_by_channel_scenario_and_settings(small, empty_cache, monkeypatch):
    calls, real = [], schemes.run_scheme
    monkeypatch.setattr(schemes, "run_scheme", lambda *args: calls.append(1) or real(*args))
    H = ris_gym.sample_channels(small, 3, 0)

    def solves(scenario, H, **options):
        calls.clear()
        return solve(scenario, H, cache=True, **options), len(calls)

    first, count = solves(small, H[:2])
    assert count == 2
    again, count = solves(small, H[::-1])
    assert count == 1
    assert_array_equal(again.design.W[2], first.design.W[0])
    assert solves(small.replace(power_dbm=6), H[:1])[1] == 1
    assert solves(small, H[:1], settings=AOSettings(max_rounds=2))[1] == 1
    for damage in (lambda text: text.replace('"p": [', '"p": [0, '), lambda text: text[:99]):
        for path in empty_cache.rglob("*.json"):
            path.write_text(damage(path.read_text()))
        assert solves(small, H)[1] == 3


def test_a_cache_that_cannot_be_written_is_only_a_warning(small, empty_cache):
    empty_cache.touch()
    with pytest.warns(ris_gym.InputWarning, match="RIS_GYM_CACHE"):
        assert solve(small, ris_gym.sample_channels(small, 1, 0), cache=True).feasible.all()
