import torch

import ris_agents
import ris_gym
from ris_agents.networks import multifeed


def test_the_multifeed_agent_inverts_no_complex_matrix_and_earns_the_same(monkeypatch):
    agent, invert = ris_agents.load("multifeed"), torch.linalg.inv_ex
    task = agent.task
    channels = ris_gym.sample_channels(task, 8, 0, split="validation")

    def rate():
        action, _ = agent.predict(ris_gym.encode_observation(task, channels))
        return ris_gym.served_rate(task, channels, ris_gym.decode_action(task, action)).mean()

    def as_on_mps(matrix):
        assert not matrix.is_complex()
        return invert(matrix)

    monkeypatch.setattr(torch.linalg, "inv_ex", as_on_mps)
    by_real_form = rate()
    monkeypatch.setattr(multifeed, "_inverse", lambda matrix: invert(matrix)[0])
    assert abs(by_real_form / rate() - 1) < 1e-3
