"""How an env's channels and designs become its arrays, and what they earn."""

import dataclasses
from abc import ABC, abstractmethod
from typing import Any

from numpy.typing import ArrayLike

from ris_gym.physics.cascade import Batch
from ris_gym.physics.channel import sample_channels
from ris_gym.physics.link import Design
from ris_gym.physics.precoding import PrecodedDesign
from ris_gym.physics.reward import Terms
from ris_gym.problems.setup import Setup
from ris_gym.support.arrays import Complex, Real
from ris_gym.support.seeds import Split

AnyDesign = Design | PrecodedDesign


def as_requested(setup: Setup, design: Any) -> Any:
    """Return the design with the coefficients that an action asks the hardware for."""
    if setup.impairments.ideal_hardware or not design.applied:
        return design
    return dataclasses.replace(design, f=setup.impairments.request_for(design.f), applied=False)


def as_applied(setup: Setup, design: Any) -> Any:
    """Return the design with the coefficients that the hardware applies."""
    if setup.impairments.ideal_hardware:
        return design
    f = setup.impairments.realise(as_requested(setup, design).f)
    return dataclasses.replace(design, f=f, applied=True)


class Codec(ABC):
    """An env's link as pure functions over any batch axes, in physical units.

    Attributes:
        closed_form: What `complete_design` supplies, in words for a report.
    """

    closed_form: str

    @abstractmethod
    def encode_observation(self, setup: Setup, channels: Batch) -> Real: ...

    @abstractmethod
    def decode_observation(self, setup: Setup, obs: ArrayLike) -> Batch: ...

    @abstractmethod
    def encode_action(self, setup: Setup, design: Any) -> Real: ...

    @abstractmethod
    def decode_action(self, setup: Setup, action: ArrayLike) -> AnyDesign: ...

    @abstractmethod
    def complete_design(self, setup: Setup, channels: Batch, f: Complex) -> AnyDesign:
        """Return a good design with these RIS coefficients."""

    @abstractmethod
    def terms(self, setup: Setup, channels: Batch, design: Any) -> Terms:
        """Return the `info` of a slot in which `design` is applied on held channels."""

    def complete_action(self, setup: Setup, channels: Batch, f: Complex) -> Real:
        """Return the action that asks for `f`, and suits what the hardware makes of that."""
        best = self.complete_design(setup, channels, setup.impairments.realise(f))
        return self.encode_action(setup, dataclasses.replace(best, f=f, applied=False))

    def applied(self, setup: Setup, actions: Real) -> AnyDesign:
        """Return what the hardware makes of actions."""
        return as_applied(setup, self.decode_action(setup, actions))

    def sample(
        self, setup: Setup, given: Batch | None, count: int, seed: int, split: Split
    ) -> Batch:
        """Return whole channels: `count` drawn ones, or the given ones with what they lack."""
        return sample_channels(setup.scenario, count, seed, split=split) if given is None else given
