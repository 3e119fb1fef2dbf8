"""PPO in one file, in the Refine view, with an observation normaliser that is frozen for scoring.

python examples/single_file_ppo.py
"""

import argparse
import copy

import gymnasium as gym
import torch
from torch import Tensor, nn

import ris_baselines
import ris_gym

ENV_ID = "TransRISMultiFeed-v0"
NUM_ENVS, EPISODE_STEPS = 64, 20
DISCOUNT, GAE_LAMBDA, CLIP_RANGE = 0.7, 0.95, 0.2
EPOCHS, BATCH_SIZE, LEARNING_RATE = 4, 256, 1e-3


class Normaliser(nn.Module):
    """Scales observations by their running mean and variance. Only `update` changes those."""

    def __init__(self, size: int) -> None:
        super().__init__()
        # As buffers, they are saved with the weights.
        self.count = nn.Buffer(torch.zeros(()))
        self.mean = nn.Buffer(torch.zeros(size))
        self.variance = nn.Buffer(torch.ones(size))

    def update(self, obs: Tensor) -> None:
        self.count += len(obs)
        share, shift = len(obs) / self.count, obs.mean(0) - self.mean
        self.mean += share * shift
        self.variance.lerp_(obs.var(0, correction=0) + (1 - share) * shift**2, share)

    def forward(self, obs: Tensor) -> Tensor:
        return ((obs - self.mean) / (self.variance + 1e-8).sqrt()).clamp(-10, 10)


class Agent(nn.Module):
    """A Gaussian policy and its critic."""

    def __init__(self, observations: int, actions: int) -> None:
        super().__init__()
        self.normaliser = Normaliser(observations)
        self.actor, self.critic = mlp(observations, actions), mlp(observations, 1)
        self.log_std = nn.Parameter(torch.full((actions,), -1.5))

    def distribution(self, normalised: Tensor) -> torch.distributions.Normal:
        return torch.distributions.Normal(self.actor(normalised), self.log_std.exp())

    def forward(self, obs: Tensor) -> Tensor:
        """Return the deterministic action for a raw observation. `evaluate` calls this."""
        return self.actor(self.normaliser(obs)).clamp(-1, 1)


def mlp(inputs: int, outputs: int) -> nn.Module:
    last = nn.Linear(64, outputs, bias=False)
    nn.init.normal_(last.weight, std=1e-3)  # The first actions are near zero.
    return nn.Sequential(nn.Linear(inputs, 64), nn.Tanh(), nn.Linear(64, 64), nn.Tanh(), last)


@torch.no_grad()
def collect(agent: Agent, envs: gym.vector.VectorEnv) -> list[Tensor]:
    """Play one episode in each env. Return the samples that `improve` learns from."""
    steps = []
    obs, _ = envs.reset()
    for _ in range(EPISODE_STEPS):
        agent.normaliser.update(torch.from_numpy(obs))
        normalised = agent.normaliser(torch.from_numpy(obs))
        policy = agent.distribution(normalised)
        action = policy.sample()
        obs, reward, _, _, _ = envs.step(action.clamp(-1, 1).numpy())
        log_prob, value = policy.log_prob(action).sum(-1), agent.critic(normalised)[:, 0]
        steps.append((normalised, action, log_prob, value, torch.from_numpy(reward).float()))
    inputs, actions, log_probs, values, rewards = map(torch.stack, zip(*steps, strict=True))

    # Generalised advantage estimation. The episode has terminated, so nothing follows its end.
    advantages = rewards - values
    for step in reversed(range(EPISODE_STEPS - 1)):
        advantages[step] += DISCOUNT * (values[step + 1] + GAE_LAMBDA * advantages[step + 1])
    samples = inputs, actions, log_probs, advantages, advantages + values
    return [each.flatten(0, 1) for each in samples]


def improve(agent: Agent, optimiser: torch.optim.Optimizer, samples: list[Tensor]) -> None:
    """Take gradient steps on PPO's clipped loss."""
    for _ in range(EPOCHS):
        for rows in torch.randperm(len(samples[0])).split(BATCH_SIZE):
            inputs, actions, log_probs, advantages, returns = (each[rows] for each in samples)
            advantages = (advantages - advantages.mean()) / (advantages.std() + 1e-8)
            ratio = (agent.distribution(inputs).log_prob(actions).sum(-1) - log_probs).exp()
            clipped = ratio.clamp(1 - CLIP_RANGE, 1 + CLIP_RANGE)
            policy_loss = -torch.min(ratio * advantages, clipped * advantages).mean()
            value_loss = (agent.critic(inputs)[:, 0] - returns).square().mean()
            optimiser.zero_grad()
            (policy_loss + 0.5 * value_loss).backward()
            nn.utils.clip_grad_norm_(agent.parameters(), 0.5)
            optimiser.step()


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--updates", type=int, default=100, help="each has 1,280 steps")
    parser.add_argument("--users", type=int, default=4)
    parser.add_argument("--count", type=int, default=20, help="test channels")
    arguments = parser.parse_args()

    torch.manual_seed(0)
    task = gym.make(ENV_ID, n_users=arguments.users).unwrapped.task
    envs = ris_gym.Refine(gym.make_vec(ENV_ID, NUM_ENVS, scenario=task), steps=EPISODE_STEPS)
    envs.reset(seed=0)
    agent = Agent(envs.single_observation_space.shape[0], envs.single_action_space.shape[0])
    untrained = copy.deepcopy(agent)
    optimiser = torch.optim.Adam(agent.parameters(), LEARNING_RATE)
    for _ in range(arguments.updates):
        improve(agent, optimiser, collect(agent, envs))

    def wrap(env: gym.Env) -> gym.Env:
        return ris_gym.Refine(env, steps=EPISODE_STEPS)

    policies = {
        "trained": ris_baselines.Entry(agent, wrap=wrap),
        "untrained": ris_baselines.Entry(untrained, wrap=wrap),
    }
    print(ris_baselines.evaluate(policies, task, count=arguments.count, schemes=False))


if __name__ == "__main__":
    main()
