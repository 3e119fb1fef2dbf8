import gymnasium as gym
import numpy as np
import pytest
from gymnasium.wrappers import FlattenObservation, NormalizeObservation, TransformObservation
from numpy.testing import assert_allclose

import ris_gym
from ris_gym import InputWarning, RisOnlyAction, VectorRisOnlyAction
from ris_gym.support.arrays import onto_disc

ACTION = np.cos(np.arange(60), dtype=np.float32)


def make():
    return gym.make("TransRIS-v0", power_dbm=15)


def changed(function):
    return lambda env: TransformObservation(env, function, env.observation_space)


@pytest.mark.parametrize(
    "recode", [lambda env: env, FlattenObservation, NormalizeObservation, gym.Wrapper]
)
def test_the_closed_forms_use_the_noisy_channel_that_the_policy_saw(recode, rng):
    noisy = []

    def add_noise(obs):
        noisy.append(obs + 5 * rng.standard_normal(720))
        return noisy[-1]

    env = RisOnlyAction(recode(changed(add_noise)(make())))
    env.reset(seed=0)
    scenario, f = env.unwrapped.scenario, onto_disc(ACTION.view(np.complex64))
    for _ in range(3):
        design = ris_gym.complete_design(
            scenario, ris_gym.decode_observation(scenario, noisy[-1]), f
        )
        expected = ris_gym.sinr(scenario, env.unwrapped.channel, design)
        with pytest.warns(InputWarning, match="as the policy sees it"):
            *_, info = env.step(ACTION)
        assert_allclose(info["sinr"], expected, rtol=1e-4)


@pytest.mark.filterwarnings("error", "ignore:.*keeps the order")
@pytest.mark.parametrize(
    "wrap",
    [
        NormalizeObservation,
        changed(np.cbrt),
        changed(lambda obs: obs / 7),
        gym.Wrapper,
        lambda env: NormalizeObservation(gym.Wrapper(env)),
    ],
)
def test_a_wrapper_that_hides_nothing_changes_no_reward(wrap):
    both = RisOnlyAction(wrap(make())), RisOnlyAction(make())
    for env in both:
        env.reset(seed=0)
    assert both[0].step(ACTION)[1] == pytest.approx(both[1].step(ACTION)[1], abs=1e-5)


@pytest.mark.filterwarnings("error")
def test_the_vector_wrapper_takes_a_sync_env():
    modes = "sync", "vector_entry_point"
    both = [VectorRisOnlyAction(gym.make_vec("TransRISMobile-v0", 2, mode)) for mode in modes]
    for envs in both:
        envs.reset(seed=0)
    assert_allclose(*(envs.step(np.stack([ACTION, -ACTION]))[1] for envs in both), rtol=1e-5)


def test_a_spec_lists_only_the_users_own_wrappers():
    env = RisOnlyAction(NormalizeObservation(gym.wrappers.ClipAction(make())))
    names = [each.name for each in env.spec.additional_wrappers]
    assert names == ["ClipAction", "NormalizeObservation", "RisOnlyAction"]
