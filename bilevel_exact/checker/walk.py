"""The integer points that may lie in a box and meet a quadratic inequality (Lemma 4)."""

import os
from collections.abc import Iterator
from typing import Any, NamedTuple

import numba
import numpy as np
from flint import fmpz_mat

from .arithmetic import ULP, Array, Ball, Tick, Undecided, largest_eigenvalue

_SLICE = 1_000_000  # nodes between two ticks
_BATCH = 512


class Lattice:
    """Every d with |d| ≤ counts and d = counts (mod 2) is c @ basis, for a c like this:

    |c| ≤ reach, and c = parity (mod 2). For the basis has an inverse in integers.
    """

    def __init__(self, basis: Array, counts: Array) -> None:
        matrix = fmpz_mat(basis.astype(int).tolist())
        if abs(matrix.det()) != 1:
            raise Undecided("a basis is not unimodular")
        inverse = np.array([[int(entry.p) for entry in row] for row in matrix.inv().table()], "O")
        self.basis, whole = basis.astype(int), counts.astype(object)
        reach = whole @ np.abs(inverse)
        if (reach @ np.abs(self.basis).astype(object)).sum() > 2**52:
            raise Undecided("a basis is too large for floats to hold its sums exactly")
        self.counts, self.reach = counts, reach.astype(float)
        self.parity = (whole @ inverse % 2).astype(float)


class Tree(NamedTuple):
    """With y = R(c, 1) and π = Σ y_j N_j over the levels j ≥ k, each solution has, at each k,

    Σ y_j² + κ Σ (|π_t| - b_t)² ≤ limit. The top level is the constant: its c and y are 1.
    """

    diagonal: Array  # of R
    couplings: Array  # R, right of its diagonal
    directions: Array  # N
    bounds: Array  # b
    kappa: float
    limit: float
    parity: Array
    reach: Array


def plant(form: Ball, rows: Ball, bounds: Array, lattice: Lattice) -> Tree:
    """The tree of the d that have x'(form)x ≤ 0 and |rows @ x| ≤ bounds, where x = (d, 1)."""
    m = len(lattice.counts)
    one, basis = np.eye(m + 1), np.eye(m + 1)
    basis[:m, :m] = lattice.basis.T
    x, reach = Ball(one[m], np.append(lattice.counts, 0)), lattice.reach
    total = form + rows.T @ rows
    root, directions = _guess_factors(total.middle, rows.middle, lattice.basis)
    # y = root @ x. Whatever the guesses miss is bounded over the whole box.
    missed = total - Ball(root.T) @ root
    squared = (Ball(bounds) @ bounds - x @ missed @ x).upper + 1
    kappa = 1 / np.maximum(1, largest_eigenvalue(Ball(directions[:m]) @ directions[:m].T)) - ULP
    image = Ball(root) @ basis
    triangle, radius = np.vstack([np.triu(image.middle), one[m]]), np.sqrt(np.maximum(squared, 0))
    inverse = Ball(np.linalg.inv(triangle))
    off = ((rows - Ball(directions[:m].T) @ root) @ x - directions[m]).size.sum()
    for _ in range(2):  # the first limit shortens the reach, which then shortens the limit
        c = Ball(one[m], np.append(reach, 0))
        drift = ((image - triangle[:m]) @ c).size.sum() + off
        # The walk's own sums have at most m + len(bounds) terms, of at most these magnitudes.
        y = np.abs(triangle) @ c.size
        sizes = radius + y.sum() + (y @ np.abs(directions)).sum() + bounds.sum()
        length = radius + 3 * (drift + 4 * (m + len(bounds) + 4) * ULP * sizes)
        # For any X, c = XRc + (1 - XR)c, and no entry of a solution's Rc exceeds that length.
        within = inverse @ Ball(np.zeros(m + 1), length) - (inverse @ triangle - one) @ c
        limit, reach = length**2, np.minimum(reach, within.size[:m])
    if not (limit < 1e100 and kappa >= 0 and triangle.diagonal().min() > 1e-100):
        raise Undecided("an ellipsoid could not be factorised")
    return Tree(
        triangle.diagonal().copy(),
        _padded(np.triu(triangle, 1)),
        _padded(directions),
        _padded(bounds),
        float(kappa),
        float(limit),
        np.append(lattice.parity, 1),
        np.append(reach, 1),
    )


