"""A box of the (I, G) plane as a binary quadratic program, for two arms and one comparison.

geometry/bounds.py bounds I, and the variance at each witness, from below by a convex quadratic in
the design: a value, plus a linear term, plus a square. For a design in the box, each linear term
and square add up to at most a known *slack*. So any weighted sum of them, with weights of zero or
more, is at most the weighted slack. Written in the subjects' arms x, which are -1 or 1, that reads

    x'Qx < threshold,

and the package bqp/ lists the x that satisfy it. The weights decide the speed of a proof, never its
truth, and bqp_weights.py chooses them.

I and G are the average and the worst-case variance, a *witness* is a patient whose variance bounds
G from below, and d is the sum of x over each *pattern* of equal subjects.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from bilevel_exact import tolerances
from bilevel_exact.arrays import Floats, Ints
from bilevel_exact.bqp import tree
from bilevel_exact.clock import Clock
from bilevel_exact.geometry.bounds import cutoffs_of
from bilevel_exact.geometry.patterns import Patterns
from bilevel_exact.geometry.relaxation import Relaxed
from bilevel_exact.geometry.space import Space
from bilevel_exact.solver.engines.bqp_weights import choose_weights, scale_with_slack


@dataclass(frozen=True)
class ProgramParameters:
    """These affect only the speed.

    Attributes:
        root_sweeps: The sweeps of the mixing method (bqp/mixing.py) at the root.
        constraint_curvature: The curvature that is added across a tight linear constraint, as a
            multiple of Q's mean diagonal. More would slow the mixing method.
        screened_witnesses: The number of witnesses that `screened` looks at.
    """

    root_sweeps: int = 200
    constraint_curvature: float = 2.0
    screened_witnesses: int = 24


PARAMETERS = ProgramParameters()


class _Screen(NamedTuple):
    """One bound on its own. The columns on x give its linear term, and then what is squared."""

    bound: int
    columns: Floats
    margin: float


class BoxProgram:
    """The program whose solutions include every design in some steps.

    It has a variable for each free subject, and variable 0 is the constant 1. If the arms can be
    exchanged, the first subject's arm may be fixed, so variable 0 is that subject's too.

    Args:
        patterns: The free subjects, grouped.
        space: Their designs.
        relaxed: The optimum of the continuous relaxation, on which the quadratic bounds are
            centred.
        steps: The weights are chosen for the least box that holds these.
        clock: Cuts the choice of weights short.
        root_only: Choose the weights so that the root's bound alone closes as much of that box as
            it can. Otherwise they are chosen for a search of the tree.

    Attributes:
        program: Q and the linear constraints.
        weights: The weight on I, and then on each witness.
        vectors: The solution of the semidefinite relaxation at the root.
    """

    def __init__(
        self,
        patterns: Patterns,
        space: Space,
        relaxed: Relaxed,
        steps: Floats,
        clock: Clock,
        root_only: bool = False,
    ) -> None:
        self.patterns = patterns
        self.space = space
        self.relaxed = relaxed
        # A copy, so that the large arrays which the bounds cache are freed at the end.
        self._bounds = relaxed.bounds.at(relaxed.bounds.w)

        # For each free subject, in the order of the patterns: its pattern, and its variable.
        self._pattern = np.repeat(np.arange(len(space)), space.counts)
        first_variable = 0 if space.interchangeable else 1
        self._variable = first_variable + np.arange(len(self._pattern))
        self._to_design = self._design_matrix()

        box = cutoffs_of(steps, 1).max(axis=0)
        self.weights = choose_weights(
            self._bounds, relaxed, self._to_design, self._form, box, clock, root_only
        )
        self.program = tree.BinaryProgram(self._form(self.weights), *self._linear_constraints())
        self.vectors = tree.initial_vectors(len(self.program.form))
        self._duals = tree.relax(self.program.form, self.vectors, PARAMETERS.root_sweeps)
        self._margin = self.program.margin + self._rounding_in_form(self.weights)

        # The scheduler keeps many programs at once, so each keeps only what a search needs.
        del self._to_design
        self._bounds = relaxed.bounds.at(relaxed.bounds.w)

    def threshold(self, steps: Floats) -> float:
        """Return a value that x'Qx, as the kernel computes it, is below for designs in `steps`."""
        used = self.weights > 0  # an unused bound may have an infinite slack
        return float((self._slacks(steps)[:, used] @ self.weights[used]).max()) + self._margin

    def closed_by_root(self, steps: Floats) -> Floats:
        """Return the steps, each scaled down until the root's bound proves it empty, if it can."""
        bound = tree.root_bound(self.program.form, self._duals)
        # The scale is chosen for a slightly lower bound, so that the test below passes.
        safe_bound = bound - 2 * (tolerances.RADIUS_MARGIN * abs(bound) + self._margin)
        boxes = []
        for step in steps:
            scale = min(1.0, scale_with_slack(self._bounds, self.weights, safe_bound, step))
            if scale > 0 and self.threshold(scale * step[None]) <= bound:
                boxes.append(scale * step)
        return np.array(boxes).reshape(-1, 2)

    def screened(self, x: Ints, steps: Floats) -> Ints:
        """Return the rows of x that also meet the bounds of the weightiest witnesses one by one.

        Every design in `steps` does, and most other x below the threshold do not.
        """
        slacks = self._slacks(steps).max(axis=0)
        points = x.astype(float)
        for bound, columns, margin in self._screens:
            products = points @ columns
            terms = products[:, 0] + np.einsum("ij,ij->i", products[:, 1:], products[:, 1:])
            points = points[~(terms >= slacks[bound] + margin)]
        return points.astype(np.int8)

    @cached_property
    def _screens(self) -> list[_Screen]:
        bounds, to_design = self._bounds.at(self._bounds.w), self._design_matrix()
        screens = []
        for bound in 1 + np.argsort(-self.weights[1:])[: PARAMETERS.screened_witnesses]:
            rows = np.vstack([bounds.slopes[bound], bounds.rows_of(bound)]) @ to_design
            # The rounding in the rows themselves, and then in their products with an x.
            margin = self._rounding_in_form(np.eye(1, len(self.weights), bound)[0])
            sizes = np.abs(rows).sum(axis=1)
            margin += 3 * sum(rows.shape) * tolerances.EPSILON * (sizes[0] + sizes[1:] @ sizes[1:])
            screens.append(_Screen(bound, np.ascontiguousarray(rows.T), margin))
        return screens

    def _slacks(self, steps: Floats) -> Floats:
        """Return each step's slack for each bound, raised to allow for its rounding."""
        slacks = self._bounds.slacks(self._bounds.cutoffs(steps))
        return np.asarray(slacks + tolerances.RADIUS_MARGIN * np.abs(slacks))

    def allocations(self, x: Ints) -> Ints:
        """Return the allocation of all subjects, pinned ones too, for each row of variables."""
        free_subjects = np.argsort(self.patterns.pattern, kind="stable")[-len(self._variable) :]
        allocations = np.tile(self.patterns.pinned, (len(x), 1))
        allocations[:, free_subjects] = x[:, self._variable]
        return allocations

    def _design_matrix(self) -> Floats:
        """Return the matrix that takes x to (d, 1), where d is the sum of x over each pattern."""
        matrix = np.zeros((len(self.space) + 1, self._variable[-1] + 1))
        matrix[self._pattern, self._variable] = 1
        matrix[-1, 0] = 1
        return matrix

    def _linear_constraints(self) -> tuple[Ints, Ints, Ints]:
        """Return (sums, low, high): the space's limits, and an order among equal subjects.

        Within a pattern, the subjects in arm 1 come first. Each design is then listed only once.
        """
        space = self.space
        limits = (space.sums @ self._to_design[:-1]).astype(np.int64)
        identity = np.eye(self._to_design.shape[1], dtype=np.int64)
        repeats = self._variable[1:][np.diff(self._pattern) == 0]
        return (
            np.vstack([limits, identity[repeats - 1] - identity[repeats]]),
            np.append(space.low, np.zeros_like(repeats)),
            np.append(space.high, np.full_like(repeats, 2)),
        )

    def _form(self, weights: Floats) -> Floats:
        """Return Q: the weighted linear terms and squares, plus terms for the limits.

        The added terms are at most 0 at every design that meets the limits, so they keep the
        inequality true. They let the semidefinite bound, which ignores the limits, feel them.
        """
        space, bounds, relaxed = self.space, self._bounds, self.relaxed
        form = bounds.quadratic_form(weights)  # on (d, 1); its last row takes linear terms
        mean_diagonal = form.diagonal()[:-1] @ space.counts / space.counts.sum()
        form[-1] += weights @ bounds.slopes

        # The Lagrangian terms of the continuous relaxation, scaled to these weights.
        scale = weights @ bounds.values / (relaxed.weights @ bounds.values)
        duals = scale * relaxed.duals
        largest = np.maximum(duals * space.low, duals * space.high).sum()
        form[-1] += np.append(duals @ space.sums, -largest)

        # A limit |row @ (d, 1)| <= h is tight if h <= 1. For each of those, a multiple of
        # (row @ (d, 1))² - h².
        rows, half_widths = (part[space.box_size :] for part in space.linear_rows)
        subjects_in_limit = np.maximum(space.sums @ space.counts, 1)
        curvature = PARAMETERS.constraint_curvature * mean_diagonal
        multiples = curvature * (half_widths <= 1) / subjects_in_limit
        form += (rows.T * multiples) @ rows
        form[-1, -1] -= multiples @ half_widths**2

        form = self._to_design.T @ form @ self._to_design
        return np.asarray(form + form.T) / 2

    def _rounding_in_form(self, weights: Floats) -> float:
        """Return a bound on the error in x'Qx that comes from computing Q in floating point.

        Each square is a sum of products of the subjects' rows u, the weighted witnesses and the
        centre's inverses. The |u|² add up to at most p, and the constant part of a square's matrix
        has a norm of at most 2√p. So the products' magnitudes add up to at most `magnitude`.
        """
        space, bounds = self.space, self._bounds
        p = len(space.moments)
        inverse_norms = np.sqrt(space.weights[0]) * np.linalg.norm(bounds.inverses, 2, axis=(1, 2))
        (witness_matrix,) = bounds.forms(weights)
        magnitude = witness_matrix.trace() * inverse_norms.max() ** 2 * (p + 2 * np.sqrt(p)) ** 2
        additions = 4 * p + len(bounds.w) + len(space)
        return float(additions * tolerances.EPSILON * magnitude)
