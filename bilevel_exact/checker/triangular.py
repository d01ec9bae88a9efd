"""Lists the vectors y of -1 and 1 at which y'By may be zero or less, level by level (Lemma 5).

Let L be any lower triangular matrix, and let E = B - L'L. As every y_i² is 1,

    y'By = |Ly|² + y'Ey ≥ |Ly|² + (the trace of E) - (the magnitudes of E's other entries).

We call the last two terms the *rest*. Entry k of Ly depends only on y_0 to y_k. So the signs are
chosen one *level* at a time, and a *partial vector* is dropped once the rest and its squares add up
to more than a margin for rounding (Fincke and Pohst, 1985).

L and the order of the variables are guesses. The lemmas are in docs/exactness.md.
"""

from typing import NamedTuple

import numpy as np

from .arithmetic import Array, Interval, rounding_bound
from .compiled import part, summation

# The most for the sum of the magnitudes of B's entries, and also for that of (|L|1)². A guess at L
# that exceeds it is replaced by zero.
MAGNITUDE_LIMIT = 2.0**56
TOO_MANY = -1  # in place of a count, if the partial vectors at one level would not fit
_CAPACITY = 32768


class Levels(NamedTuple):
    """One thread's room for an enumeration. Successive levels take turns with the two halves.

    Attributes:
        order: The variable of each level.
        columns: L transposed.
        signs: Of shape (2, words, partial vectors). Bit k of the words is set if y_k is -1.
        values: Of shape (2, partial vectors): the rest plus the squares so far.
        entries: Each partial vector's part of the next entry of Ly.
        parents: Twice the place of each partial vector's parent, plus its newest bit.
    """

    order: Array
    columns: Array
    signs: Array
    values: Array
    entries: Array
    parents: Array


def new_levels(size: int) -> Levels:
    """Return room for up to `size` variables."""
    room = min(_CAPACITY, 2**size)
    return Levels(
        order=np.zeros(size, dtype=np.int64),
        columns=np.zeros((size, size)),
        signs=np.zeros((2, size // 64 + 1, room), dtype=np.int64),
        values=np.zeros((2, room)),
        entries=np.zeros(room),
        parents=np.zeros(room, dtype=np.int64),
    )


def rounding_margin(size: int) -> float:
    """Return a bound on the rounding in a partial vector's value.

    Written out, the value is a sum of entries of B, and twice over of products of two entries of a
    row of L. So its terms' magnitudes add up to at most three limits, and a fourth covers the
    rounding in testing the limit. No term meets more than (size + 2)² roundings. An absolute value
    adds no error.
    """
    return float(rounding_bound((size + 2) ** 2, 4 * Interval(MAGNITUDE_LIMIT)).upper)


@part
def take_guess(factor: Array, order: Array, unit: float, size: int, levels: Levels) -> None:
    """Copy a guessed order, and as L a guessed factor times `unit`, each from its last row on.

    Whatever breaks a premise is replaced.
    """
    is_permutation = True
    for k in range(size):
        variable = levels.order[k] = order[size - 1 - k]
        is_permutation &= 0 <= variable < size
        for earlier in range(k):
            is_permutation &= levels.order[earlier] != variable
    if not is_permutation:
        for k in range(size):
            levels.order[k] = k

    total = 0.0
    for k in range(size):
        row_magnitude = 0.0
        for j in range(k + 1):
            entry = levels.columns[j, k] = unit * factor[size - 1 - k, levels.order[j]]
            row_magnitude += abs(entry)
        total += row_magnitude * row_magnitude
    if not total <= MAGNITUDE_LIMIT:
        for k in range(size):
            for j in range(k + 1):
                levels.columns[j, k] = 0.0


@summation
def _dot(a: Array, b: Array) -> float:
    total = 0.0
    for j in range(len(a)):
        total += a[j] * b[j]
    return total


@part
def _rest(form: Array, size: int, levels: Levels) -> float:
    """Return the trace of E, less the magnitudes of its other entries."""
    order, columns, rest = levels.order, levels.columns, 0.0
    for k in range(size):
        for j in range(k + 1):
            entry = form[order[k], order[j]] - _dot(columns[k, k:size], columns[j, k:size])
            rest += entry if j == k else -2 * abs(entry)
    return rest


@part
def _sum_entries(levels: Levels, level: int, count: int) -> None:
    """Write each partial vector's entry of Ly at `level`, without the term of the new sign."""
    entries = levels.entries
    for m in range(count):
        entries[m] = 0.0
    for j in range(level):
        words, bit = levels.signs[level % 2, j // 64], 1 << j % 64
        coefficient = levels.columns[j, level]
        for m in range(count):
            entries[m] += -coefficient if words[m] & bit else coefficient


@part
def _extend(levels: Levels, level: int, count: int, margin: float) -> int:
    """Give each partial vector both signs at `level`, and return how many children are kept.

    Level 0 has only the sign 1, since -y has the same value as y.
    """
    old, new, kept = levels.values[level % 2], levels.values[1 - level % 2], 0
    diagonal = levels.columns[level, level]
    for m in range(count):
        if kept + 2 > len(new):
            return TOO_MANY
        before, partial_entry = old[m], levels.entries[m]
        for bit in range(2):
            entry = partial_entry - diagonal if bit else partial_entry + diagonal
            value = before + entry * entry
            # The child is written in any case, and is overwritten by the next if it is not kept.
            new[np.uint64(kept)], levels.parents[np.uint64(kept)] = value, 2 * m + bit
            kept += value <= margin
    return min(kept, 1) if level == 0 else kept


@part
def _inherit_signs(levels: Levels, level: int, count: int) -> None:
    """Give each child its parent's signs, and its own at `level`."""
    old, new, parents = levels.signs[level % 2], levels.signs[1 - level % 2], levels.parents
    for word in range((level + 63) // 64):
        for m in range(count):
            new[word, m] = old[word, np.uint64(parents[m] >> 1)]
    words, place = new[level // 64], level % 64
    for m in range(count):
        words[m] = (words[m] if place else 0) | (parents[m] & 1) << place


@part
def enumerate_signs(form: Array, size: int, margin: float, levels: Levels) -> tuple[int, int]:
    """Find one of y and -y for each y with y'By ≤ 0, where B is the leading block of `form`.

    Returns their number, or TOO_MANY, and the number of partial vectors on the way.
    """
    levels.values[0, 0] = _rest(form, size, levels)
    count, work = 1, 0
    for level in range(size):
        work += count
        _sum_entries(levels, level, count)
        count = _extend(levels, level, count, margin)
        if count in (0, TOO_MANY):
            break
        _inherit_signs(levels, level, count)
    return count, work


@part
def write_solution(levels: Levels, size: int, m: int, y: Array) -> None:
    """Write the last enumeration's solution number m."""
    for k in range(size):
        is_negative = levels.signs[size % 2, k // 64, m] & 1 << k % 64
        y[levels.order[k]] = -1.0 if is_negative else 1.0
