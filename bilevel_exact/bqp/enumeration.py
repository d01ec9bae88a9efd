"""Lists the x in {-1, 1}ⁿ with x'Q⁰x below a threshold. Q⁰ is symmetric, with a zero diagonal.

Let R be any upper triangular matrix such that R'R equals Q⁰ off the diagonal. As every x_i² is 1,

    x'Q⁰x = |Rx|² - |R|²,

where |R|² is the sum of R's squared entries. Entry i of Rx depends only on x_i and the variables
after it. So the signs are chosen from the last variable to the first, one *level* at a time, and a
*partial vector* is dropped once its squares add up to the threshold plus |R|². This is the
enumeration of Fincke and Pohst (1985), taken breadth first.

Cholesky's method gives such an R whatever its pivots are. So the pivots decide the speed, and never
the truth. They are taken from the duals μ of the semidefinite relaxation (mixing.py), so that R'R
is nearly Q⁰ + diag(μ). The enumeration then starts from the relaxation's bound.
"""

from typing import NamedTuple

import numpy as np

from bilevel_exact.arrays import Floats, Ints
from bilevel_exact.bqp.mixing import combination
from bilevel_exact.compiled import part, signed, subroutine, unsigned
from bilevel_exact.simd import WIDTH, aligned_zeros, load, store, total, zeros
from bilevel_exact.tolerances import EPSILON


class EnumerationParameters(NamedTuple):
    """These affect only the speed. They were tuned on the published instances with 20 terms."""

    # The most partial vectors at one level. With more, the enumeration gives up.
    capacity: int = 32768
    # Rough duals are too small to make Q⁰ + diag(μ) definite. So their sum is raised by this many
    # mean duals, and also by as much as the relaxation's bound has to spare.
    dual_raise: float = 1.5
    # A pivot is at least this times the length of the rest of its row, which keeps R small.
    least_pivot: float = 0.55


PARAMETERS = EnumerationParameters()

TOO_MANY = -1  # what `enumerate_below` returns in place of a count if it gives up


class Workspace(NamedTuple):
    """One thread's room for an enumeration of up to n variables.

    A partial vector's signs are stored as bits, eight to a byte. Bit k is that of level k, which
    belongs to row n - 1 - k of R, and it is set if the sign is -1.

    Attributes:
        factor: R, with its rows and columns in `order`.
        column: One row, which holds a column of R.
        pivots: One row, which holds what is left of each dual during the factorisation.
        order: The variable that each row of R belongs to.
        signs: The bytes of the partial vectors, of shape (2, bytes, capacity). Successive levels
            take turns with the two halves.
        squares: The sum of each partial vector's squares, of shape (2, capacity).
        entries: What each partial vector adds to the next entry of Rx.
        parents: Twice the place of each partial vector's parent, plus its newest bit.
        table: What each value of one byte adds to an entry of Rx.
    """

    factor: Floats
    column: Floats
    pivots: Floats
    order: Ints
    signs: Ints
    squares: Floats
    entries: Floats
    parents: Ints
    table: Floats


