import dataclasses
import json

import numpy as np
import pytest

from ris_gym import InputError, InputWarning, Scenario, Task
from ris_gym.settings.base import added_later


def test_numpy_values_become_plain_ones():
    scenario = Scenario(
        n_elements=np.int64(8), power_dbm=np.float32(-2), noise_dbm=np.array([-50, -51, -52])
    )
    assert scenario == Scenario(n_elements=8, power_dbm=-2, noise_dbm=(-50, -51, -52))
    assert Scenario(**json.loads(json.dumps(scenario.to_dict()))) == scenario


def test_a_scenario_cannot_change(paper):
    with pytest.raises(dataclasses.FrozenInstanceError):
        paper.n_users = 2


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"n_elemnts": 3}, "did you mean 'n_elements'"),
        ({"n_users": 0}, "n_users = 0"),
        ({"n_users": 2.5}, "n_users = 2.5"),
        ({"n_users": True}, "should be a number"),
        ({"power_dbm": float("nan")}, "power_dbm = nan"),
        ({"noise_dbm": [-50, -50]}, "2 values for 3 users"),
        ({"distance_m": (60, 20)}, "inner radius first"),
        ({"n_elements": 10**9}, "65,536"),
        ({"n_users": 11}, "no power can give 11 users"),
        ({"sinr_threshold": 0.5}, r"below 1 / \(n_users - 1\) = 0.5"),
    ],
)
def test_a_bad_setting_gets_one_line_that_names_it(settings, message):
    with pytest.raises(InputError, match=message) as caught:
        Scenario(**settings)
    assert "\n" not in str(caught.value)


def test_ten_users_are_still_possible_and_one_user_has_no_limit():
    assert Scenario(n_users=10).n_users == 10
    assert Scenario(n_users=1, sinr_threshold=100).sinr_threshold == 100


def test_a_task_is_rebuilt_from_its_options():
    task = Task.build(env="transrismobile-v0", n_users=2, phase_bits=2, speed_mps=3)
    assert Task.build(json.loads(json.dumps(task.options()))) == task


def test_mobility_settings_are_not_ignored_by_the_static_env():
    with pytest.raises(InputError, match="setting of TransRISMobile-v0"):
        Task.build(speed_mps=3)


def test_a_setting_added_later_names_a_result_only_once_it_is_changed():
    @dataclasses.dataclass(frozen=True)
    class Later(Scenario):
        tilt: float = added_later(0.0)

    assert Later().key() == Scenario().key() and "surface_rows" not in Scenario().key()
    assert Later(tilt=1).key() == Scenario().key() | {"tilt": 1.0}


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"noise_dbm": 1e-8}, "looks like watts; .* -50"),
        ({"power_dbm": 0.1}, "looks like watts; .* 20"),
        ({"reference_gain_db": 1e-3}, "looks like a ratio; .* -30"),
        ({"noise_dbm": -174, "power_dbm": -30}, "per hertz"),
        ({"env": "TransRISMobile-v0", "carrier_ghz": 3.5e9}, "hertz"),
        ({"env": "TransRISMobile-v0", "slot_ms": 0.01}, "seconds"),
        ({"env": "TransRISMultiFeed-v0", "direct_gain_db": 0.01}, "looks like a ratio; .* -20"),
        (
            {"env": "TransRISMultiFeed-v0", "n_elements": 256},
            "strip of 8 by 32.*'square'. To keep.*rows=8",
        ),
        ({"env": "TransRISMultiFeed-v0", "n_elements": 61}, "strip of 1 by 61.*choose an n_el"),
    ],
)
def test_a_setting_that_is_probably_not_meant_warns(options, message):
    with pytest.warns(InputWarning, match=message):
        Task.build(**options)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(("elements", "rows"), [(256, 16), (128, 8), (30, 5), (100, 10)])
def test_square_takes_the_squarest_grid(elements, rows):
    for env in ("TransRIS-v0", "TransRISMultiFeed-v0"):
        task = Task.build(env=env, n_elements=elements, surface_rows="square")
        assert task.scenario.surface_rows == rows
