"""Exact matrices, and floats that carry a bound on their error."""

from collections.abc import Callable
from typing import Any

import numpy as np
from flint import fmpq, fmpq_mat

Array = np.ndarray  # of floats, or of fractions where a comment says "exact"
Tick = Callable[[], None]  # called often, so that a caller can end the work by raising

ULP = 2.0**-52  # twice the largest relative error of one operation
_TINY = 2.0**-300  # far more than underflow can lose
NEAR = fmpq(1, 2**40)  # how nearly `whitening` reaches the identity


class Refuted(Exception):
    """A claim is false."""


class Undecided(Exception):
    """A claim is neither proven nor refuted."""


def exact(values: Any) -> Any:
    """Floats as the fractions that they are."""
    return np.frompyfunc(lambda value: fmpq(*float(value).as_integer_ratio()), 1, 1)(values)


def rounded(values: Any) -> Array:
    """Fractions as the nearest floats."""
    return np.array(np.frompyfunc(lambda value: int(value.p) / int(value.q), 1, 1)(values), float)


def product(left: Array, right: Array, tick: Tick) -> Array:
    """left @ right for exact matrices, in pieces that take a moment each."""
    total = np.full((len(left), right.shape[1]), fmpq(0))
    for k in range(0, len(right), 128):
        factor = fmpq_mat(right[k : k + 128].tolist())
        for i in range(0, len(left), 32):
            tick()
            total[i : i + 32] += (fmpq_mat(left[i : i + 32, k : k + 128].tolist()) * factor).table()
    return total


def whitening(matrix: Array, tick: Tick) -> Array | None:
    """An exact X with X'AX within NEAR of the identity; None if the semidefinite A is singular."""
    identity = exact(np.eye(len(matrix)))
    root, image = identity, matrix
    for turn in range(100):
        if turn == 2 and fmpq_mat(matrix.tolist()).det() == 0:  # then no X would ever do
            return None
        step = exact(_guess_inverse_root(rounded(image)))
        root = product(root, step, tick) if turn else step
        image = product(step.T, product(image, step, tick), tick)
        # No eigenvalue of a matrix exceeds the largest sum of magnitudes in a row.
        if Ball.of(image - identity).size.max() * len(matrix) < float(NEAR) / 2:
            return root
    raise Undecided("a matrix is beyond the range of floating point")


def _guess_inverse_root(matrix: Array) -> Array:
    scales = np.maximum(matrix.diagonal(), _TINY)[:, None] ** -0.5
    values, vectors = np.linalg.eigh(scales * matrix * scales.T)
    return scales * vectors / np.sqrt(np.maximum(values, 1e-14))


class Ball:
    """An array whose true entries lie within `radius` of `middle` (Lemma 1).

    An overflow makes its bounds NaN or infinite, and no test that discards anything passes then.
    """

    __array_ufunc__ = None  # so that `array @ ball` comes here

    def __init__(self, middle: Any, radius: Any = 0.0) -> None:
        self.middle = np.asarray(middle, dtype=float)
        self.radius = radius + np.zeros_like(self.middle)

    @staticmethod
    def of(fractions: Any) -> "Ball":
        return _after(1, rounded(fractions), 0.0)

    @property
    def upper(self) -> Array:
        return np.nextafter(self.middle + self.radius, np.inf)

    @property
    def lower(self) -> Array:
        return np.nextafter(self.middle - self.radius, -np.inf)

    @property
    def size(self) -> Array:
        return np.nextafter(np.abs(self.middle) + self.radius, np.inf)

    def map(self, rearrange: Callable[[Array], Array]) -> "Ball":
        """For functions that only move or repeat entries, or add zeros."""
        return Ball(rearrange(self.middle), rearrange(self.radius))

    def __getitem__(self, index: Any) -> "Ball":
        return self.map(lambda part: part[index])

    def reshape(self, *shape: int) -> "Ball":
        return self.map(lambda part: part.reshape(shape))

    @property
    def T(self) -> "Ball":
        return self.map(lambda part: part.swapaxes(-1, -2))

    def __neg__(self) -> "Ball":
        return Ball(-self.middle, self.radius)

    def __add__(self, other: Any) -> "Ball":
        other = _ball(other)
        return _after(1, self.middle + other.middle, self.radius + other.radius)

    def __sub__(self, other: Any) -> "Ball":
        return self + -other

    def __mul__(self, other: Any) -> "Ball":
        return _products(np.multiply, 1, self, _ball(other))

    def __matmul__(self, other: Any) -> "Ball":
        return _products(np.matmul, self.middle.shape[-1], self, _ball(other))

    def __rmatmul__(self, other: Any) -> "Ball":
        return Ball(other) @ self

    __radd__, __rmul__ = __add__, __mul__

    def sum(self) -> "Ball":
        """Along the last axis."""
        return self @ np.ones(self.middle.shape[-1])


def _ball(value: Any) -> Ball:
    return value if isinstance(value, Ball) else Ball(value)


def _after(terms: int, middle: Array, radius: Any) -> Ball:
    """Allow for the rounding of `middle`, and of a `radius` that is a sum of `terms` products."""
    return Ball(middle, (radius + ULP * np.abs(middle)) * (1 + (terms + 8) * ULP) + _TINY)


def _products(times: Callable, terms: int, x: Ball, y: Ball) -> Ball:
    """A sum of k products, in any order, is off by at most k·ULP times that of their magnitudes."""
    size = np.abs(y.middle)
    radius = times(np.abs(x.middle), y.radius + terms * ULP * size + _TINY)
    return _after(terms, times(x.middle, y.middle), radius + times(x.radius, size + y.radius))


def largest_eigenvalue(matrix: Ball) -> float:
    """An upper bound on x'Qx/x'x. For any t and X, Q = t - XX' + E, and XX' is semidefinite."""
    values, vectors = np.linalg.eigh(matrix.middle)
    top, root = values[-1], Ball(vectors * np.sqrt(values[-1] - values))
    error = matrix - top * np.eye(len(values)) + root @ root.T
    return float((Ball(error.size.max()) * len(values) + top).upper)
