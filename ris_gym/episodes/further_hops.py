"""The hops T and D of a batch of links, where they change from slot to slot."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from ris_gym.channels.cascade import Batch, as_cascade
from ris_gym.channels.sources import uniforms
from ris_gym.links.multi_feed import direct_deviation
from ris_gym.support.arrays import Complex, Objects, Real, Rows
from ris_gym.support.noise import complex_normal

if TYPE_CHECKING:
    from ris_gym.task import Task


class FurtherHops:
    """Draws them, or takes them from the user. With one feed there are none.

    Attributes:
        true, shown: By name, those that the next action is scored on and those that are observed.
        fixed: By link, those that its episode keeps.
    """

    def __init__(self, task: Task, links: int) -> None:
        shapes = {name: shape for name, shape in task.layout.shapes.items() if name != "H"}
        self.task = task
        self.true = {name: np.zeros((links, *shape), complex) for name, shape in shapes.items()}
        self.shown = {name: hop.copy() for name, hop in self.true.items()}
        self.fixed: dict[int, dict[str, Complex]] = {}
        self.rngs: Objects = np.empty(links, object)

    def begin(self, row: int, seed: int, fixed: Batch | None) -> None:
        if self.true:
            self.rngs[row] = np.random.default_rng([seed, 1])
            self.fixed[row] = {} if fixed is None else as_cascade(fixed[row]).parts()

    def draw(self, rows: Rows, given: dict[str, Complex], path_gains: Real) -> None:
        """Move on to the next slot, with the hops that the user gave for it."""
        for name, hop in self.true.items():
            # Errors are drawn too, always, so that the true channels never depend on them.
            shape = (2, *hop.shape[1:]) if name == "D" else (2, 1, *hop.shape[1:])
            uniform = uniforms(self.rngs[rows], (2, *shape))
            if name in given:
                hop[rows] = given[name]
            elif name == "T":
                hop[rows] = complex_normal(uniform[:, 0])[:, 0]
            else:
                hop[rows] = complex_normal(uniform[:, 0]) * direct_deviation(self.task, path_gains)
            for row, fixed in self.fixed.items():
                hop[row] = fixed.get(name, hop[row])
            self.shown[name][rows] = hop[rows]
            if name == "D" and self.task.impairments.estimation_error:
                self.shown[name][rows] = self.task.impairments.estimate(hop[rows], uniform[:, 1])
