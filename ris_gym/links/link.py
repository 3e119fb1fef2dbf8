"""What every link does: its channels become observations, and its actions become designs."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from ris_gym.channels.cascade import HOP_AXES, Batch, Hops
from ris_gym.channels.rician import sample_channels
from ris_gym.links.spaces import checked
from ris_gym.physics.access import ACCESS
from ris_gym.physics.design import Controls
from ris_gym.settings.base import Options
from ris_gym.support.arrays import Array, Complex, Real, as_complex, like, unit_rows
from ris_gym.support.errors import InputError, check_shape
from ris_gym.support.seeds import Split

if TYPE_CHECKING:
    from ris_gym.task import Task


LOW, HIGH = np.array(-1, np.float32), np.array(1, np.float32)


class Layout(NamedTuple):
    """How a task's observation shows a channel.

    Attributes:
        shapes: Of the hops that it shows, by name and in their order.
        scales: The factor on each of their real entries.
        T: [M, L] if it is the same in every slot, and so is not shown.
    """

    shapes: dict[str, tuple[int, ...]]
    scales: dict[str, Real]
    T: Complex | None = None

    @classmethod
    def of(cls, hops: dict[str, tuple[tuple[int, ...], Any]], T: Complex | None = None) -> Layout:
        """Return the layout of hops, given each one's shape and a factor that broadcasts to it."""
        scales = {name: np.broadcast_to(by, shape).repeat(2) for name, (shape, by) in hops.items()}
        return cls({name: shape for name, (shape, _) in hops.items()}, scales, T)

    @property
    def size(self) -> int:
        return sum(map(len, self.scales.values()))

    def encode(self, hops: Mapping[str, Complex], size: int) -> Real:
        """Return observations of this size that begin with the hops. The rest is not filled in."""
        obs, start = np.empty((*hops["H"].shape[:-3], size), np.float32), 0
        for name, scale in self.scales.items():
            hop, end = np.ascontiguousarray(hops[name], complex), start + scale.size
            pairs = hop.view(float).reshape(*hop.shape[: -HOP_AXES[name]], scale.size)
            np.multiply(pairs, scale, obs[..., start:end])
            start = end
        return obs

    def decode(self, obs: Array) -> Hops:
        """Return the channels at the start of observations, as arrays or as tensors."""
        hops, start = {"T": like(self.T, obs)}, 0
        for name, scale in self.scales.items():
            pairs = obs[..., start : start + len(scale)] / like(scale, obs)
            hops[name] = as_complex(pairs).reshape(*obs.shape[:-1], *self.shapes[name])
            start += len(scale)
        return Hops(**hops)


