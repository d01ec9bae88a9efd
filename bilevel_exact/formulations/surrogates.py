"""The baselines' own objectives as Pyomo models. See the scripts in models/.

Each model asks for a design whose objective is below `cutoff`, and is scaled by that cutoff,
since good values lie far below a solver's tolerances.
"""

import numpy as np
import pyomo.environ as pyo

from bilevel_exact.arrays import Floats, Ints
from bilevel_exact.formulations.designs import DesignModel
from bilevel_exact.formulations.squares import add_squares, add_tangents
from bilevel_exact.geometry.reduction import Basis
from bilevel_exact.geometry.space import Space

Form = tuple[float, Floats]  # constant + |rows @ (d, 1)|²


class LargestForm(DesignModel):
    """Minimise the largest of some quadratic forms. None of them can be below `floor`."""

    def __init__(
        self,
        space: Space,
        basis: Basis | None,
        forms: list[Form],
        floor: float,
        cutoff: float,
        quadratic: bool,
    ) -> None:
        super().__init__(space, basis)
        self._floor, self._cutoff, self._quadratic = floor, cutoff, quadratic
        self._blocks: list[tuple[Floats, pyo.Block]] = []
        self.model.largest = pyo.Var(bounds=(0, 1))
        self.model.objective = pyo.Objective(expr=self.model.largest)
        for form in forms:
            self.add_form(form)

    def add_form(self, form: Form) -> None:
        constant, rows = form
        scale, unit = self._cutoff - constant, self._cutoff - self._floor
        rows = rows / np.sqrt(scale)
        name = f"form{len(self._blocks)}"
        block = add_squares(self.model, name, self.in_k(rows), self.model.k, self._quadratic)
        excess = float(scale / unit) * block.total + float((constant - self._floor) / unit)
        block.below = pyo.Constraint(expr=excess <= self.model.largest)
        self._blocks.append((rows, block))

    def tighten_at(self, d: Ints) -> None:
        for rows, block in self._blocks:
            if np.linalg.norm(y := rows @ np.append(d, 1)) > 1:
                add_tangents(block, y)


class MomentDifferences(DesignModel):
    """Minimise Σ |rows @ (d, 1)| · 2n/(n² - s²), where the last row gives s, the imbalance.

    The factor turns sums into differences of means. The ratio is below the cutoff exactly when
    2Σ/(n·cutoff) + s²/n² is below 1, and secants give s² exactly at the possible s.
    """

    def __init__(
        self, space: Space, basis: Basis | None, rows: Floats, sizes: range, n: int, cutoff: float
    ) -> None:
        super().__init__(space, basis)
        rows, size_row = rows[:-1] * 2 / (n * cutoff), rows[-1]
        model = self.model
        model.difference = pyo.Var(range(len(rows)), bounds=(0, None))
        model.imbalance, model.size_penalty = pyo.Var(), pyo.Var(bounds=(0, None))
        model.bounds = pyo.ConstraintList()
        for row, difference in zip(rows, model.difference.values(), strict=True):
            value = self.linear(row)
            model.bounds.add(value <= difference)
            model.bounds.add(-value <= difference)
        model.bounds.add(model.imbalance == self.linear(size_row))
        for s in sizes:
            model.bounds.add(
                model.size_penalty >= ((2 * s + 2) * model.imbalance - s * (s + 2)) / n**2
            )
        total = pyo.quicksum(model.difference.values()) + model.size_penalty
        model.better = pyo.Constraint(expr=total <= 1)
        model.objective = pyo.Objective(expr=total)
