"""Packet queues, against a plain list of packets."""

import gymnasium as gym
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from ris_gym import InputError, Schedule, Task, Traffic

TRAFFIC = "TransRISTraffic-v0"


class Packets:
    """Each packet is its unsent bits and the slots that it has been shown."""

    def __init__(self, deadline):
        self.waiting, self.deadline, self.delays = [], deadline, []

    def slot(self, bits):
        delivered = 0
        for packet in self.waiting:
            packet[1] += 1
            sent = min(bits, packet[0])
            packet[0], bits = packet[0] - sent, bits - sent
            if not packet[0]:
                delivered += 1
                self.delays.append(packet[1])
        unsent = [packet for packet in self.waiting if packet[0]]
        self.waiting = [packet for packet in unsent if packet[1] < self.deadline]
        return delivered, len(unsent) - len(self.waiting)


@pytest.mark.parametrize("deadline", [1, 4])
@pytest.mark.parametrize(("rate", "bits"), [((0, 0.3, 2), 5000), (6, 700)])
def test_the_queues_agree_with_a_list_of_packets(rate, bits, deadline, rng):
    traffic = Traffic(arrival_rate=rate, packet_bits=bits, deadline_slots=deadline)
    traffic.reset(Task.build(n_users=3), rng)
    users, totals = [Packets(deadline) for _ in range(3)], np.zeros(2)
    for _ in range(200):
        for user, count in zip(users, traffic.info()["arrived"], strict=True):
            user.waiting += [[bits, 0] for _ in range(count)]
        backlog = [sum(packet[0] for packet in user.waiting) for user in users]
        assert_allclose(traffic.weights(), backlog)
        assert_allclose(traffic.unsent().sum(1) * bits, backlog)
        read = traffic.read(traffic.observe())
        assert_allclose(read.all_rate * 1000, backlog)
        left = [deadline - user.waiting[0][1] if user.waiting else 0 for user in users]
        assert_array_equal(read.slots_left, left)

        rates = rng.integers(0, 9, 3).astype(float)  # Whole rates often end a packet exactly.
        reward, info = traffic.step(rates, 1.0, rng), traffic.info()
        ended = np.array([user.slot(1000 * x) for user, x in zip(users, rates, strict=True)])
        assert_array_equal(np.c_[info["delivered"], info["lost"]], ended)
        assert reward == -ended[:, 1].sum()
        totals += ended.sum(0)
    assert totals.all() and traffic.score() == totals[0] / totals.sum()
    assert info["mean_delay"] == pytest.approx(np.mean([x for u in users for x in u.delays]))


def test_every_policy_meets_the_same_arrivals_and_channels():
    def played(seed):
        env, rng = gym.make(TRAFFIC, n_elements=8), np.random.default_rng(seed)
        infos = [env.reset(seed=3)[1]]
        infos += [env.step(rng.uniform(-1, 1, env.action_space.shape))[4] for _ in range(100)]
        return np.array([x["arrived"] for x in infos]), env.unwrapped.channel, infos[-1]["rates"]

    (arrived, channel, rates), other = played(0), played(1)
    assert_array_equal(arrived, other[0])
    assert_array_equal(channel, other[1])
    assert not np.allclose(rates, other[2]) and arrived.mean() == pytest.approx(1 / 6, abs=0.05)


@pytest.mark.parametrize("mode", ["NextStep", "SameStep"])
def test_a_batch_gives_what_gymnasiums_own_vector_env_gives(mode):
    options = {"n_elements": 8, "max_episode_steps": 3, "dynamics.arrival_rate": 0.8}
    ours = Schedule(gym.make_vec(TRAFFIC, 2, autoreset_mode=mode, **options))
    makers = [lambda: Schedule(gym.make(TRAFFIC, **options))] * 2
    theirs = gym.vector.SyncVectorEnv(makers, autoreset_mode=mode)
    steps = [[envs.reset(seed=0) for envs in (ours, theirs)]]
    steps += [[envs.step(np.zeros((2, 6))) for envs in (ours, theirs)] for _ in range(8)]
    for own, other in steps:
        assert own[-1].keys() == other[-1].keys()
        assert_allclose(own[0], other[0], atol=2e-3)
        for name in ("arrived", "lost", "order", "_arrived"):
            assert_array_equal(own[-1][name], other[-1][name])


def test_no_packets_count_as_all_delivered_and_cost_no_power():
    env = Schedule(gym.make(TRAFFIC, dynamics={"arrival_rate": 0}))
    env.reset(seed=0)
    info = env.step(np.zeros(6))[4]
    assert info["score"] == 1 and not env.unwrapped.design.V.any()


def test_a_frame_shows_the_queues():
    def panel(rate):
        env = gym.make(TRAFFIC, render_mode="rgb_array", dynamics=Traffic(rate), n_elements=8)
        env.reset(seed=0)
        return env.render()[:, 960:]

    assert (panel(3) < 200).mean() > 1.5 * (panel(0) < 200).mean()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"dynamics": {"arrival_rate": [1, 2]}}, "2 values for 6 users"),
        ({"dynamics": {"arival_rate": 1}}, "did you mean 'arrival_rate'"),
        ({"dynamics.deadline_slots": 0}, "deadline_slots"),
        ({"dynamics": "long_term", "dynamics.packet_bits": 1}, "field of Traffic"),
        ({"dynamics": None}, "needs dynamics"),
        ({"dynamics": 3}, "subclass of ris_gym.Dynamics"),
        ({"sinr_threshold": 0.1}, "sinr_threshold=0"),
        ({"switching_cost": 0.5}, "switching_cost=0"),
        ({"objective": "max_min"}, "only dynamics='long_term'"),
    ],
)
def test_a_bad_setting_is_refused(options, message):
    with pytest.raises(InputError, match=message):
        gym.make(TRAFFIC, **options)
