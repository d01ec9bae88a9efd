"""A binary quadratic program, a bound at its root, and searches that can be paused and split.

kernel.py explains the method, and mixing.py defines Q⁰ and the duals μ. A search is held by a
`Cursor`:

    cursor = new_cursor(program, initial_vectors(n), buffer_size=100)
    finished = search(cursor, threshold + program.margin, work)
    x = take_leaves(cursor)

`split` hands a part of a cursor's tree to a new cursor, so that threads can share one search.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from bilevel_exact import tolerances
from bilevel_exact.arrays import Floats, Ints
from bilevel_exact.bqp import kernel
from bilevel_exact.bqp.enumeration import new_workspace
from bilevel_exact.bqp.kernel import FINISHED, FOUND, NODES, PENDING, SIZE, WORK, Cursor
from bilevel_exact.bqp.mixing import mixing_sweep
from bilevel_exact.simd import WIDTH, aligned_zeros


class BinaryProgram(NamedTuple):
    """The objective x'Qx, over the x in {-1, 1}ⁿ with x[0] = 1 and low <= sums @ x <= high.

    Attributes:
        form: Q, symmetric and of shape (n, n). Its first row carries any linear terms.
        sums: The coefficients of m linear constraints, of shape (m, n).
        low: Their lower bounds, of shape (m,).
        high: Their upper bounds.
    """

    form: Floats
    sums: Ints
    low: Ints
    high: Ints

    @property
    def margin(self) -> float:
        """What to add to a threshold so that the search's rounding loses no x below it.

        On the way to a leaf, an entry of Q takes part in at most 3n additions, each with a relative
        error of EPSILON / 2. The margin is twice the resulting bound.
        """
        return 3 * len(self.form) * tolerances.EPSILON * float(np.abs(self.form).sum())


def initial_vectors(size: int) -> Floats:
    """Return `size` unit vectors in general position, always the same, of shape (size, WIDTH)."""
    vectors = np.sin(np.arange(1.0, size * WIDTH + 1) ** 2).reshape(size, WIDTH)
    return np.asarray(vectors / np.linalg.norm(vectors, axis=1, keepdims=True))


def relax(form: Floats, vectors: Floats, sweeps: int) -> Floats:
    """Improve the relaxation's `vectors` in place by the mixing method, and return the duals."""
    off_diagonal = _without_diagonal(form)
    duals = np.zeros(len(form))
    for _ in range(sweeps):
        mixing_sweep(off_diagonal, vectors, duals, len(form))
    return duals


def root_bound(form: Floats, duals: Floats) -> float:
    """Return a proven lower bound on x'Qx at every x. Any `duals` give a valid one.

    With λ the least eigenvalue of Q⁰ + diag(μ), x'Qx is at least tr(Q) - sum(μ) + nλ.
    """
    size = len(form)
    shifted = _without_diagonal(form) + np.diag(duals)
    least_eigenvalue = np.linalg.eigvalsh(shifted)[0]
    rounding = 4 * size**2 * tolerances.EPSILON * (np.linalg.norm(shifted) + np.linalg.norm(form))
    return float(form.trace() - duals.sum() + size * least_eigenvalue - rounding)


def new_cursor(
    program: BinaryProgram, vectors: Floats, buffer_size: int, greedy: bool = True
) -> Cursor:
    """Return a cursor at the root of the whole tree.

    Args:
        program: The program to search.
        vectors: Where the root's relaxation starts, of shape (n, WIDTH).
        buffer_size: The most leaves that it holds. The search pauses once it has over half.
        greedy: See `Cursor`.
    """
    size, constraints = len(program.form), len(program.low)
    padded_size = math.ceil(size / WIDTH) * WIDTH
    cursor = Cursor(
        form=aligned_zeros(size, padded_size),
        sums=np.array(program.sums.T, dtype=float, order="C"),
        low=program.low.astype(float),
        high=program.high.astype(float),
        traces=np.full(size + 1, program.form.trace()),
        vectors=aligned_zeros(size + 1, size, WIDTH),
        branches=np.zeros((size + 1, 4), dtype=np.int64),
        kept_form=np.zeros((size + 1, size)),
        kept_sums=np.zeros((size + 1, constraints)),
        duals=np.zeros(size),
        reach=np.full(1, kernel.PARAMETERS.first_reach),
        counters=np.array([size, 0, 0, 0, 0], dtype=np.int64),
        finished_fraction=np.zeros(1),
        leaves=np.zeros((buffer_size, size), dtype=np.int8),
        greedy=greedy,
    )
    cursor.form[:, :size] = _without_diagonal(program.form)
    cursor.vectors[size] = vectors
    return cursor


def search(cursor: Cursor, threshold: float, work: int) -> bool:
    """List the x with x'Qx below `threshold`, until `work` more is done or the buffer is half full.

    Returns True once the cursor's part of the tree is exhausted. The threshold may fall between
    calls, but must not rise.
    """
    return kernel.search(cursor, threshold, work, new_workspace(len(cursor.form)))


def take_leaves(cursor: Cursor) -> Ints:
    """Empty the cursor's buffer, and return the x that it held, one in each row."""
    leaves = cursor.leaves[: cursor.counters[FOUND]].copy()
    cursor.counters[FOUND] = 0
    return leaves


def largest_branch(cursor: Cursor) -> float:
    """Return the fraction of the whole tree in the cursor's largest pending branch, or 0."""
    size = _highest_pending_node(cursor)
    if size <= cursor.counters[SIZE]:
        return 0.0
    depth = len(cursor.duals) - size + 1
    return 0.5**depth


def split(cursor: Cursor) -> Cursor:
    """Take the largest pending branch, which must exist, from `cursor`; return a cursor for it."""
    size = _highest_pending_node(cursor)
    other = Cursor(*map(_copy, cursor))
    cursor.branches[size, PENDING] = 0
    # The copy regards all that lies below that node as done, so it backtracks straight to it.
    other.branches[:size, PENDING] = 0
    other.counters[FINISHED] = 1
    other.counters[[NODES, WORK, FOUND]] = 0
    other.finished_fraction[0] = 0
    return other


def _highest_pending_node(cursor: Cursor) -> int:
    """Return the size of the node nearest the root whose second side is pending, or 0."""
    return int(np.flatnonzero(cursor.branches[:, PENDING]).max(initial=0))


def _without_diagonal(form: Floats) -> Floats:
    return form - np.diag(form.diagonal())


def _copy(field: Any) -> Any:
    """Return a field of a cursor; an array as an aligned copy."""
    if not isinstance(field, np.ndarray):
        return field
    copy = aligned_zeros(*field.shape, dtype=field.dtype.type)
    copy[:] = field
    return copy