def _guess_factors(total: Array, rows: Array, basis: Array) -> tuple[Array, Array]:
    """L, triangular on the basis, with L'L = total but for a constant; N'(Lx, 1) = rows @ x."""
    m = len(basis)
    lower = np.linalg.cholesky(total[:m, :m])
    turn, triangle = np.linalg.qr(lower.T @ basis.T)
    root = np.column_stack([lower.T, np.linalg.solve(lower, total[:m, m] + total[m, :m]) / 2])
    root = (turn * np.sign(triangle.diagonal())).T @ root
    return root, np.linalg.solve(np.vstack([root, np.eye(m + 1)[m]]).T, rows.T)


def _padded(matrix: Array) -> Array:
    """With zeros, up to a whole number of the processor's vectors."""
    padded = np.zeros((*matrix.shape[:-1], -(-matrix.shape[-1] // 16) * 16))
    padded[..., : matrix.shape[-1]] = matrix
    return padded


def nodes(
    tree: Tree, starts: Array, top: int, bottom: int, mirrored: bool, tick: Tick
) -> Iterator[Array]:
    """In batches, each c that passes down to level `bottom`, and agrees with a start from `top` up.

    Lower coordinates are given as 0. With `mirrored`, only one of c and -c is listed.
    """
    m = len(tree.diagonal) - 1
    path = np.zeros((4, tree.couplings.shape[1] + 1))
    projections = np.zeros((m + 2, len(tree.bounds)))
    found, state = np.empty((_BATCH, m)), np.array([m + 1, 0, 0])
    starts = np.ascontiguousarray(starts)
    while state[0] <= m or state[1] < len(starts):
        tick()
        _walk(tree, starts, top, bottom, mirrored, path, projections, found, state)
        if state[2]:
            yield found[: state[2]].copy()


# Sums may be reordered, which the error bounds allow; comparisons are compiled as they stand.
# Kernels allocate nothing, so they count no references. Only an installed copy caches them.
_PLAIN: dict[str, Any] = {"nogil": True, "_nrt": False, "error_model": "numpy"}
_summing = numba.njit(fastmath={"reassoc", "contract"}, forceinline=True, **_PLAIN)
CACHED = __name__ != "checker.walk" and os.access(os.path.dirname(__file__), os.W_OK)


@_summing
def _offset(tree: Tree, level: int, c: Array) -> float:
    total = 0.0
    for j in range(tree.couplings.shape[1]):
        total += tree.couplings[level, j] * c[j]
    return total


@_summing
def _project(tree: Tree, level: int, y: float, projections: Array) -> float:
    """Add this level to π, and return Σ (|π_t| - b_t)²."""
    total = 0.0
    for t in range(len(tree.bounds)):
        entry = projections[level + 1, t] + y * tree.directions[level, t]
        projections[level, t] = entry
        total += (abs(entry) - tree.bounds[t]) ** 2
    return total


@numba.njit(cache=CACHED, **_PLAIN)
def _walk(
    tree: Tree,
    starts: Array,
    top: int,
    bottom: int,
    mirrored: bool,
    path: Array,
    projections: Array,
    found: Array,
    state: Array,
) -> None:
    """Go on depth first, until the tree ends, `found` is full or a slice of time is over."""
    c, last, offsets, lengths = path[0], path[1], path[2], path[3]
    m, level, begun, count = found.shape[1], state[0], state[1], 0
    for _ in range(_SLICE):
        if count == len(found) or (level > m and begun == len(starts)):
            break
        if level > m:  # begin the next start, at the constant
            level, begun, c[m], last[m] = m, begun + 1, -1.0, 1.0
        c[level] += 2
        if c[level] > last[level]:
            level += 1
            continue
        y = tree.diagonal[level] * c[level] + offsets[level]
        lengths[level] = lengths[level + 1] + y * y
        if lengths[level] + tree.kappa * _project(tree, level, y, projections) > tree.limit:
            continue
        if level == bottom:
            for j in range(m):
                found[count, j] = c[j] if j >= bottom else 0.0
            count += 1
            continue
        room = np.sqrt(tree.limit - lengths[level])
        level -= 1
        offsets[level] = offset = _offset(tree, level, c)
        first = max(-tree.reach[level], (-room - offset) / tree.diagonal[level])
        last[level] = min(tree.reach[level], (room - offset) / tree.diagonal[level])
        if level >= top:
            given = starts[begun - 1, level]
            first, last[level] = max(first, given), min(last[level], given)
        if mirrored:  # of c and -c, take the one whose highest nonzero coordinate is positive
            j = m - 1
            while j > level and c[j] == 0:
                j -= 1
            first = max(first, 0.0) if j == level else first
        c[level] = tree.parity[level] + 2 * np.ceil((first - tree.parity[level]) / 2) - 2
    state[0], state[1], state[2] = level, begun, count
