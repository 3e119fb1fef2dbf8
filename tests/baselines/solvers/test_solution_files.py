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
