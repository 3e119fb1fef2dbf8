"""Train a small network on the gradient of the rate, through the differentiable link."""

import argparse

import torch
from torch import Tensor, nn

import ris_baselines
import ris_gym
from ris_agents import functional

SCENARIO = ris_gym.Scenario()


class Mixer(nn.Module):
    """Weighs one row of each user's channel by the users' strengths, and returns the RIS action."""

    def __init__(self) -> None:
        super().__init__()
        K = SCENARIO.n_users
        self.weights = nn.Sequential(nn.Linear(K, 32), nn.Tanh(), nn.Linear(32, K))

    def forward(self, obs: Tensor) -> Tensor:
        rows = 1e3 * functional.decode_observation(SCENARIO, obs)[..., 0, :]
        weights = self.weights(torch.linalg.vector_norm(rows, dim=-1).log()).exp()
        f = (weights[..., None] * rows.conj()).sum(-2).sgn()
        return torch.view_as_real(f).flatten(-2)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--updates", type=int, default=500)
    parser.add_argument("--count", type=int, default=100, help="test channels")
    arguments = parser.parse_args()

    torch.manual_seed(0)
    network, untrained = Mixer(), Mixer()
    untrained.load_state_dict(network.state_dict())
    optimiser = torch.optim.Adam(network.parameters(), lr=3e-3)
    for update in range(arguments.updates):
        H = ris_gym.sample_channels(SCENARIO, 128, seed=update, split="train")
        action = network(torch.from_numpy(ris_gym.encode_observation(SCENARIO, H)))
        H, f = torch.from_numpy(H), torch.view_as_complex(action.unflatten(-1, (-1, 2)))
        loss = -functional.reward(SCENARIO, H, functional.complete_design(SCENARIO, H, f)).mean()
        optimiser.zero_grad()
        loss.backward()
        optimiser.step()

    policies = {"mixer": network, "untrained": untrained}
    print(ris_baselines.evaluate(policies, count=arguments.count, schemes=False))


if __name__ == "__main__":
    main()
