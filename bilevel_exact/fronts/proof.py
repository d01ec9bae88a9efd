"""What has been proven: boxes of the (I, G) plane that hold no feasible design."""

import numpy as np

from bilevel_exact import tolerances
from bilevel_exact.arrays import Floats
from bilevel_exact.fronts import staircase
from bilevel_exact.fronts.points import Point, upper_values
from bilevel_exact.problem.instance import Instance


class Proof:
    """Starts from the floor. The boxes are facts, whichever engine found them."""

    def __init__(self, instance: Instance) -> None:
        average, worst = instance.floor
        self.boxes = np.array([[average, np.inf], [np.inf, max(worst, _cell_floor(instance))]])

    def close(self, corners: Floats) -> None:
        """Record boxes as empty. Only a complete search may call this."""
        self.boxes = staircase.maximal(np.vstack([self.boxes, corners]))

    @property
    def infeasible(self) -> bool:
        return len(self.boxes) == 1

    @property
    def lower_bound(self) -> Floats:
        """On I alone and on G alone."""
        return np.array([self.boxes[0, 0], self.boxes[-1, 1]]) / (1 + tolerances.ROUNDING)

    def gap(self, front: list[Point], criterion: str) -> float:
        """The g such that the front matches every feasible design within a factor 1 + g."""
        if not front:
            return np.inf
        values = upper_values(front)
        axes = {"both": [0, 1], "I": [0], "G": [1]}[criterion]
        factor = staircase.cover_factor(values[:, axes], staircase.notches(self.boxes)[:, axes])
        return max(factor, 1.0) * (1 + tolerances.ROUNDING) - 1


def _cell_floor(instance: Instance) -> float:
    """A bound on G for a model with one term for each distinct subject.

    The variance in a cell that is split a to b is then exactly (1/a + 1/b)/4. The rarest cell
    decides G, and the designs that tie there are far too many to list.
    """
    _, cell, counts = np.unique(instance.coded, axis=0, return_inverse=True, return_counts=True)
    if len(counts) > instance.p:
        return 0.0
    pinned = instance.constraints.pinned
    larger = np.max(
        [(counts + 1) // 2, *(np.bincount(cell.ravel(), pinned == arm) for arm in (-1, 1))], axis=0
    )
    return float(np.max(1 / larger + 1 / np.maximum(counts - larger, 1)) / 4)
