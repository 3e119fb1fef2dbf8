"""Each wrapper inside Refine works, or is refused."""

import pickle

import gymnasium as gym
import numpy as np
import pytest
from gymnasium import wrappers
from gymnasium.vector import AutoresetMode
from gymnasium.wrappers import vector
from numpy.testing import assert_allclose
from stable_baselines3.common.monitor import Monitor, load_results
from stable_baselines3.common.vec_env import DummyVecEnv, VecMonitor, VecNormalize

import ris_gym
from ris_agents import RisVecEnv
from ris_baselines import Entry
from ris_baselines.evaluation.scored_task import scored_task
from ris_baselines.scoring.play import play
from ris_baselines.scoring.samples import Samples
from ris_gym import InputError, Refine

ID = "TransRISMultiFeed-v0"
SMALL = {"n_elements": 9, "n_users": 2, "n_feeds": 2, "power_dbm": 38}
STEPS = 3


def make(**options):
    return gym.make(ID, **SMALL | options)


def make_vec(**options):
    return gym.make_vec(ID, 2, **SMALL | options)


def run(env, steps=STEPS, seed=0):
    env.reset(seed=seed)
    return [env.step(np.full(env.action_space.shape, 0.2)) for _ in range(steps)]


class Bonus(gym.Wrapper):
    def step(self, action):
        obs, reward, *rest = self.env.step(action)
        return obs, reward + 0.01, *rest


class Quarter(gym.Wrapper):
    def step(self, action):
        obs, reward, *ends, info = self.env.step(action)
        return obs, reward / 4, *ends, info | {"score": info["score"] / 4}


class OwnMonitor(Monitor):
    pass


@pytest.mark.parametrize("limit", [1, 50])
@pytest.mark.parametrize("between", [lambda env: env, gym.Wrapper])
@pytest.mark.parametrize("counter", [Monitor, OwnMonitor, wrappers.RecordEpisodeStatistics])
def test_a_counter_inside_records_the_views_episodes(counter, between, limit):
    env = Refine(between(counter(make(max_episode_steps=limit))), STEPS)
    for seed in range(2):
        results, plain = run(env, seed=seed), run(Refine(make(), STEPS), seed=seed)
        assert [each[1:4] for each in results] == [each[1:4] for each in plain]
        assert ["episode" in each[4] for each in results] == [False, False, True]
        record = results[-1][4]["episode"]
        assert record["r"] == pytest.approx(sum(each[1] for each in results), abs=1e-6)
        assert record["l"] == STEPS


def test_a_monitor_keeps_its_file_and_its_env(tmp_path):
    monitor = Monitor(make(), str(tmp_path), info_keywords=("score",))
    results = run(Refine(monitor, STEPS), 2 * STEPS)
    monitor.close()
    assert monitor.get_episode_lengths() == [STEPS, STEPS] and monitor.total_steps == 2 * STEPS
    assert_allclose(load_results(tmp_path)["score"], [each[4]["score"] for each in results[2::3]])
    monitor.reset()
    assert "sum_rate" in monitor.step(monitor.action_space.sample())[4]


def test_a_pickled_view_goes_on_counting():
    env = Refine(Monitor(make()), STEPS)
    run(env, STEPS - 1)
    assert pickle.loads(pickle.dumps(env)).step(np.zeros(7))[4]["episode"]["l"] == STEPS


def test_autoreset_inside_acts_as_it_does_outside():
    inside = Refine(wrappers.Autoreset(make(max_episode_steps=1)), STEPS)
    outside = wrappers.Autoreset(Refine(make(), STEPS))
    assert [each[1:4] for each in run(inside, 9)] == [each[1:4] for each in run(outside, 9)]


@pytest.mark.parametrize("limit", [1, 50])
@pytest.mark.parametrize("mode", [AutoresetMode.NEXT_STEP, AutoresetMode.SAME_STEP])
def test_a_vector_counter_inside_records_what_it_records_outside(mode, limit):
    options = {"autoreset_mode": mode, "max_episode_steps": limit}
    inside = Refine(vector.RecordEpisodeStatistics(make_vec(**options)), STEPS)
    outside = vector.RecordEpisodeStatistics(Refine(make_vec(**options), STEPS))
    for own, other in zip(run(inside, 8), run(outside, 8), strict=True):
        assert own[4].keys() == other[4].keys()
        for key in "rl" if "episode" in own[4] else "":
            assert_allclose(own[4]["episode"][key], other[4]["episode"][key])
    assert list(inside.env.length_queue) == [STEPS] * 4


def in_each(wrapper):
    return make_vec(vectorization_mode="sync", wrappers=[wrapper])


