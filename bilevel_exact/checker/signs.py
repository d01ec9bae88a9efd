"""The vectors of signs at which a quadratic form may be zero or less (Lemma 5)."""

from collections.abc import Iterator

import numba
import numpy as np

from .arithmetic import ULP, Array, Ball, Tick, Undecided
from .walk import CACHED

MOST_BRANCHED = 400  # signs; with more, the root has to be enough


def signs(form: Ball, tick: Tick) -> Iterator[Array]:
    """Among others, each x of -1 and 1 with x[0] = 1 and x'(form)x ≤ 0.

    A node is a form Q in fewer signs y, with x = sign·y[owner].
    """
    k = len(form.middle)
    # A node's entries are sums of the root's, and each of those is added at most 2k times.
    error = (Ball(form.size) * (2 * k * ULP) + form.radius).sum().sum().upper
    vectors = np.random.default_rng(0).normal(size=(k, 12))
    nodes = [(form.middle, np.arange(k), np.ones(k), vectors)]
    while nodes:
        tick()
        Q, owner, sign, vectors = nodes.pop()
        if len(Q) == 1:
            if not Q[0, 0] > error:
                yield sign * sign[0]
            continue
        root, pulls = _guess_root(Q, vectors, 100 if len(Q) == k else 6, tick)
        if root is not None:  # y'Qy ≥ y'(Q - LL')y, and y_i·y_j is 1 on the diagonal
            one = np.eye(len(Q))
            if ((Ball(Q) - Ball(root) @ root.T) * Ball(one, 1 - one)).sum().sum().lower > error:
                continue
        if len(Q) > MOST_BRANCHED:
            raise Undecided("there are too many signs to branch on")
        i, j = sorted(_guess_pair(vectors, pulls))
        assert i < j
        others, likelier = np.arange(len(Q)) != j, 1 if vectors[i] @ vectors[j] > 0 else -1
        merged = np.where(owner == j, i, owner - (owner > j))
        for side in (-likelier, likelier):  # y_j = side·y_i
            child = Q.copy()
            child[i] += side * child[j]
            child[:, i] += side * child[:, j]
            flipped = sign * np.where(owner == j, side, 1)
            nodes.append((child[others][:, others], merged, flipped, vectors[others]))


def _guess_root(Q: Array, vectors: Array, rounds: int, tick: Tick) -> tuple[Array | None, Array]:
    """An L that leaves Q - LL' diagonal with a positive trace, if one is found."""
    hollow, pulls, before = np.ascontiguousarray(Q - np.diag(Q.diagonal())), np.ones(len(Q)), 0.0
    for _ in range(rounds):
        tick()
        _guess_vectors(hollow, vectors, pulls)
        if not (room := Q.trace() - pulls.sum()) > 0:
            break
        if abs(room - before) < room / 4:
            try:
                return np.linalg.cholesky(hollow + np.diag(pulls + 0.999 * room / len(Q))), pulls
            except np.linalg.LinAlgError:
                pass
        before = room
    return None, pulls


def _guess_pair(vectors: Array, pulls: Array) -> tuple[int, int]:
    """Two heavy signs that the relaxation leaves undecided."""
    i = int(pulls.argmax())
    scores = np.nan_to_num(
        (pulls / (pulls[i] + 1e-300)) ** 8 * (1.001 - (vectors @ vectors[i]) ** 2)
    )
    scores[i] = -np.inf
    return i, int(scores.argmax())


@numba.njit(cache=CACHED, nogil=True, fastmath=True, error_model="numpy")
def _guess_vectors(hollow: Array, vectors: Array, pulls: Array) -> None:
    """Four sweeps of descent on the semidefinite relaxation, which has a unit vector for a sign."""
    gradient = np.empty(12)
    for turn in range(4 * len(pulls)):
        i = turn % len(pulls)
        gradient[:] = 0
        for j in range(len(pulls)):
            for t in range(12):
                gradient[t] += hollow[i, j] * vectors[j, t]
        pull = length = 1e-200
        for t in range(12):
            pull += gradient[t] ** 2
        pulls[i] = np.sqrt(pull)
        for t in range(12):
            vectors[i, t] = -1.5 * gradient[t] - 0.5 * pulls[i] * vectors[i, t]
            length += vectors[i, t] ** 2
        for t in range(12):
            vectors[i, t] /= np.sqrt(length)
