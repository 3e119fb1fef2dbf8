"""From an old, noisy estimate to a better guess of the present channel."""

import math

import torch
from torch import Tensor, nn

from ris_agents.networks import ops

OVERSAMPLING = 8


class ChannelPredictor(nn.Module):
    """Keeps each user's strongest plane wave, and a learned part of the rest.

    The line of sight lasts, while scattering fades and noise is worth nothing. This is the one
    piece that relies on the elements' order along the array.
    """

    def __init__(self) -> None:
        super().__init__()
        self.kept_logit = nn.Parameter(torch.zeros(()))

    def forward(self, G: Tensor) -> Tensor:
        """Return the prediction for estimates [B, K, N, M]."""
        with torch.no_grad():
            ris = strongest_wave(G)[..., None, :]
            along = (G * ris.conj()).sum(-1)[..., None, :]
            user = strongest_wave(along)[..., None, :]
            wave = ((along * user.conj()).sum(-1, keepdim=True) * user).mT * ris
        return wave + torch.sigmoid(4 * self.kept_logit) * (G - wave)


def strongest_wave(rows: Tensor) -> Tensor:
    """Return the unit-norm complex exponential, [..., n], that holds most of `rows` [..., R, n]."""
    size = rows.shape[-1]
    bins = OVERSAMPLING * size
    power = ops.squared_abs(torch.fft.fft(rows, bins)).sum(-2)
    peak = power.argmax(-1, keepdim=True)
    before, at, after = (power.gather(-1, (peak + shift) % bins) for shift in (-1, 0, 1))
    vertex = (after - before) / (2 * (2 * at - before - after) + ops.TINY)  # Of their parabola.
    phase = math.tau / bins * (peak + vertex.clamp(-1, 1)) * torch.arange(size, device=rows.device)
    return torch.polar(torch.full_like(phase, size**-0.5), phase)