@pytest.mark.parametrize(
    "inner",
    [
        lambda: wrappers.TransformReward(make(), lambda reward: reward / 100),
        lambda: wrappers.ClipReward(make(), -100, 100),
        lambda: wrappers.NormalizeReward(make()),
        lambda: Monitor(Bonus(make())),
        lambda: Bonus(make(objective="energy_efficiency")),
        lambda: Quarter(make(sinr_threshold=0)),
        lambda: wrappers.RescaleAction(make(), np.float32(0), np.float32(1)),
        lambda: wrappers.DelayObservation(make(), 1),
        lambda: vector.TransformReward(make_vec(), np.negative),
        lambda: vector.NormalizeReward(make_vec()),
        lambda: vector.DictInfoToList(make_vec()),
        lambda: in_each(Bonus),
        lambda: in_each(wrappers.RecordEpisodeStatistics),
        lambda: VecMonitor(RisVecEnv(ID, 2, **SMALL)),
        lambda: VecNormalize(RisVecEnv(ID, 2, **SMALL)),
    ],
)
def test_a_wrapper_that_cannot_work_inside_is_sent_outside(inner):
    with pytest.raises(InputError, match=r"put .*outside"):
        run(Refine(inner(), STEPS))


@pytest.mark.parametrize("view", [ris_gym.Beamspace, ris_gym.DiscretePhases, ris_gym.RisOnlyAction])
@pytest.mark.filterwarnings("ignore::ris_gym.InputWarning")
def test_no_view_lets_its_actions_be_rescaled(view):
    env = gym.make("TransRIS-v0", phase_bits=2)
    view(wrappers.RescaleAction(env, np.float32(-1), np.float32(1)))
    with pytest.raises(InputError, match="put RescaleAction outside"):
        view(wrappers.RescaleAction(env, np.float32(0), np.float32(1)))


def test_a_negative_objective_is_rewarded_in_every_step():
    env = make(objective=lambda rates, _: np.log(rates / 100).sum(-1), sinr_threshold=0)
    _, rewards, _, _, infos = zip(*run(Refine(env, STEPS)), strict=True)
    assert_allclose(rewards[1:], np.diff([info["score"] for info in infos]), atol=1e-9)
    assert infos[-1]["score"] < 0


def test_no_view_drops_the_wrapper_of_a_vec_env():
    with pytest.raises(InputError, match="put VecNormalize outside"):
        ris_gym.Beamspace(VecNormalize(RisVecEnv()))


@pytest.mark.parametrize(
    "options",
    [
        {"objective": "energy_efficiency"},
        {"objective": "least_power"},
        {"sinr_threshold": 0, "rate_weights": [1, 3]},
        {"power_dbm": 20, "estimation_error": 0.3},
    ],
)
@pytest.mark.filterwarnings("ignore::ris_gym.InputWarning")
def test_a_wrapper_that_keeps_the_reward_is_accepted(options):
    rewards = [each[1] for each in run(Refine(make(**options), STEPS))]
    assert [each[1] for each in run(Refine(gym.Wrapper(make(**options)), STEPS))] == rewards
    envs = make_vec(**options, vectorization_mode="sync")
    assert_allclose([each[1][0] for each in run(Refine(envs, STEPS))], rewards, atol=1e-6)


def test_the_spec_has_the_views_length_and_evaluate_keeps_the_envs():
    env = make(max_episode_steps=7)
    assert Refine(env, 100).spec.max_episode_steps == 100 and env.spec.max_episode_steps == 7
    assert Refine(make_vec(), 100).spec.max_episode_steps == 100
    assert Refine(RisVecEnv(ID), 100).get_attr("spec")[0].max_episode_steps == 100
    assert scored_task(Monitor(Refine(env, 100)), None).slots == 7


def test_whole_episodes_are_scored_with_a_monitor_inside():
    samples = Samples.draw("episode", make().unwrapped.task, 1, 0, "test", 3)
    wraps = (lambda env: Refine(env, STEPS), lambda env: Refine(Monitor(env), STEPS))
    assert_allclose(*(play(Entry(lambda _: np.zeros(7), wrap), samples).reward for wrap in wraps))


@pytest.mark.filterwarnings("error::RuntimeWarning")
def test_a_ris_vec_env_is_reset_as_a_dummy_vec_env_is():
    ours = Refine(RisVecEnv(ID, 2, **SMALL), STEPS)
    theirs = DummyVecEnv([lambda: Refine(make(), STEPS)] * 2)
    channel = ris_gym.sample_channels(make().unwrapped.task, 1, 0, split="train")[0]
    held = [{"channel": channel}, {}]
    for seed, options, steps in ((0, held, 1), (None, held, 1), (1, None, STEPS)):
        for envs in (ours, theirs):
            envs.set_options(options)
            if seed is not None:
                envs.seed(seed)
        assert_allclose(ours.reset(), theirs.reset(), atol=1e-4)
        np.testing.assert_equal(ours.reset_infos, theirs.reset_infos)
        for _ in range(steps):
            assert_allclose(*(envs.step(np.ones((2, 7)))[1] for envs in (ours, theirs)), atol=1e-3)
    assert ours.reset_infos == theirs.reset_infos == [{}, {}]
    for kind in (Refine, ris_gym.Beamspace, Monitor, wrappers.TimeLimit):
        assert ours.env_is_wrapped(kind) == theirs.env_is_wrapped(kind)
