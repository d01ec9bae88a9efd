"""Coordinates in which H'H is the identity and M is diagonal, and a design's Σ in them.

Variances are in units in which the least possible Σ is the identity. With α and β the arms'
shares of the sum of their standard deviations, Σ = α²A⁻¹ + β²B⁻¹: a term for each arm.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np

from bilevel_exact import tolerances
from bilevel_exact.arrays import Floats, Ints, triangular_factor
from bilevel_exact.errors import InputError
from bilevel_exact.problem.collinear import check_rank, dependent_terms
from bilevel_exact.problem.matrix import ModelMatrix

ARMS = (-1, 1)


@dataclass(frozen=True, eq=False)
class Whitening:
    """The subjects' `rows` u are orthonormal. A patient's variance is w'Σw, and E[ww'] is diagonal.

    w is the region's row for the patient, times `transform`.
    """

    transform: Floats
    rows: Floats
    moments: Floats  # the diagonal of E[ww']
    shares: Floats  # α and β: Neyman's allocation, at which Σ is the identity
    matrix: ModelMatrix
    factors: tuple[Floats, Floats]  # the rows are `matrix` times the exact product of these

    def covariance(self, x: Ints) -> Floats | None:
        """Σ, or None if an arm is exactly singular."""
        p = len(self.moments)
        covariance = np.zeros((p, p))
        for arm, share in zip(ARMS, self.shares, strict=True):
            inverse = self._inverse(x == arm) if np.count_nonzero(x == arm) >= p else None
            if inverse is None:
                return None
            covariance += share**2 * inverse
        return covariance

    def lower_values(self, second: Floats, w: Floats, ridge: float) -> Floats:
        """For each B in `second`, its I and its highest variance at a row of `w`, as (I, G).

        The `ridge` is added to both arms. It only lowers variances, and gives a singular arm some.
        """
        sizes, axes = np.linalg.eigh(second)
        scales = np.tensordot(self.shares**2, 1 / (np.array([1 - sizes, sizes]) + ridge), 1)
        average = ((self.moments @ axes**2) * scales).sum(axis=1)
        worst = ((w @ axes) ** 2 @ scales[:, :, None]).max(axis=(1, 2))
        return np.column_stack([average, np.maximum(average, worst)])

    def in_terms(self, covariance: Floats) -> Floats:
        """A covariance in the coordinates that the region uses."""
        return self.transform @ covariance @ self.transform.T

    def spans(self, members: np.ndarray) -> bool:
        """Whether the model can be fitted to these subjects, decided in integers."""
        return bool(self._gram(members).rank() == len(self.moments))

    def _inverse(self, members: np.ndarray) -> Floats | None:
        """From the singular values of the arm's rows: forming A would lose half the digits."""
        _, sizes, directions = np.linalg.svd(self.rows[members], full_matrices=False)
        if sizes[-1] ** 2 >= tolerances.ILL_CONDITIONED:
            root = directions.T / sizes
            return np.asarray(root @ root.T)
        if (gram := self._gram(members)).rank() < len(sizes):
            return None
        first, second = map(_rational, self.factors)
        transform = _rational(np.diag(self.matrix.integers[1])).inv() * first * second
        inverse = (transform.transpose() * gram * transform).inv()
        try:
            return np.array([[int(v.p) / int(v.q) for v in row] for row in inverse.tolist()])
        except OverflowError:
            raise InputError("a covariate's values span too many orders of magnitude") from None

    def _gram(self, members: np.ndarray) -> Any:
        from flint import fmpz_mat

        whole = self.matrix.integers[0][members]
        rows = fmpz_mat(len(whole), len(self.moments), whole.ravel().tolist())
        return rows.transpose() * rows


def _rational(matrix: np.ndarray) -> Any:
    from flint import fmpq, fmpq_mat

    return fmpq_mat([[fmpq(*value.as_integer_ratio()) for value in row] for row in matrix.tolist()])


def whiten(
    matrix: ModelMatrix,
    variances: tuple[float, float],
    people: ModelMatrix | None = None,
    weights: Floats | None = None,
) -> tuple[Whitening, Floats | None]:
    """For the region, or for a population of `people`, whose rows w are returned too.

    Raises InputError, naming the term, if either matrix is collinear.
    """
    terms, triangle = matrix.terms, triangular_factor(matrix.floats)
    check_rank(terms, triangle)
    # Any invertible transform leaves the criteria as they are, so only the product with this
    # one, in which nearly equal columns cancel, has to be exact.
    rough = np.asarray(np.linalg.inv(triangle), dtype=float)
    rows = matrix.times(rough)
    polish = np.linalg.inv(np.linalg.cholesky(rows.T @ rows)).T
    deviations = np.sqrt(variances)
    unit = deviations.sum() / 2
    if people is None or weights is None:
        listed, root = None, np.linalg.cholesky(terms.moments.astype(float)).T @ rough
    else:
        for fault in dependent_terms(terms, triangular_factor(people.floats)).values():
            raise InputError(
                f"the population does not span the model: in it, {fault}. "
                "Add people who differ in that, or leave the term out"
            )
        listed = rows if people is matrix else people.times(rough)
        root = triangular_factor(listed * np.sqrt(weights / weights.sum())[:, None])
    rotation, sizes, _ = np.linalg.svd((root @ polish).T)
    fine = polish @ rotation
    whitening = Whitening(
        transform=unit * rough @ fine if listed is None else np.eye(len(terms)),
        rows=rows @ fine,
        moments=(unit * sizes) ** 2,
        shares=deviations / deviations.sum(),
        matrix=matrix,
        factors=(rough, fine),
    )
    return whitening, None if listed is None else unit * listed @ fine
