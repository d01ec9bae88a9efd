"""Lower bounds on the criteria, in floats that carry their error."""

from collections.abc import Callable
from functools import cached_property
from typing import NamedTuple

import numpy as np

from .arithmetic import NEAR, Array, Ball, Refuted, product, whitening
from .problem import Problem


class Hint(NamedTuple):
    """A way to prove some boxes empty. Any finite numbers will do, so none is trusted."""

    boxes: Array
    weights: Array  # of I, then of each witness's variance
    stretches: Array  # of each: 1 touches it at the centre, and more is closer at the box's edge
    centre: Array  # an x, in fractions of a subject, near which the bound is to be close
    pulls: Array  # multipliers of the groups' limits
    scales: Array  # roots of the multipliers of the squared limits: the patterns', then the groups'
    search: str  # lattice, signs, or none if the bound's linear part is to be enough
    basis: Array  # of the lattice
    kernel: int  # how many of its first rows change neither the arms' moments nor a group's sum


class Bounds:
    """Free subjects with the same h and stratum form a pattern; d is the sum of x over each.

    Criteria are the same in any coordinates. In those of `u`, H'H is within NEAR of the identity.
    """

    def __init__(self, problem: Problem, witnesses: Array) -> None:
        self.problem, tick = problem, problem.tick
        alike: dict[tuple, list[int]] = {}
        for i in np.flatnonzero(problem.pinned == 0).tolist():
            tick()
            alike.setdefault((problem.stratum[i], str(problem.h[i].tolist())), []).append(i)
        self.patterns = list(alike.values())
        self.first = np.array([members[0] for members in self.patterns], dtype=int)
        self.counts = np.array([len(members) for members in self.patterns], dtype=int)
        self.group = 1 + problem.stratum[self.first]

        # Each group's sum of d lies within `half` of `middle`.
        free, placed = (problem.group_sizes(problem.pinned == arm) for arm in (0, 1))
        least, most = np.maximum(problem.least - placed, 0), np.minimum(problem.most - placed, free)
        self.middle, self.half = least + most - free, most - least
        self.mirrored = problem.a == problem.b and not (problem.pinned.any() or self.middle.any())

        transform = whitening(product(problem.h.T, problem.h, tick), tick)
        if transform is None:
            raise Refuted("every design is singular")
        u, self.w = (self._balls(h, transform) for h in (problem.h, problem.members(witnesses)))
        self.moments = Ball.of(
            product(transform.T, product(problem.moments, transform, tick), tick)
        )
        self.everyone, self.u = u, u[self.first]
        # A and B where d = 0. A design's are these, minus and plus Σ d uu'/2.
        self.arms = [(u.T * ((1 + sign * problem.pinned) / 2)) @ u for sign in (-1, 1)]
        self.variances = Ball.of(problem.a), Ball.of(problem.b)
        # Any α² ≤ a and β² ≤ b will do for Lemma 3.
        self.roots = [np.nextafter(np.sqrt(weight.lower), 0) for weight in self.variances]

    def _balls(self, h: Array, transform: Array) -> Ball:
        whole = Ball(np.empty(h.shape))
        for i in range(0, len(h), 256):
            part = Ball.of(product(h[i : i + 256], transform, self.problem.tick))
            whole.middle[i : i + 256], whole.radius[i : i + 256] = part.middle, part.radius
        return whole

    def limits(self) -> tuple[Array, Array]:
        """Every allowed design has |rows @ (d, 1)| ≤ halves."""
        m, groups = len(self.counts), np.arange(len(self.half))[:, None]
        sums = np.column_stack([(groups == 0) | (groups == self.group), -self.middle])
        return np.vstack([np.eye(m, m + 1), sums]), np.append(self.counts, self.half)

    def inequality(self, hint: Hint) -> tuple[Ball, Ball, Ball, Ball, Ball]:
        """Lemma 3: a design in the boxes has constant + slopes·d + tr(KWK')/(1 + NEAR) ≤ 0.

        Here K = K₀ + Σ d u g'. Returns the constant, the slopes, K₀, the g and W.
        """
        u, (A, B), (alpha, beta), weights = self.u, self.arms, self.roots, np.abs(hint.weights)
        # The weighted sum of I and of variances is at most a cutoff, as none of them exceeds G.
        cutoffs = weights[0] * Ball(hint.boxes.min(axis=1))
        if weights[1:].any():
            cutoffs += Ball(weights[1:]).sum() * hint.boxes[:, 1]
        stretches = Ball(hint.stretches if alpha == beta else 1.0)
        V, W = self._matrix(stretches * weights), self._matrix(stretches * stretches * weights)
        S, T = map(Ball, self._guess_at_centre(hint))
        constant = _inner(2 * (alpha * S + beta * T), V) - cutoffs.upper.max()
        constant -= _inner(A @ S, S @ W) + _inner(B @ T, T @ W)
        slopes = 0.5 * ((u @ (S @ W @ S.T - T @ W @ T.T)) * u).sum()
        # For each group, pull·(its sum of d - middle) ≤ |pull|·half.
        constant -= Ball(hint.pulls) @ self.middle + Ball(np.abs(hint.pulls)) @ self.half
        slopes += Ball(hint.pulls[self.group]) + hint.pulls[0]
        K = (Ball(alpha) - beta) * np.eye(self.problem.p) - A @ S + B @ T
        return constant, slopes, K, 0.5 * u @ (S + T), W

    def _matrix(self, weights: Ball) -> Ball:
        """The weighted sum of M and of each witness's ww'."""
        return weights[0] * self.moments + (self.w.T * weights[1:]) @ self.w

    def _guess_at_centre(self, hint: Hint) -> list[Array]:
        u, shares = self.everyone.middle, ((1 - hint.centre) / 2, (1 + hint.centre) / 2)
        pairs = zip(self.roots, shares, strict=True)
        return [root * np.linalg.inv((u.T * share) @ u) for root, share in pairs]

    def flat(self, hint: Hint) -> bool:
        """Whether no d can meet the inequality even without its square."""
        constant, slopes, *_ = self.inequality(hint)
        return bool((constant + slopes @ Ball(0 * self.counts, self.counts)).lower > 0)

    def form(self, hint: Hint) -> Ball:
        """The inequality as x'(form)x ≤ 0, where x = (d, 1)."""
        constant, slopes, K, g, W = self.inequality(hint)
        W = W * Ball.of(1 / (1 + NEAR))
        squares = (self.u @ self.u.T) * (g @ W @ g.T)
        slopes = (0.5 * slopes + ((self.u @ K @ W) * g).sum()).reshape(-1, 1)
        blocks = [[squares, slopes], [slopes.T, (constant + _inner(K, K @ W)).reshape(1, 1)]]
        middle = np.block([[part.middle for part in row] for row in blocks])
        return Ball(middle, np.block([[part.radius for part in row] for row in blocks]))

    def scaled_limits(self, scales: Array) -> tuple[Ball, Array]:
        rows, halves = self.limits()
        return Ball(scales[:, None]) * rows, (Ball(scales) * halves).size

    def doubtful(self, d: Array, boxes: Array) -> Array:
        """The indices of those rows of d that floats cannot place outside the boxes."""
        left = np.arange(len(d))
        for guess in (_guess_inverse, _guess_inverse_if_indefinite):
            left = left[~self._outside(d[left], boxes, guess)] if len(left) else left
        return left

    def _outside(self, d: Array, boxes: Array, guess: Callable[[Array], Array]) -> Array:
        """For any Y, w'A⁻¹w ≥ w'(2Y - Y'AY)w."""
        p, below = self.problem.p, Ball(0.0)
        moved = (d / 2 @ self._products).reshape(len(d), p, p)
        for weight, arm, by in zip(self.variances, self.arms, (-moved, moved), strict=True):
            A = arm + by
            Y = guess(A.middle)
            below += weight * (-(Y.swapaxes(1, 2) @ A @ Y) + 2 * Y)
        values = (below.reshape(-1, p * p) @ self._criteria).lower
        I, G = values[:, :1], values.max(axis=1, keepdims=True)
        return ((I >= boxes[:, 0]) | (G >= boxes[:, 1])).all(axis=1)

    @cached_property
    def _products(self) -> Ball:
        return (self.u[:, :, None] * self.u[:, None]).reshape(len(self.counts), -1)

    @cached_property
    def _criteria(self) -> Ball:
        """A column for M, and one for each witness's ww'."""
        parts = self.moments[None], self.w[:, :, None] * self.w[:, None]
        middle, radius = np.vstack([x.middle for x in parts]), np.vstack([x.radius for x in parts])
        return Ball(middle, radius).reshape(len(middle), -1).T


def _guess_inverse(matrices: Array) -> Array:
    return np.linalg.inv(matrices + 1e-9 * np.eye(matrices.shape[-1]))


def _guess_inverse_if_indefinite(matrices: Array) -> Array:
    values, vectors = np.linalg.eigh(matrices)
    return vectors / np.maximum(values, 1e-9)[:, None] @ vectors.swapaxes(1, 2)


def _inner(x: Ball, y: Ball) -> Ball:
    """tr(x'y)."""
    return (x * y).sum().sum()
