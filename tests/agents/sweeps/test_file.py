import json

import pytest

from ris_agents import TrainConfig, load_config
from ris_agents.sweeps.file import SweepFile
from ris_gym import InputError, InputWarning


def test_a_single_value_is_a_list_of_one():
    single = {"methods": "FAST", "configs": "ppo", "policies": "sac", "trainers": "a:b", "seeds": 4}
    lists = {name: [value] for name, value in single.items()}
    assert SweepFile(**single, grid={"n_users": 2}) == SweepFile(**lists, grid={"n_users": [2]})
    config = TrainConfig(policy="mlp", hidden=8, mix={"n_users": 2})
    assert (config.hidden, config.mix) == ((8,), {"n_users": [2]})


def test_repeats_are_found_without_comparing_every_pair():
    compared = []

    class Value(float):
        __hash__ = float.__hash__

        def __eq__(self, other):
            compared.append(other)
            return float(self) == float(other)

    values = [[Value(each)] for each in range(1000)]
    with pytest.raises(InputError, match=r"noise_dbm must list .* none twice"):
        SweepFile(methods="fast", grid={"noise_dbm": [*values, [999]]})
    assert len(compared) == 1


def test_a_setting_that_the_grid_overrules_is_named():
    with pytest.warns(InputWarning, match=r"n_users is in \[grid\]"):
        SweepFile(methods="fast", scenario={"n_users": 3}, grid={"n_users": [1, 2]})


def test_a_config_finds_several_channel_files_beside_itself(tmp_path):
    (tmp_path / "own.toml").write_text('channels = ["Hr.mat", "G.mat"]')
    config = load_config(tmp_path / "own.toml")
    assert config.channels == [str(tmp_path / "Hr.mat"), str(tmp_path / "G.mat")]
    assert TrainConfig(**json.loads(json.dumps(config.to_dict()))) == config
    assert TrainConfig(channels=["H.npy"]).channels == "H.npy"
    with pytest.raises(InputError, match="a list of paths"):
        TrainConfig(channels=[])
