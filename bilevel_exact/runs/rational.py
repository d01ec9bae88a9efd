"""Equation (4) and both criteria in exact rational arithmetic, from the decimals of the table."""

from fractions import Fraction

import numpy as np

from bilevel_exact.arrays import Exact, Floats, Ints
from bilevel_exact.clock import Clock
from bilevel_exact.problem import bernstein
from bilevel_exact.problem.instance import Instance
from bilevel_exact.problem.matrix import as_integers

SHORTLIST = 256  # vertices that are evaluated exactly; floats pick them if there are more
_WIDTH = Fraction(1, 10**11)


def covariance(instance: Instance, x: Ints) -> Exact | None:
    """Σ = (R - D R⁻¹ D)⁻¹ = ((R + D)⁻¹ + (R - D)⁻¹)/2, or None if it does not exist."""
    matrix, scales = as_integers(instance.exact_matrix)
    inverses = [_inverse(matrix[x == arm].T @ matrix[x == arm]) for arm in (-1, 1)]
    if inverses[0] is None or inverses[1] is None:
        return None
    return (inverses[0] + inverses[1]) * np.outer(scales, scales) / 4


def _inverse(matrix: Exact) -> Exact | None:
    """Fraction-free Gauss-Jordan elimination of a positive semidefinite integer matrix."""
    p = len(matrix)
    work, previous = np.hstack([matrix, np.eye(p, dtype=int).astype(object)]), 1
    for k in range(p):
        pivot, row = work[k, k], work[k].copy()
        if pivot == 0:
            return None
        work = (work * pivot - np.outer(work[:, k], row)) // previous
        work[k], previous = row, pivot
    return work[:, p:] * Fraction(1, previous)


def average(instance: Instance, sigma: Exact) -> Fraction:
    return Fraction((sigma * instance.terms.moments).sum())


def variances(instance: Instance, sigma: Exact, z: Floats | Exact) -> list[Fraction]:
    """At each row of coded covariates."""
    h = instance.terms.expand(np.vectorize(Fraction, otypes=[object])(z))
    (top, (below,)), (left, scales) = as_integers(sigma.reshape(-1, 1)), as_integers(h.T)
    forms = ((top.reshape(sigma.shape) @ left) * left).sum(axis=0)
    return [Fraction(form, below * scale**2) for form, scale in zip(forms, scales, strict=True)]


def worst(instance: Instance, sigma: Exact, clock: Clock) -> tuple[Fraction, Fraction | None]:
    """A bracket on G, with no upper end if the region has too many vertices to list."""
    region, terms = instance.region, instance.terms
    if terms.squared:
        corners = np.vectorize(Fraction, otypes=[object])(region.corners())
        boxes = bernstein.initial_boxes(terms, sigma, corners)
        _, low, high = bernstein.maximise(boxes, terms.squared, _WIDTH, lambda: clock.stopped)
        return low, high
    value = max(variances(instance, sigma, region.largest(sigma.astype(float), SHORTLIST)[0]))
    return value, value if region.enumerable else None
