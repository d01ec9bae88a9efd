"""The guesses that guide bqp.py. No value that is computed here is trusted.

The semidefinite relaxation of min y'By gives each variable a unit vector in place of its sign. The
mixing method (Wang, Chang and Kolter, 2017) solves it roughly. The lengths of the vectors'
gradients are then its *duals*: a diagonal that makes B nearly positive semidefinite, with about the
least sum. They say whether a node is worth enumerating, with which factor, and how to branch if
not.

These functions are handed only a `Guesses` and a node's vectors, which no proof reads unchecked.
A referee need only see that they stay within those arrays.
"""

from typing import NamedTuple

import numpy as np

from .arithmetic import Array
from .compiled import VECTOR_WIDTH, padded_length, part, summation

RANK = 10  # the length of the unit vector that the relaxation has for each variable
UNIT = 2.0**40  # guesses are made in single precision, in multiples of this

_MOMENTUM = 0.5  # how far past its best direction a vector is turned
_SWEEPS, _ROOT_SWEEPS = 12, 400
_RAISE = 1.5  # rough duals are too small, so their sum is raised by this many mean duals
_LEAST_PIVOT = 0.55  # as a multiple of the length of the rest of its row
_FIRST_REACH, _REACH_STEP = 4.0, 1.02
_WORK_PER_ENTRY = 16  # an enumeration should make about this many partial vectors per entry of B


class Guesses(NamedTuple):
    """One thread's guesses at the present node.

    Attributes:
        matrix: A copy of B without its diagonal, in multiples of UNIT. `factorise` uses it up.
        factor: Row k of the triangular factor, over the variables, in multiples of √UNIT.
        order: The variable that each row of the factor eliminates.
        remaining: 1 for each variable that is not eliminated yet, and 0 for the others.
        duals: The duals, in multiples of UNIT.
        gradient: Room for one vector's gradient.
        state: The *shortfall*, which is how far the relaxation's bound is below 0, and the *reach*,
            which is the most shortfall that is worth an enumeration. Both are in mean duals.
    """

    matrix: Array
    factor: Array
    order: Array
    remaining: Array
    duals: Array
    gradient: Array
    state: Array


def new_guesses(size: int) -> Guesses:
    """Return room for the guesses at nodes of up to `size` variables."""
    matrix, factor = np.zeros((2, size, padded_length(size)), dtype=np.float32)
    remaining, gradient = np.zeros_like(matrix[0]), np.zeros(RANK, dtype=np.float32)
    order, state = np.zeros(size, dtype=np.int64), np.array([0.0, _FIRST_REACH])
    return Guesses(matrix, factor, order, remaining, np.zeros(size), gradient, state)


def first_vectors(size: int) -> Array:
    """Return random unit vectors for the root, as columns."""
    vectors = np.random.default_rng(0).normal(size=(RANK, size))
    return np.asarray(vectors / np.linalg.norm(vectors, axis=0))


@part
def _width(size: int) -> int:
    return (size + VECTOR_WIDTH - 1) // VECTOR_WIDTH * VECTOR_WIDTH


@summation
def _dot(a: Array, b: Array, length: int) -> float:
    total = np.float32(0)
    for j in range(length):
        total += a[j] * b[j]
    return float(total)


@summation
def _sweep(guesses: Guesses, vectors: Array, size: int) -> float:
    """Turn each unit vector against its gradient. Writes the duals, and returns their sum."""
    gradient, total = guesses.gradient, 0.0
    for i in range(size):
        squared = 1e-30
        for r in range(RANK):
            gradient[r] = _dot(guesses.matrix[i], vectors[r], _width(size))
            squared += gradient[r] * gradient[r]
        length, squared = np.sqrt(squared), 1e-60
        for r in range(RANK):
            gradient[r] = -(1 + _MOMENTUM) * gradient[r] - _MOMENTUM * length * vectors[r, i]
            squared += gradient[r] * gradient[r]
        scale = 1 / np.sqrt(squared)
        for r in range(RANK):
            vectors[r, i] = gradient[r] * scale
        guesses.duals[i] = length
        total += length
    return total


@part
def is_worth_enumerating(guesses: Guesses, vectors: Array, size: int, trace: float) -> bool:
    """Solve the node's relaxation roughly, and return whether its shortfall is within reach."""
    total = 0.0
    for _ in range(_ROOT_SWEEPS if size == len(guesses.duals) else _SWEEPS):
        total = _sweep(guesses, vectors, size)
    guesses.state[0] = (total - trace / UNIT) * size / total
    return bool(guesses.state[0] <= guesses.state[1])


@part
def factorise(guesses: Guesses, size: int) -> None:
    """Write the factor and its order, by Cholesky's method with the raised duals as the diagonal.

    The variable with the least pivot goes next, which leaves the large pivots to the first levels.
    """
    matrix, remaining, width = guesses.matrix, guesses.remaining, _width(size)
    raised = 1 + (_RAISE + min(max(-guesses.state[0], 0.0), size)) / size
    for i in range(width):
        remaining[i] = i < size
    for i in range(size):
        matrix[i, i] = raised * guesses.duals[i]
    for k in range(size):
        j, least = 0, np.inf
        for i in range(size):
            if remaining[i] and not matrix[i, i] >= least:
                j, least = i, matrix[i, i]
        guesses.order[k], remaining[j] = j, 0
        row, source = guesses.factor[k], matrix[j]
        for i in range(width):
            row[i] = source[i] if remaining[i] else 0
        root = np.sqrt(max(least, _LEAST_PIVOT * np.sqrt(_dot(row, row, width)), 1e-30))
        scale = np.float32(1 / root)
        for i in range(width):
            row[i] *= scale
        for i in range(size):
            if remaining[i]:
                target, entry = matrix[i], row[i]
                for t in range(width):
                    target[t] -= entry * row[t]
        row[j] = root


@part
def learn_reach(guesses: Guesses, size: int, work: int, gave_up: bool) -> None:
    """Move the reach after an enumeration near it, which has made `work` partial vectors."""
    if guesses.state[0] > 0.75 * guesses.state[1]:
        too_costly = gave_up or work > _WORK_PER_ENTRY * size * size
        guesses.state[1] *= 1 / _REACH_STEP if too_costly else _REACH_STEP


@part
def branch(vectors: Array, duals: Array, size: int) -> tuple[int, int, bool]:
    """Return two variables with large duals whose vectors are nearly at right angles.

    Tying them moves the bound most, and about equally on both sides. The last value says whether
    they are more likely equal than opposite.
    """
    i = 0
    for j in range(size):
        if duals[j] > duals[i]:
            i = j
    best, partner, alike = -1.0, 0, True
    for j in range(size):
        cosine, score = 0.0, duals[j] / duals[i]
        for r in range(RANK):
            cosine += vectors[r, i] * vectors[r, j]
        for _ in range(3):  # the eighth power
            score *= score
        score *= 1.001 - cosine * cosine
        if j != i and score > best:
            best, partner, alike = score, j, cosine > 0
    return min(i, partner), max(i, partner), alike
