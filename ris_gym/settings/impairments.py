"""What real hardware and real channel estimates take away from the paper's ideal."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Annotated

import numpy as np
from pydantic import Field

from ris_gym.settings.base import Number, Settings, Share, Whole
from ris_gym.support.arrays import Array, Complex, Real, is_tensor, namespace, unit_modulus
from ris_gym.support.noise import complex_normal, with_error

# The shape of the amplitude's dip, with the values that are usual for this model.
DIP_OFFSET_RAD = 0.43 * math.pi
DIP_STEEPNESS = 1.6
TURNS = 8


@dataclass(frozen=True)
class Impairments(Settings):
    """Options of every environment. The defaults switch everything off.

    Attributes:
        phase_bits: Round each phase to the nearest of 2^bits levels.
        unit_modulus: Ignore the amplitudes that an action asks for.
        min_amplitude: Amplitude depends on phase, and dips to this value.
        estimation_error: The variance of the error in each entry of the observed channel,
            relative to the mean power of that user's entries.
    """

    phase_bits: Annotated[Whole, Field(ge=1, le=16)] | None = None
    unit_modulus: bool = False
    min_amplitude: Share = 1.0
    estimation_error: Annotated[Number, Field(ge=0, le=100)] = 0.0

    @cached_property
    def ideal_hardware(self) -> bool:
        """Whether the RIS applies any coefficients exactly."""
        return self.phase_bits is None and not self.unit_modulus and self.min_amplitude == 1

    @property
    def restricts_phases(self) -> bool:
        """Whether some phases are impossible, or cost amplitude."""
        return self.phase_bits is not None or self.min_amplitude < 1

    def realise(self, f: Array) -> Array:
        """Return the coefficients that the RIS applies when it is asked for `f`, [..., M].

        A tensor's gradient passes through the rounding of its phases as if there were none.
        """
        if self.ideal_hardware:
            return f
        xp = namespace(f)
        phase = xp.angle(f)
        if self.phase_bits is not None:
            step = math.tau / 2**self.phase_bits
            rounded = step * xp.round(phase / step)
            phase = phase + (rounded - phase).detach() if is_tensor(f) else rounded
        amplitude = self.amplitude(phase)
        return (amplitude if self.unit_modulus else amplitude * abs(f)) * xp.exp(1j * phase)

    def amplitude(self, phase: Array) -> Array:
        """Return the largest amplitude that an element has at this phase."""
        curve = ((namespace(phase).sin(phase - DIP_OFFSET_RAD) + 1) / 2) ** DIP_STEEPNESS
        return self.min_amplitude + (1 - self.min_amplitude) * curve

    def request_for(self, applied: Complex) -> Complex:
        """Return what to ask for, so that the RIS applies these coefficients if it can."""
        if self.min_amplitude == 1:
            return applied
        phases = unit_modulus(applied)
        largest = np.maximum(np.abs(self.realise(phases)), 1e-300)
        return phases * np.minimum(np.abs(applied) / largest, 1)

    def estimate(self, H: Complex, uniform: Real) -> Complex:
        """Return a noisy estimate of H [..., K, N, M], given uniforms [..., 2, K, N, M]."""
        return with_error(H, complex_normal(uniform), self.estimation_error)


def turns_for(hardware: Impairments) -> Complex:
    """Return common phases that are worth trying before a beam is handed to this hardware."""
    # Without a dip, turning by a whole phase step changes nothing.
    steps = 1 if hardware.min_amplitude < 1 else 2 ** (hardware.phase_bits or 0)
    return np.exp(2j * np.pi / steps * (np.arange(TURNS) / TURNS - 0.5))


def turned(hardware: Impairments, f: Complex) -> Complex:
    """Return each of the beams [B, S, M] at each of those phases, [B, S TURNS, M]."""
    return (f[:, :, None] * turns_for(hardware)[:, None]).reshape(len(f), -1, f.shape[-1])