class Link(ABC):
    """A kind of transmitter, as pure functions of a task over any batch axes, in physical units.

    Attributes:
        closed_form: What `complete_design` supplies, in words for a report.
        learned_powers: The actions that leave the powers to an agent, in words for an error.
        circuit_power_dbm: The default of that setting.
    """

    name: str
    closed_form: str
    learned_powers: str
    circuit_power_dbm: float

    @abstractmethod
    def layout(self, task: Task) -> Layout: ...

    @abstractmethod
    def action_size(self, task: Task) -> int: ...

    @abstractmethod
    def split_action(self, task: Task, action: Array) -> Controls:
        """Return the controls of any finite action. They meet every constraint."""

    @abstractmethod
    def join_action(self, controls: Controls) -> Real:
        """Return the action that asks for these controls, as a member of its Box."""

    @abstractmethod
    def received_powers(self, task: Task, hops: Hops, f: Array, controls: Controls) -> Array:
        """Return S, [..., K, J], where the hardware applies `f`."""

    @abstractmethod
    def gains(self, task: Task, hops: Hops, f: Array, controls: Controls) -> Array:
        """Return each user's |h_k|^2 in SNR units, [..., K], behind its combiner."""

    @abstractmethod
    def spent(self, controls: Controls) -> Array:
        """Return the share of the power budget that is radiated, [...]."""

    @abstractmethod
    def design_of(self, task: Task, controls: Controls) -> Any: ...

    @abstractmethod
    def streams_of(self, task: Task, design: Any) -> tuple[Array, Array]:
        """Return the `streams` and the `split` of a design, once it is known to fit the task."""

    @abstractmethod
    def complete(self, task: Task, channels: Hops, f: Complex) -> Controls:
        """Return good controls for whole channels, where the hardware applies `f`."""

    @abstractmethod
    def completes(self, task: Task) -> bool:
        """Return whether `complete` knows the task's objective and access scheme."""

    def check_completes(self, task: Task) -> None:
        """Refuse a task whose powers `complete` would choose for another objective."""
        if not self.completes(task):
            raise InputError(
                f"no rule fills in the powers for {goal_in_words(task)} with {self.name}; let the "
                f"agent choose them, with {self.learned_powers}"
            )

    @abstractmethod
    def whole(self, task: Task, channels: Batch) -> Hops:
        """Return channels with all of the task's hops, once their sizes are known to fit."""

    def sample(self, task: Task, given: Batch | None, count: int, seed: int, split: Split) -> Batch:
        """Return whole channels: `count` drawn ones, or the given ones with what they lack."""
        return sample_channels(task.scenario, count, seed, split=split) if given is None else given

    def suggest(self, values: Options, channels: Batch | None) -> Options:
        """Return further defaults, which follow from the other settings and the given channels."""
        return {}

    def advise(self, task: Task, given: Options) -> None:  # noqa: B027
        """Warn where a setting that the user has not `given` suits the task badly."""

    @abstractmethod
    def check(self, task: Task) -> None:
        """Refuse settings that do not fit together."""

    def controls_of(self, task: Task, design: Any) -> Controls:
        """Return the controls that lead to a design. The hardware is still to act on them."""
        (streams, split), (K, N, M) = self.streams_of(task, design), task.scenario.channel_shape
        check_parts(design, {"f": (M,), "W": (N, K)})
        applied = getattr(design, "applied", False)
        f = task.impairments.request_for(design.f) if applied else design.f
        return Controls(f, streams, design.W.mT, split)

    def encode_action(self, task: Task, design: Any) -> Real:
        return self.exact_action(self.controls_of(task, design))

    def exact_action(self, controls: Controls) -> Real:
        """Return `join_action`, in double precision where single precision would not do."""
        return self.join_action(controls)

    def decode_action(self, task: Task, action: ArrayLike) -> Any:
        values = checked(action, "action", self.action_size(task))
        return self.design_of(task, self.split_action(task, values))

    def applied(self, task: Task, actions: Real) -> Any:
        """Return the designs that the hardware makes of actions."""
        asked = self.decode_action(task, actions)
        return replace(asked, f=task.impairments.realise(asked.f), applied=True)

    def complete_action(self, task: Task, channels: Batch, f: Complex) -> Real:
        """Return the action that asks for `f`, and suits what the hardware makes of that."""
        best = self.complete(task, self.whole(task, channels), task.impairments.realise(f))
        return self.join_action(best._replace(f=f, w=unit_rows(best.w)))


def goal_in_words(task: Task) -> str:
    """Return a task's objective and access scheme, for a message."""
    name = getattr(task.objective, "name", task.objective)
    return f"the objective {name} under {ACCESS[task.access].title}"


def check_parts(design: object, shapes: dict[str, tuple[int, ...]]) -> None:
    """Refuse a design whose parts are not finite, or not of these shapes."""
    for name, shape in shapes.items():
        value = getattr(design, name)
        check_shape(f"the design's {name}", value, shape)
        if not np.isfinite(value).all():
            raise InputError(f"the design's {name} holds NaN or infinity")


def flat_pairs(rows: Complex) -> Real:
    """Return complex [..., K, n] as real [..., 2Kn]."""
    return np.ascontiguousarray(rows, complex).view(float).reshape(*rows.shape[:-2], -1)


def in_box(parts: Sequence[Real]) -> Real:
    """Return the parts of an action side by side, in single precision and within [-1, 1]."""
    action = np.concatenate(parts, -1, dtype=np.float32)
    return np.minimum(np.maximum(action, LOW, out=action), HIGH, out=action)
