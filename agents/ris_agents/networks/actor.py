"""Actors: from a batch of observations to a batch of deterministic actions."""

from typing import Literal, NamedTuple

import torch
from torch import Tensor, nn

from ris_agents.networks import ops
from ris_agents.networks.predictor import ChannelPredictor
from ris_agents.networks.structured import (
    FEATURES,
    Beams,
    NetworkSettings,
    StructuredNetwork,
    UserBlock,
)
from ris_gym.physics.one_beam import filled_budget
from ris_gym.settings.scenario import Scenario
from ris_gym.support.arrays import as_complex

ActionKind = Literal["ris", "full", "margin"]
CLOSED_FORM: dict[str, str] = {"ris": "p, W", "full": "W", "margin": "W; p with learned margins"}


class Decision(NamedTuple):
    """The played beam f [B, M], the power shares [B, K], and each user's features [B, K, F]."""

    f: Tensor
    shares: Tensor
    features: Tensor


class StructuredActor(nn.Module):
    """The structured network with a head for the powers. Its combiners are matched to its beam.

    Args:
        action: "ris" gives f alone. "full" learns the power shares outright. "margin" learns
            how much more than its closed-form need each user gets, for channels that are not
            known exactly; it also uses an observation's feedback, where there is any.
    """

    def __init__(self, scenario: Scenario, settings: NetworkSettings, action: ActionKind) -> None:
        super().__init__()
        self.scenario, self.action, self.width = scenario, action, settings.width
        self.network = StructuredNetwork(settings, anchored=action == "margin")
        inputs = FEATURES + 2 * (action == "margin")
        self.power = UserBlock(inputs, settings.width, 1)
        self.predictor = ChannelPredictor() if action == "margin" else nn.Identity()
        self.power_skip = nn.Parameter(torch.zeros(inputs))

    def forward(self, obs: Tensor) -> Tensor:
        if self.action != "ris":
            return self.act(obs)[0]
        G = ops.observed_channel(self.scenario, obs)
        f, gains = self.network.beams(G, self.scenario.sinr_threshold)
        return ops.as_pairs(f[self._played(gains)])

    def act(self, obs: Tensor) -> tuple[Tensor, Decision]:
        """Return the action, and the decision behind it."""
        scenario = self.scenario
        G = self.predictor(ops.observed_channel(scenario, obs))
        feedback = obs[:, 2 * scenario.channel_size :]
        if self.action == "margin":
            decision = self._decide_with_margins(G, feedback)
        else:
            decision = self.decide(self.network(G, scenario.sinr_threshold))
        if self.action == "ris":
            return ops.as_pairs(decision.f), decision
        f = decision.f if self.action == "margin" else decision.f.detach()
        w = ops.unit_rows(ops.received(G, f[:, None])[:, 0])
        parts = [ops.as_pairs(decision.f), 2 * decision.shares - 1, ops.as_pairs(w)]
        return torch.cat(parts, -1), decision

    def decide(self, beams: Beams) -> Decision:
        """Pick a beam and its power shares.

        The shares pass no gradient to the beam: their exploration noise is far smaller than the
        beam's, so their part of a policy gradient would drown the beam's own.
        """
        f, _, features = self._best(beams)
        return Decision(f, self._power_logits(features.detach()).softmax(-1), features)

    def _decide_with_margins(self, G: Tensor, feedback: Tensor) -> Decision:
        (B, K, _, M), threshold = G.shape, self.scenario.sinr_threshold
        last_f, last_sinr = G.new_ones(B, M), feedback.new_zeros(B, K)
        if feedback.shape[-1]:
            last_f, last_sinr = as_complex(feedback[:, :-K]), feedback[:, -K:]
        f, gains, features = self._best(self.network(G, threshold, last_f))
        surplus = torch.log((last_sinr + 1e-4) / (threshold + 1e-4)).clamp(-1, 1)
        scatter = 3 * torch.exp(-features[..., 1] / 2).clamp(max=4) - 3
        inputs = torch.cat([features, surplus[..., None], scatter[..., None]], -1)
        margins = torch.exp(0.1 + 0.2 * self._power_logits(inputs))
        needs = (margins * ops.needed_shares(gains, threshold)).clamp(max=1)
        return Decision(f, filled_budget(gains, needs), features)

    def _best(self, beams: Beams) -> tuple[Tensor, Tensor, Tensor]:
        played = self._played(beams.gains)
        return beams.f[played], beams.gains[played], beams.features[played]

    def _played(self, gains: Tensor) -> tuple[Tensor, Tensor]:
        best = ops.merit(gains.detach(), self.scenario.sinr_threshold).argmax(-1)
        return torch.arange(len(best), device=best.device), best

    def _power_logits(self, inputs: Tensor) -> Tensor:
        out, _ = self.power([inputs], inputs.new_zeros(*inputs.shape[:-1], self.width))
        return out[..., 0] + inputs @ self.power_skip
