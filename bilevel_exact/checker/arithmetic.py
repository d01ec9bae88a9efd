"""Exact matrices and intervals, and the rule for rounding that the whole checker keeps.

THE RULE. A comparison that accepts a claim or discards a design is made on numbers of two kinds:

- exact numbers, which are fractions, or integers that are small enough for floats to hold;
- the ends of an `Interval`, which contains the true value (Lemma 1).

An interval is always finite. An operation that overflows, or that meets a NaN, raises `Undecided`,
so no comparison ever sees such a value. Every operation allows for underflow.

Three inner loops are too hot for intervals: those of walk.py, triangular.py and screen.py. Each
runs on plain floats, against a threshold that has been moved by `rounding_bound` of the loop's own
sums. That bound is derived beside the loop, and is itself computed with intervals.

All other floats are guesses. A function marked `@guess` works on copies of its arguments, and the
truth of a verdict does not depend on what it returns.

The lemmas are in docs/exactness.md.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any, TypeVar, cast

import numpy as np
from flint import fmpq, fmpq_mat

Array = np.ndarray  # of floats or integers, or of fractions where the text says "exact"
Tick = Callable[[], None]  # called often, so that a caller can end the work by raising
Function = TypeVar("Function", bound=Callable[..., Any])

ULP = 2.0**-52  # twice the largest relative error of one operation on floats
TINY = 2.0**-300  # far more than underflow can lose in a sum, which is 2**-1074 for each term
ETA = fmpq(1, 2**40)  # η: how nearly `whitening` reaches the identity


class Refuted(Exception):
    """A claim is false."""


class Undecided(Exception):
    """A claim is neither proven nor refuted. The message says why."""


def guess(function: Function) -> Function:
    """Mark a function whose answer is not trusted.

    It is given copies of its arguments, which are arrays, so it cannot change what a proof uses.
    """

    @functools.wraps(function)
    def on_copies(*arrays: Array) -> Any:
        try:
            return function(*(np.array(array) for array in arrays))
        except np.linalg.LinAlgError:
            raise Undecided("a matrix could not be factorised in floating point") from None

    return cast(Function, on_copies)


def _require_finite(values: Any) -> None:
    if not np.isfinite(values).all():
        raise Undecided("a number is beyond the range of floating point")


def exact(values: Any) -> Any:
    """Return a float, or an array of floats, as the fractions that they are."""
    _require_finite(values)
    return np.frompyfunc(lambda value: fmpq(*float(value).as_integer_ratio()), 1, 1)(values)


def rounded(values: Any) -> Array:
    """Return a fraction, or an array of fractions, as the nearest floats."""
    nearest = np.frompyfunc(lambda value: int(value.p) / int(value.q), 1, 1)
    try:
        return np.array(nearest(values), dtype=float)
    except OverflowError:
        raise Undecided("a number is beyond the range of floating point") from None


def rounded_up(value: fmpq) -> float:
    """Return the least float that is not below a fraction."""
    nearest = float(rounded(value))
    return nearest if exact(nearest) >= value else float(np.nextafter(nearest, np.inf))


def product(left: Array, right: Array, tick: Tick) -> Array:
    """Return left @ right for exact matrices. It works in blocks, and ticks between them."""
    rows, depth = 32, 128  # of a block
    total = np.full((len(left), right.shape[1]), fmpq(0))
    for k in range(0, len(right), depth):
        factor = fmpq_mat(right[k : k + depth].tolist())
        for i in range(0, len(left), rows):
            tick()
            block = fmpq_mat(left[i : i + rows, k : k + depth].tolist())
            total[i : i + rows] += (block * factor).table()
    return total


def whitening(matrix: Array, tick: Tick) -> Array | None:
    """Return an exact X for which every eigenvalue of X'AX is within η of 1 (Lemma 2).

    The exact `matrix` A is positive semidefinite. If it is singular, None is returned.
    """
    identity = exact(np.eye(len(matrix)))
    root, image = identity, matrix  # X and X'AX
    for attempt in range(100):
        # Two attempts nearly always suffice, so the costly determinant waits until they have
        # failed.
        if attempt == 2 and fmpq_mat(matrix.tolist()).det() == 0:
            return None
        step = exact(_guess_inverse_root(rounded(image)))
        root = product(root, step, tick) if attempt else step
        image = product(step.T, product(image, step, tick), tick)
        # No eigenvalue of a matrix exceeds its order times its largest entry.
        if np.abs(image - identity).max() * len(matrix) <= ETA:
            return root
    raise Undecided("a matrix is too nearly singular for floating point")


@guess
def _guess_inverse_root(matrix: Array) -> Array:
    scales = np.maximum(matrix.diagonal(), TINY)[:, None] ** -0.5
    values, vectors = np.linalg.eigh(scales * matrix * scales.T)
    return scales * vectors / np.sqrt(np.maximum(values, 1e-14))


class Interval:
    """An array of real numbers, each of which lies within `radius` of `middle` (Lemma 1).

    It supports +, -, * and @, with NumPy's broadcasting. The other operand may be an array of
    floats, which is then taken as exact. The result contains the true result.
    """

    __array_ufunc__ = None  # so that NumPy hands `array @ interval` to this class

    def __init__(self, middle: Any, radius: Any = 0.0) -> None:
        self.middle = np.asarray(middle, dtype=float)
        self.radius = radius + np.zeros_like(self.middle)
        # Neither infinity nor NaN turns finite again in a sum or product, so an overflow anywhere
        # in an operation shows here. The factor keeps the interval's ends finite too.
        _require_finite(2 * (np.abs(self.middle) + self.radius))

    @staticmethod
    def of(fractions: Any) -> "Interval":
        """Return intervals that contain these exact numbers."""
        return _widened(rounded(fractions), 0.0, 1)

    @staticmethod
    def joined(parts: Sequence["Interval"], axis: int = 0) -> "Interval":
        """Return the concatenation of some arrays of intervals."""
        middle = np.concatenate([part.middle for part in parts], axis)
        return Interval(middle, np.concatenate([part.radius for part in parts], axis))

    # A rounded sum lies within one float of the true sum, so the next float outwards is a bound.

    @property
    def upper(self) -> Array:
        return np.nextafter(self.middle + self.radius, np.inf)

    @property
    def lower(self) -> Array:
        return np.nextafter(self.middle - self.radius, -np.inf)

    @property
    def magnitude(self) -> Array:
        """An upper bound on each absolute value."""
        return np.nextafter(np.abs(self.middle) + self.radius, np.inf)

    @property
    def root_below(self) -> Array:
        """A lower bound on each square root. The true values must not be negative."""
        return np.nextafter(np.sqrt(np.maximum(self.lower, 0)), 0)

    @property
    def root_above(self) -> Array:
        """An upper bound on each square root. The true values must not be negative."""
        return np.nextafter(np.sqrt(np.maximum(self.upper, 0)), np.inf)

    def rearranged(self, move: Callable[[Array], Array]) -> "Interval":
        """Apply a function that only moves, drops or repeats entries."""
        return Interval(move(self.middle), move(self.radius))

    def __getitem__(self, index: Any) -> "Interval":
        return self.rearranged(lambda part: part[index])

    def reshape(self, *shape: int) -> "Interval":
        return self.rearranged(lambda part: part.reshape(shape))

    @property
    def T(self) -> "Interval":
        """With the last two axes exchanged."""
        return self.rearranged(lambda part: part.swapaxes(-1, -2))

    def __neg__(self) -> "Interval":
        return Interval(-self.middle, self.radius)

    def __add__(self, other: Any) -> "Interval":
        other = _interval(other)
        return _widened(self.middle + other.middle, self.radius + other.radius, 1)

    def __sub__(self, other: Any) -> "Interval":
        return self + -_interval(other)

    def __mul__(self, other: Any) -> "Interval":
        return _sums_of_products(np.multiply, 1, self, _interval(other))

    def __matmul__(self, other: Any) -> "Interval":
        return _sums_of_products(np.matmul, self.middle.shape[-1], self, _interval(other))

    def __rmatmul__(self, other: Any) -> "Interval":
        return Interval(other) @ self

    __radd__ = __add__
    __rmul__ = __mul__

    def sum(self) -> "Interval":
        """Return the sums along the last axis."""
        return self @ np.ones(self.middle.shape[-1])

    def total_magnitude(self) -> "Interval":
        """Return an interval whose upper end bounds the sum of all absolute values.

        That sum is also at least the Euclidean length of the array.
        """
        return Interval(self.magnitude.ravel()).sum()


def _interval(value: Any) -> Interval:
    return value if isinstance(value, Interval) else Interval(value)


def _sums_of_products(multiply: Callable, terms: int, x: Interval, y: Interval) -> Interval:
    """Return `multiply(x, y)`, each entry of which is a sum of `terms` products.

    The true product differs from that of the middles by at most |x| r_y + r_x (|y| + r_y), where
    r is a radius. The computed product of the middles is off by at most terms·ULP·|x||y|.
    """
    size = np.abs(y.middle)
    radius = multiply(np.abs(x.middle), y.radius + terms * ULP * size + TINY)
    radius += multiply(x.radius, size + y.radius)
    return _widened(multiply(x.middle, y.middle), radius, terms)


def _widened(middle: Array, radius: Any, terms: int) -> Interval:
    """Return an interval that allows for one more rounding of `middle`, and for all of `radius`'s.

    The radius is made of numbers that are not negative, by a sum of `terms` products and at most
    eight other operations, these included. Each loses a factor of at most 1 - ULP/2.
    """
    return Interval(middle, (radius + ULP * np.abs(middle)) * (1 + (terms + 8) * ULP) + TINY)


def rounding_bound(operations: int, magnitude: Any) -> Interval:
    """Return an interval whose upper end bounds the error of a sum in plain floats (Lemma 1).

    Each term of the sum passes through at most `operations` roundings, in any order, and the terms'
    absolute values add up to at most `magnitude`.
    """
    return _interval(magnitude) * (operations * ULP) + TINY


def largest_eigenvalue(matrix: Interval) -> float:
    """Return an upper bound on x'Qx / x'x, for the square `matrix` Q.

    For any number t and matrix X, write Q = t·Id - XX' + E. Since XX' is positive semidefinite, the
    quotient is at most t plus the order of E times its largest entry.
    """
    order = len(matrix.middle)
    top, root = _guess_spectrum(matrix.middle)
    error = matrix - Interval(top) * np.eye(order) + Interval(root) @ root.T
    return float((Interval(error.magnitude.max()) * order + top).upper)


@guess
def _guess_spectrum(matrix: Array) -> tuple[float, Array]:
    values, vectors = np.linalg.eigh(matrix)
    return values[-1], vectors * np.sqrt(values[-1] - values)
