"""Whether the largest variance h(z)'Sh(z), over the region or population, reaches a limit."""

import math

import numpy as np
from flint import fmpq

from .arithmetic import ULP, Array, Ball, Undecided, rounded
from .problem import Problem
from .signs import signs

# Column k holds the Bernstein coefficients of z^k on [-1, 1], for the degree 4.
_BERNSTEIN = np.array(
    [[6, -6, 6, -6, 6], [6, -3, 0, 3, -6], [6, 0, -2, 0, 6], [6, 3, 0, -3, -6], [6, 6, 6, 6, 6]]
) / 6  # fmt: skip
_LISTED = 2**10  # vertices, times their Bernstein coefficients, that are looked at together
_MOST_SQUARES, _MOST_HALVINGS = 9, 200


class Worst:
    def __init__(self, problem: Problem) -> None:
        self.problem = problem
        highest = problem.terms.max(axis=0)
        self.squared = [j for j, k in enumerate(problem.levels) if not k and highest[j] == 2]
        # h is affine in any other quantitative covariate, so the variance is convex in it.
        self.ends = {
            j: np.arange(k) if k else np.array([-1, 1])
            for j, k in enumerate(problem.levels)
            if j not in self.squared
        }
        if problem.people is not None:
            self.people = Ball.of(problem.people_h)

    def reaches(self, sigma: Array, limit: fmpq) -> bool:
        """True if some variance is at least `limit`, and False if all are below it."""
        problem = self.problem
        if problem.people is not None:
            upper = ((self.people @ Ball.of(sigma)) * self.people).sum().upper
            for h in problem.people_h[~(upper < Ball.of(limit).lower)]:
                problem.tick()
                if h @ sigma @ h >= limit:
                    return True
            return False
        if len(self.squared) > _MOST_SQUARES:
            raise Undecided("the model has too many squares")
        # From here on each number is a sum of entries of S/limit, times factors within [-1, 1].
        # `error` bounds the rounding in any of them, and a halving adds a hundredth (Lemma 6).
        form = rounded(sigma * np.outer(problem.units, problem.units) / limit)
        error = (problem.p**2 + 1000) * ULP * (1 + np.abs(form).sum())
        return self._search(form, problem.terms, list(self.ends), error)

    def _search(self, form: Array, terms: Array, free: list[int], error: float) -> bool:
        """Whether h'(form)h reaches 1, where h has `terms` in the `free` and squared covariates."""
        self.problem.tick()
        vertices = math.prod(len(self.ends[j]) for j in free)
        if not free or vertices * 5 ** len(self.squared) <= _LISTED:
            return self._list(form, terms, free, error)
        if not self.squared and np.count_nonzero(terms, axis=1).max() == 1:
            # In a linear model h lies in the cube, where a convex form is highest at a corner.
            margin = Ball(np.diag(np.arange(len(form)) == 0) * (1 - 2 * error)) - form
            corners = signs(margin, self.problem.tick)
            if all(len(self.ends[j]) == 2 for j in free):  # then each corner is a subject
                return any(self._halve(h @ form @ h, error, 0) for h in corners)
            if next(corners, None) is None:
                return False
        # Fix one covariate. Terms that differ only in its factor then merge.
        j = max(free, key=lambda j: len(self.ends[j]))
        others = np.where(np.arange(terms.shape[1]) == j, 0, terms)
        merged, into = np.unique(others, axis=0, return_inverse=True)
        for scales in self._factors(j, terms):
            fold = scales[:, None] * (into.reshape(-1, 1) == np.arange(len(merged)))
            if self._search(fold.T @ form @ fold, merged, [k for k in free if k != j], error):
                return True
        return False

    def _factors(self, j: int, terms: Array) -> Array:
        """Each term's factor in covariate j, at each of its ends or levels: -1, 0 or 1."""
        numbers = range(terms[:, j].max() + 1)
        return np.array([self.problem.factor(j, k, self.ends[j]) for k in numbers])[terms[:, j]].T

    def _list(self, form: Array, terms: Array, free: list[int], error: float) -> bool:
        h = np.ones((1, len(terms)))
        for j in free:
            h = (h[:, None] * self._factors(j, terms)).reshape(-1, len(terms))
        if not self.squared:
            return self._halve(((h @ form) * h).sum(axis=1).max(), error, 0)
        shape = (5,) * len(self.squared)
        places = np.ravel_multi_index(tuple(terms[:, self.squared].T), shape)
        for scales in h:  # at each vertex the variance is a quartic in each squared covariate
            parts = form * np.outer(scales, scales)
            powers = np.bincount((places[:, None] + places).ravel(), parts.ravel(), 5 ** len(shape))
            coefficients = powers.reshape(shape)
            for _ in shape:
                coefficients = np.tensordot(coefficients, _BERNSTEIN, axes=(0, 1))
            if self._halve(coefficients, error, 0):
                return True
        return False

    def _halve(self, coefficients: Array, error: float, depth: int) -> bool:
        """A polynomial is a mean of its Bernstein coefficients, and attains the corner ones."""
        self.problem.tick()
        if coefficients.max() < 1 - error:
            return False
        if coefficients[(slice(None, None, 4),) * coefficients.ndim].max() > 1 + error:
            return True
        if coefficients.ndim == 0 or depth == _MOST_HALVINGS:
            raise Undecided("a worst case is too close to its limit to tell")
        bends = []
        for axis in range(coefficients.ndim):
            row = np.moveaxis(coefficients, axis, 0)
            bends.append(np.diff(row, 2, axis=0).min())
            if bends[-1] >= 0 or (row <= row[0]).all() or (row <= row[4]).all():
                parts = [row[0], row[4]]  # convex along this axis, or highest at an end of it
                break
        else:  # de Casteljau's halving
            rows = [np.moveaxis(coefficients, int(np.argmin(bends)), 0)]
            for _ in range(4):
                rows.append((rows[-1][:-1] + rows[-1][1:]) / 2)
            parts = [np.array([row[0] for row in rows]), np.array([row[-1] for row in rows])]
        parts.sort(key=np.max, reverse=True)
        return any(self._halve(part, 1.01 * error, depth + 1) for part in parts)
