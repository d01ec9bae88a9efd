"""Lists the vectors x of -1 and 1 at which a quadratic form x'Qx may be zero or less (Lemma 5).

This is branch and bound for a binary quadratic program. Q is first replaced by a matrix of integers
whose form is nowhere above a positive multiple of Q's, so that branching involves no rounding.

A *node* ties the variables together as x_a = sign[a]·y[owner[a]], which leaves a form in fewer
variables y. If that form's solutions are few and easily found, triangular.py lists them, and the
node is done. Otherwise a branch ties two more variables, as y_j = y_i or y_j = -y_i.

The lemmas are in docs/exactness.md.
"""

from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from typing import NamedTuple

import numpy as np

from . import bqp_guesses, triangular
from .arithmetic import Array, Interval, Tick, Undecided, guess
from .bqp_guesses import RANK, UNIT, Guesses
from .compiled import kernel, padded_length, part

# The magnitudes of the integer matrix's entries add up to no more than this. So floats hold every
# sum of them exactly, and each node's matrix is within `triangular.MAGNITUDE_LIMIT`.
_INTEGER_LIMIT = 2.0**51

_WORK_PER_TICK = 10_000_000  # in the time of one partial vector; about a tenth of a second
_SOLUTIONS_PER_BATCH = 4096  # a node with more than half as many may have to branch


class _Stack(NamedTuple):
    """The nodes that one thread has yet to search. Each array has an entry for each node."""

    sizes: Array  # how many variables y it has
    owners: Array
    signs: Array
    vectors: Array  # the relaxation's unit vectors, as columns; only guesses use them


class _Workspace(NamedTuple):
    """One thread's room to work in."""

    rows: Array  # the root's matrix with its rows merged
    form: Array  # the node's matrix
    y: Array  # one solution of the node
    found: Array  # the x that have not been yielded yet
    levels: triangular.Levels
    guesses: Guesses


class _Worker:
    def __init__(self, size: int) -> None:
        depth = size + 1
        self.height = 0  # how many nodes the stack holds
        self.stack = _Stack(
            np.zeros(depth, dtype=np.int64),
            np.zeros((depth, size), dtype=np.int64),
            np.zeros((depth, size)),
            np.zeros((depth, RANK, padded_length(size)), dtype=np.float32),
        )
        rows, form = np.zeros((2, size, size))
        found = np.zeros((_SOLUTIONS_PER_BATCH, size))
        levels, guesses = triangular.new_levels(size), bqp_guesses.new_guesses(size)
        self.space = _Workspace(rows, form, np.zeros(size), found, levels, guesses)

    def start_at_root(self) -> None:
        size = len(self.space.form)
        self.stack.sizes[0], self.stack.owners[0], self.stack.signs[0] = size, np.arange(size), 1
        self.stack.vectors[0, :, :size] = bqp_guesses.first_vectors(size)
        self.height = 1

    def take_node_from(self, other: "_Worker") -> None:
        """Move the other's lowest node, which has the largest subtree, to this empty stack."""
        for own, theirs in zip(self.stack, other.stack, strict=True):
            own[0] = theirs[0]
            theirs[: other.height - 1] = theirs[1 : other.height].copy()
        self.height, other.height = 1, other.height - 1

    def search(self, root: Array, margin: float) -> Array:
        """Search on for a moment, and return the x that were found."""
        self.height, count = _search(root, margin, self.stack, self.height, self.space)
        return self.space.found[:count].copy()


def solutions(form: Interval, tick: Tick, threads: int = 1) -> Iterator[Array]:
    """Yield batches of rows x that include every x with x[0] = 1 and x'(form)x ≤ 0."""
    root, size = _integer_form(form), len(form.middle)
    margin = triangular.rounding_margin(size)
    workers = [_Worker(size) for _ in range(threads)]
    workers[0].start_at_root()
    with ThreadPoolExecutor(threads) as pool:
        while busy := [worker for worker in workers if worker.height]:
            tick()
            run = pool.map if len(busy) > 1 else map
            found = np.vstack(list(run(lambda worker: worker.search(root, margin), busy)))
            if len(found):
                yield found
            for worker in workers:
                fullest = max(workers, key=lambda other: other.height)
                if worker.height == 0 and fullest.height > 1:
                    worker.take_node_from(fullest)


def _integer_form(form: Interval) -> Array:
    """Return a symmetric integer matrix Z such that x'Zx ≤ 0 wherever x'(form)x ≤ 0."""
    scaled = (form + form.T) * abs(_guess_scale(form.magnitude))
    lower_triangle = np.tril(np.rint(scaled.middle))
    integers = lower_triangle + np.tril(lower_triangle, -1).T
    # Since each x_i·x_j is -1 or 1, rounding has changed the form by no more than this.
    integers[0, 0] -= np.ceil((scaled - integers).total_magnitude().upper)
    if not Interval(integers).total_magnitude().upper <= _INTEGER_LIMIT:
        raise Undecided("a quadratic form is beyond the range of floating point")
    return integers


