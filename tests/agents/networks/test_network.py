import gymnasium as gym
import numpy as np
import pytest
import torch
from numpy.testing import assert_allclose

import ris_agents
import ris_gym
from ris_agents.networks import ops as twin
from ris_agents.networks.predictor import strongest_wave
from ris_agents.training.imitation import phase_free_distance
from ris_agents.training.rollout import RolloutTrainer
from ris_gym import Scenario, Task
from ris_gym.channels.cascade import in_snr_units


def design_of(name, scenario, H):
    action, _ = ris_agents.load(name, scenario).predict(ris_gym.encode_observation(scenario, H))
    return ris_gym.decode_action(scenario, action)


@pytest.mark.parametrize("name", ["default", "ppo"])
def test_the_network_respects_the_problems_symmetries(name, paper, rng):
    H = ris_gym.sample_channels(paper, 4, 0)
    plain = design_of(name, paper, H)
    users, elements = [2, 0, 1], rng.permutation(30)
    phases = np.exp(7j * rng.random((4, 3, 1, 1)))
    for changed, f, p in (
        (H[:, users], plain.f, plain.p[:, users]),
        (H[..., elements], plain.f[:, elements], plain.p),
        (H[:, :, ::-1], plain.f, plain.p),
        (H * phases, plain.f, plain.p),
    ):
        design = design_of(name, paper, changed)
        assert_allclose(design.f, f, atol=5e-3)
        assert_allclose(design.p, p, rtol=1e-3)


@pytest.mark.filterwarnings("ignore::ris_gym.InputWarning")
@pytest.mark.parametrize("name", ["default", "ppo", "mobile"])
@pytest.mark.parametrize("sizes", [(1, 1, 1), (200, 7, 2)])
@pytest.mark.parametrize(("power_dbm", "threshold"), [(-60, 0.1), (100, 0.1), (0, 0)])
def test_one_set_of_weights_acts_at_any_size_and_power(name, sizes, power_dbm, threshold):
    scenario = Scenario(*sizes, power_dbm, sinr_threshold=threshold)
    H = ris_gym.sample_channels(scenario, 3, 0)
    H[0], H[1, 0] = 0, 0
    assert_allclose(abs(design_of(name, scenario, H).f[2]), 1, atol=1e-4)


def test_the_pytorch_twin_agrees_with_the_closed_forms(paper, rng):
    H, f = ris_gym.sample_channels(paper, 60, 0), np.exp(7j * rng.random((60, 30)))
    served = ris_gym.served_rate(paper, H, ris_gym.complete_design(paper, H, f))
    G = twin.observed_channel(paper, torch.from_numpy(ris_gym.encode_observation(paper, H)))
    gains = twin.squared_norm(twin.received(G, torch.from_numpy(f[:, None]).to(G.dtype)))
    merit = twin.merit(gains[:, 0], 0.1).numpy()
    assert 0 < np.mean(served > 0) < 1
    assert_allclose(merit[served > 0], served[served > 0], rtol=1e-4)
    assert merit[served == 0].max() < 3 * np.log2(1.1)


def test_the_gradient_of_the_rate_matches_finite_differences(small):
    G = torch.from_numpy(in_snr_units(small, ris_gym.sample_channels(small, 3, 0)))
    phases = torch.arange(18.0, dtype=torch.float64).reshape(3, 1, 6).requires_grad_()

    def rate(phases):
        return twin.merit(twin.squared_norm(twin.received(G, torch.exp(1j * phases))), 0.1)

    assert torch.autograd.gradcheck(rate, phases)


def test_the_differentiable_reward_is_the_envs(rng):
    task = Task.build(env="TransRISMobile-v0", phase_bits=3, min_amplitude=0.5)
    trainer = RolloutTrainer(
        ris_agents.load_config("mobile").replace(batch_size=2), task, torch.device("cpu")
    )
    envs = gym.make_vec(task.env_id, 2, scenario=task)
    envs.reset(seed=0)
    obs = torch.from_numpy(trainer.envs.reset(seed=0)[0])
    for action in rng.uniform(-1, 1, (3, 2, 87)).astype(np.float32):
        reward, obs = trainer.step(obs, torch.from_numpy(action))
        expected_obs, expected = envs.step(action)[:2]
        assert_allclose(reward, expected, rtol=1e-4)
        assert_allclose(obs, expected_obs, atol=1e-5)


def test_the_imitation_loss_ignores_a_common_phase_and_nothing_else():
    target = torch.tensor([1, 1j])
    assert phase_free_distance(target * np.exp(2j), target) == pytest.approx(0, abs=1e-6)
    assert phase_free_distance(torch.tensor([1, -1j]), target) == pytest.approx(2, abs=1e-6)
    assert phase_free_distance(2 * target, target) == pytest.approx(1, abs=1e-6)


def test_the_predictor_finds_a_plane_wave_between_its_bins():
    wave = torch.exp(0.7345j * torch.arange(30)) / 30**0.5
    assert_allclose(strongest_wave(3j * wave[None]), wave, atol=1e-3)
