"""Coordinates in which H'H is the identity and M is diagonal, so that all sums are well scaled."""

import math
from dataclasses import dataclass

import numpy as np

from bilevel_exact import tolerances
from bilevel_exact.arrays import Exact, Floats, Ints, triangular_factor
from bilevel_exact.errors import InputError
from bilevel_exact.problem.terms import Terms

_CHEAP_PRODUCT = 1_000_000  # multiplications of integers: a tenth of a second


@dataclass(frozen=True, eq=False)
class Whitening:
    """With u = h(z) @ transform: the subjects' `rows` are orthonormal, E[uu'] = diag(`moments`)."""

    transform: Floats
    rows: Floats
    moments: Floats

    def covariance(self, x: Ints) -> Floats | None:
        """Σ = (A⁻¹ + B⁻¹)/4 in these coordinates, or None if an arm is singular.

        The singular values come from the arms' rows: forming A and B would lose half the digits.
        """
        p = len(self.moments)
        covariance = np.zeros((p, p))
        for arm in (self.rows[x * x[0] > 0], self.rows[x * x[0] < 0]):
            if len(arm) < p:
                return None
            _, sizes, directions = np.linalg.svd(arm, full_matrices=False)
            if sizes[-1] ** 2 < tolerances.SINGULAR:
                return None
            root = directions.T / (2 * sizes)
            covariance += root @ root.T
        return covariance

    def in_terms(self, covariance: Floats) -> Floats:
        """A covariance in the coordinates of h."""
        return self.transform @ covariance @ self.transform.T


def as_integers(matrix: np.ndarray) -> tuple[Exact, Exact]:
    """Floats or fractions as exact integers, with the denominator of each column."""
    ratios = [[value.as_integer_ratio() for value in column] for column in matrix.T.tolist()]
    scales = [math.lcm(*{below for _, below in column}) for column in ratios]
    columns = [
        [above * (scale // below) for above, below in column]
        for column, scale in zip(ratios, scales, strict=True)
    ]
    return np.array(columns, dtype=object).T, np.array(scales, dtype=object)


def whiten(terms: Terms, exact_matrix: Exact, matrix: Floats) -> Whitening:
    """Raises InputError, naming the term, if the model matrix is collinear."""
    triangle = triangular_factor(matrix)
    _check_rank(terms, triangle)
    transform = np.linalg.inv(triangle)
    large = matrix.size * len(terms) > _CHEAP_PRODUCT
    if large and np.linalg.cond(triangle) <= tolerances.EXACT_WHITENING:
        rows = matrix @ transform
    else:
        # Any invertible transform leaves the criteria as they are, so only this product,
        # in which nearly equal columns cancel, has to be exact.
        left, left_scales = as_integers(exact_matrix)
        common = math.lcm(*left_scales)
        right, right_scales = as_integers(transform)
        product = left @ (right * (common // left_scales)[:, None])
        rows = (product / (common * right_scales)).astype(float)
    polish = np.linalg.inv(np.linalg.cholesky(rows.T @ rows)).T
    root = np.linalg.cholesky(terms.moments.astype(float))
    rotation, sizes, _ = np.linalg.svd((transform @ polish).T @ root)
    return Whitening(transform @ polish @ rotation, rows @ polish @ rotation, sizes**2)


def _check_rank(terms: Terms, triangle: Floats) -> None:
    lengths = np.linalg.norm(triangle, axis=0)
    for j, name in enumerate(terms.names):
        if abs(triangle[j, j]) > tolerances.COLLINEAR * lengths[j]:
            continue
        weights = np.abs(np.linalg.solve(triangle[:j, :j], triangle[:j, j])) * lengths[:j]
        others = [terms.names[k] for k in range(1, j) if weights[k] > 1e-3 * lengths[j]]
        cause = f"is collinear with {', '.join(others)}" if others else "is constant"
        if np.count_nonzero(terms.factors[j]) > 1:
            cause += " (does a combination of levels have no subject?)"
        raise InputError(
            f"term {name} {cause}, so the model cannot be fitted: "
            "leave it out with --covariates or --terms"
        )