@guess
def _guess_scale(magnitudes: Array) -> float:
    return _INTEGER_LIMIT / 8 / max(magnitudes.sum(), 1e-200)


@part
def _merge(root: Array, owner: Array, sign: Array, size: int, space: _Workspace) -> None:
    """Write a node's matrix, by adding up the root's rows and then its columns. This is exact."""
    for i in range(size):
        for b in range(len(root)):
            space.rows[i, b] = 0.0
        for j in range(size):
            space.form[i, j] = 0.0
    for a in range(len(root)):
        target, source, factor = space.rows[owner[a]], root[a], sign[a]
        for b in range(len(root)):
            target[b] += factor * source[b]
    for b in range(len(root)):
        target, factor = space.form[owner[b]], sign[b]  # a row, since the result is symmetric
        for i in range(size):
            target[i] += factor * space.rows[i, b]


@part
def _enumerate(space: _Workspace, vectors: Array, size: int, margin: float) -> tuple[int, int]:
    """Return how many solutions of the node have been listed, or TOO_MANY, and the work done.

    A node with one variable is always listed.
    """
    guesses, trace = space.guesses, 0.0
    for i in range(size):
        trace += space.form[i, i]
        for j in range(size):
            guesses.matrix[i, j] = space.form[i, j] * (1 / UNIT)
        guesses.matrix[i, i] = 0.0
    if not bqp_guesses.is_worth_enumerating(guesses, vectors, size, trace) and size > 1:
        return triangular.TOO_MANY, 0
    bqp_guesses.factorise(guesses, size)
    triangular.take_guess(guesses.factor, guesses.order, np.sqrt(UNIT), size, space.levels)
    listed, work = triangular.enumerate_signs(space.form, size, margin, space.levels)
    bqp_guesses.learn_reach(guesses, size, work, listed == triangular.TOO_MANY)
    return listed, work


@part
def _tie(stack: _Stack, node: int, i: int, j: int, side: float) -> None:
    """Set y_j = side·y_i in a node, where i < j. Its last variable takes the number j."""
    last = stack.sizes[node] - 1
    owner, sign = stack.owners[node], stack.signs[node]
    for a in range(len(owner)):
        if owner[a] == j:
            owner[a] = i
            sign[a] *= side
        elif owner[a] == last:
            owner[a] = j
    for r in range(RANK):
        stack.vectors[node, r, j] = stack.vectors[node, r, last]
        stack.vectors[node, r, last] = 0.0
    stack.sizes[node] = last


@part
def _duplicate(stack: _Stack, node: int) -> None:
    stack.sizes[node + 1] = stack.sizes[node]
    for a in range(stack.owners.shape[1]):
        stack.owners[node + 1, a] = stack.owners[node, a]
        stack.signs[node + 1, a] = stack.signs[node, a]
    for r in range(RANK):
        for a in range(stack.vectors.shape[2]):
            stack.vectors[node + 1, r, a] = stack.vectors[node, r, a]


@kernel
def _search(
    root: Array, margin: float, stack: _Stack, height: int, space: _Workspace
) -> tuple[int, int]:
    """Search depth first, until the stack is empty, `found` is half full or it is time for a tick.

    Returns the stack's new height, and how many x were found.
    """
    count, work = 0, 0
    while height > 0 and 2 * count < len(space.found) and work < _WORK_PER_TICK:
        node = height - 1
        size, owner, sign = stack.sizes[node], stack.owners[node], stack.signs[node]
        _merge(root, owner, sign, size, space)
        listed, listing_work = _enumerate(space, stack.vectors[node], size, margin)
        work += 2 * size * len(root) + listing_work
        if listed != triangular.TOO_MANY and count + listed <= len(space.found):
            for m in range(listed):
                triangular.write_solution(space.levels, size, m, space.y)
                first = sign[0] * space.y[owner[0]]
                for a in range(len(root)):
                    space.found[count, a] = first * sign[a] * space.y[owner[a]]
                count += 1
            height -= 1
        else:
            i, j, alike = bqp_guesses.branch(stack.vectors[node], space.guesses.duals, size)
            if not 0 <= i < j < size:
                i, j = 0, 1
            side = 1.0 if alike else -1.0
            _duplicate(stack, node)
            _tie(stack, node, i, j, -side)
            _tie(stack, node + 1, i, j, side)
            height += 1
    return height, count