def new_workspace(size: int) -> Workspace:
    """Return room for `size` variables. Most of it is never touched, and so takes no memory."""
    room, padded_size = min(PARAMETERS.capacity, 2**size), size + -size % WIDTH
    return Workspace(
        factor=aligned_zeros(size, padded_size),
        column=np.empty((1, size)),
        pivots=aligned_zeros(1, padded_size),
        order=np.empty(size, dtype=np.int64),
        signs=np.empty((2, size // 8 + 1, room), dtype=np.uint8),
        squares=np.empty((2, room)),
        entries=np.empty(room),
        parents=np.empty(room, dtype=np.uint32),
        table=np.empty(256),
    )


@part
def _bring_forward(space: Workspace, i: int, size: int) -> None:
    """Give row i to the remaining variable with the least pivot, and copy out its column of R.

    That leaves the large pivots to the first levels, where they drop the most partial vectors.
    """
    factor, order, pivots = space.factor, space.order, space.pivots[0]
    j, least = i, pivots[i]
    for t in range(unsigned(i), unsigned(size)):
        if pivots[t] < least:
            j, least = signed(t), pivots[t]
    order[i], order[j] = order[j], order[i]
    pivots[i], pivots[j] = pivots[j], pivots[i]
    for t in range(i):
        space.column[0, t] = factor[t, unsigned(j)]
        factor[t, unsigned(j)] = factor[t, unsigned(i)]
        factor[t, unsigned(i)] = space.column[0, t]


@part
def _write_row(form: Floats, space: Workspace, i: int, size: int) -> float:
    """Write row i of R, lower the later pivots by its squares, and return its squared length."""
    factor, row, source = space.factor, space.factor[i], form[space.order[i]]
    first = i - i % WIDTH
    for j in range(unsigned(i), unsigned(size)):
        row[j] = source[unsigned(space.order[j])]
    for start in range(first, size, WIDTH):
        rest = load(factor, i, start) - combination(space.column, 0, factor, start, i)
        store(factor, i, start, rest)
    # Whole vectors reach past both ends of the row.
    for j in range(first, i + 1):
        row[j] = 0.0
    for j in range(size, size + -size % WIDTH):
        row[j] = 0.0

    squares = zeros(factor)
    for start in range(first, size, WIDTH):
        squares += load(factor, i, start) * load(factor, i, start)
    length = np.sqrt(total(squares))
    diagonal = np.sqrt(max(space.pivots[0, i], PARAMETERS.least_pivot * length, 1e-200))
    for start in range(first, size, WIDTH):
        entries = 1 / diagonal * load(factor, i, start)
        store(factor, i, start, entries)
        store(space.pivots, 0, start, load(space.pivots, 0, start) - entries * entries)
    row[i] = diagonal
    return float(diagonal * diagonal + (length / diagonal) * (length / diagonal))


@subroutine
def _factorise(form: Floats, duals: Floats, size: int, threshold: float, space: Workspace) -> float:
    """Write R and its order by Cholesky's method, and return |R|²."""
    dual_sum = 1e-200
    for i in range(size):
        dual_sum += duals[i]
    raised = min(max(-threshold / dual_sum, 1.0), 2.0) + PARAMETERS.dual_raise / size
    for i in range(size):
        space.order[i], space.pivots[0, i] = i, raised * duals[i]
    squared_norm = 0.0
    for i in range(size):
        _bring_forward(space, i, size)
        squared_norm += _write_row(form, space, i, size)
    return squared_norm


@part
def _fill_table(space: Workspace, size: int, level: int, byte: int) -> None:
    """Tabulate what one byte of the signs before `level` adds to that level's entry of Rx."""
    table, row = space.table, space.factor[size - 1 - level]
    table[0] = 0.0
    for bit in range(min(8, level - 8 * byte)):
        coefficient, half = row[size - 1 - 8 * byte - bit], 1 << bit
        with_bit_set = table[half:]
        for value in range(half):
            with_bit_set[value] = table[value] - coefficient
            table[value] += coefficient


@part
def _sum_entries(space: Workspace, size: int, level: int, count: int) -> None:
    """Write each partial vector's entry of Rx at `level`, without the diagonal's term."""
    for k in range(count):
        space.entries[k] = 0.0
    for byte in range((level + 7) // 8):
        _fill_table(space, size, level, byte)
        signs = space.signs[1 - level % 2, byte]
        for k in range(count):
            space.entries[k] += space.table[signs[k]]


@part
def _extend(space: Workspace, size: int, level: int, count: int, limit: float) -> int:
    """Give each partial vector both signs at `level`, and return how many stay below `limit`."""
    diagonal = space.factor[size - 1 - level, size - 1 - level]
    old, new = space.squares[1 - level % 2], space.squares[level % 2]
    kept = 0
    for k in range(count):
        if kept + 2 > len(new):
            return TOO_MANY
        before, entry = old[k], space.entries[k]
        # A child is written before it is tested, so that the processor has no branch to guess.
        # The test is such that a NaN loses no x.
        squares = before + (entry + diagonal) * (entry + diagonal)
        new[unsigned(kept)], space.parents[unsigned(kept)] = squares, 2 * k
        kept += not squares >= limit
        squares = before + (entry - diagonal) * (entry - diagonal)
        new[unsigned(kept)], space.parents[unsigned(kept)] = squares, 2 * k + 1
        kept += not squares >= limit
    return kept


@part
def _inherit_signs(space: Workspace, level: int, count: int) -> None:
    """Give each partial vector that ends at `level` its parent's signs, and its own last one."""
    parents, last_byte, bit = space.parents, level // 8, level % 8
    old, new = space.signs[1 - level % 2], space.signs[level % 2]
    for byte in range(last_byte):
        for k in range(count):
            new[byte, k] = old[byte, unsigned(parents[k] >> 1)]
    earlier_bits = (1 << bit) - 1
    for k in range(count):
        inherited = old[last_byte, unsigned(parents[k] >> 1)] & earlier_bits
        new[last_byte, k] = inherited | (parents[k] & 1) << bit


@subroutine
def enumerate_below(
    form: Floats, duals: Floats, size: int, threshold: float, space: Workspace
) -> tuple[int, int]:
    """Find one of x and -x, for each x with x'Q⁰x below `threshold`.

    Q⁰ is the leading block of `form`. Returns their number, or TOO_MANY, and the work done after
    the factorisation. `write_solution` gives the x themselves. One that exceeds the threshold only
    by rounding may be among them.
    """
    squared_norm = _factorise(form, duals, size, threshold, space)
    # Let γ be (size + 4)·EPSILON/2, and let s be the sum over R's rows of their magnitudes' squared
    # total, which is at most size·|R|². Then x'R'Rx is off by at most γs from the factorisation, a
    # computed sum of squares by 3γs, and the computed |R|² by 2γ|R|². The margin is twice that.
    limit = threshold + squared_norm * (1 + 4 * (size + 4) ** 2 * EPSILON)

    # The first level has only the sign 1.
    last_diagonal = space.factor[size - 1, size - 1]
    space.squares[0, 0], space.signs[0, 0, 0] = last_diagonal * last_diagonal, 0
    count, work = int(not last_diagonal * last_diagonal >= limit), 0
    for level in range(1, size):
        work += count * (level + 24) // 4 + 16 * level
        _sum_entries(space, size, level, count)
        count = _extend(space, size, level, count, limit)
        if count in (0, TOO_MANY):
            break
        _inherit_signs(space, level, count)
    return count, work


@part
def write_solution(space: Workspace, size: int, k: int, x: Ints) -> None:
    """Write the last enumeration's solution number k to the start of `x`, with x[0] = 1."""
    for level in range(size):
        bit = space.signs[(size - 1) % 2, level // 8, k] >> level % 8 & 1
        x[space.order[size - 1 - level]] = -1 if bit else 1
    if x[0] < 0:
        for i in range(size):
            x[i] = -x[i]
