import pytest
import scipy.io
from numpy.testing import assert_equal

import ris_gym
from ris_baselines import load_solution, save_solution, solve


@pytest.mark.parametrize("suffix", [".npz", ".mat", ".csv"])
@pytest.mark.parametrize(("count", "sizes"), [(3, (6, 2, 3)), (1, (1, 1, 1))])
def test_a_saved_solution_comes_back_whole(tmp_path, suffix, count, sizes):
    scenario = ris_gym.Scenario(*sizes, power_dbm=20)
    H = ris_gym.sample_channels(scenario, count, 0)
    H[1:2] = 0
    solution = solve(scenario, H)
    save_solution(tmp_path / f"s{suffix}", scenario, solution)
    stored, loaded = load_solution(tmp_path / f"s{suffix}")
    assert stored == scenario
    assert_equal(*(vars(each) | {"design": vars(each.design)} for each in (loaded, solution)))


def test_a_mat_file_has_the_documented_shapes(tmp_path, paper):
    solution = solve(paper, ris_gym.sample_channels(paper, 2, 0), "fast")
    save_solution(tmp_path / "s.mat", paper, solution)
    shapes = {name: shape for name, shape, _ in scipy.io.whosmat(tmp_path / "s.mat")}
    assert shapes.items() >= {"f": (2, 30), "p": (2, 3), "W": (2, 4, 3), "status": (2, 1)}.items()


FEEDS = {"env": "TransRISMultiFeed-v0", "n_feeds": 2}


@pytest.mark.parametrize(
    ("options", "version"),
    [
        (FEEDS, 2),
        (FEEDS | {"access": "rsma", "objective": "max_min"}, 3),
        ({"access": "noma", "objective": lambda rates, power_w: rates.prod(-1)}, 3),
    ],
)
def test_a_solution_keeps_its_score_split_objective_and_access(tmp_path, options, version):
    task = ris_gym.Task.build(n_elements=4, n_users=2, surface_rows=2, power_dbm=30, **options)
    solution = solve(task, ris_gym.sample_channels(task.scenario, 2, 0), "general")
    for suffix in (".npz", ".csv", ".mat"):
        save_solution(tmp_path / f"s{suffix}", task, solution)
        stored, loaded = load_solution(tmp_path / f"s{suffix}")
        assert stored == task
        assert_equal(*(vars(each) | {"design": vars(each.design)} for each in (loaded, solution)))
    file = scipy.io.loadmat(tmp_path / "s.mat", squeeze_me=True)
    assert (file["format_version"], file["access"]) == (version, task.access)
    assert ("objective" in file["scenario"]) == (version == 3)


def test_a_solution_for_another_objective_is_not_saved_as_the_papers(tmp_path, small):
    task = ris_gym.Task.build(small, objective="max_min")
    solution = solve(task, ris_gym.sample_channels(small, 1, 0), "fast")
    with pytest.raises(ris_gym.InputError, match="give the task"):
        save_solution(tmp_path / "s.npz", small, solution)
