"""The inner problem: the subject in the region whose variance h(z)'Σh(z) is largest."""

import itertools
import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from bilevel_exact import tolerances
from bilevel_exact.arrays import Floats
from bilevel_exact.errors import InputError
from bilevel_exact.problem import bernstein
from bilevel_exact.problem.terms import Terms

# A linear model's vertices are listed up to this number; past it a solver takes over.
MAX_LINEAR_VERTICES = 2**25
# The limit for other models, on vertices times Bernstein coefficients.
MAX_COEFFICIENTS = 2**19
_FEW_VERTICES = 2**9
_BLOCK = 2**18


class WorstCase(NamedTuple):
    """The variance is `value` at the coded covariates `z`, and nowhere above `upper`."""

    z: Floats
    value: float
    upper: float


class Region:
    """All the subjects that there could be: each covariate's range or levels, in any mix."""

    def __init__(self, terms: Terms) -> None:
        self.terms = terms
        self._affine = [j for j in range(len(terms.covariates)) if j not in terms.squared]
        self.vertex_count = math.prod(len(terms.ends(j)) for j in self._affine)
        self.enumerable = not terms.additive or self.vertex_count <= MAX_LINEAR_VERTICES
        self._split = terms.additive and self.vertex_count > _FEW_VERTICES
        if not terms.additive and self.vertex_count * 5 ** len(terms.squared) > MAX_COEFFICIENTS:
            raise InputError(
                "the model has too many covariates and squares for the worst-case subject to be "
                "proven: use fewer squares (--terms), or the linear model"
            )

    def corners(self, varying: Sequence[int] | None = None) -> Floats:
        """Every mix of ends or levels of the `varying` covariates, by default all unsquared."""
        varying = self._affine if varying is None else varying
        mixes = list(itertools.product(*(self.terms.ends(j) for j in varying)))
        z = np.zeros((len(mixes), len(self.terms.covariates)))
        z[:, varying] = mixes
        return z

    def expand(self, z: Floats) -> Floats:
        """The row of each point, in the coordinates in which the region takes a covariance."""
        return self.terms.expand(z)

    def variances(self, covariance: Floats, z: Floats) -> Floats:
        return _forms(self.expand(z), covariance)

    def decode(self, z: Floats) -> dict[str, str | float]:
        """A point in the user's units."""
        return {c.name: c.decode(v) for c, v in zip(self.terms.covariates, z, strict=True)}

    def locate(self, subject: Mapping[str, Any]) -> Floats | None:
        """The point for a subject in the user's units, or None if there is none."""
        if (values := self._values(subject)) is None:
            return None
        pairs = zip(self.terms.covariates, values, strict=True)
        return np.array([c.code(np.array([value]))[0] for c, value in pairs], dtype=float)

    def _values(self, subject: Mapping[str, Any]) -> list[float] | None:
        values = []
        for covariate in self.terms.covariates:
            value = subject.get(covariate.name)
            if value in covariate.levels:
                value = covariate.levels.index(value)
            elif covariate.levels or not isinstance(value, int | float):
                return None
            values.append(float(value))
        return values

    def worst_case(
        self, covariance: Floats, stopped: Callable[[], bool] = lambda: False
    ) -> WorstCase:
        """The maximum; only a wide bracket if the region is not `enumerable`."""
        if self.terms.squared:
            boxes = bernstein.initial_boxes(self.terms, covariance, self._vertices[0])
            z, value, upper = bernstein.maximise(
                boxes, self.terms.squared, tolerances.BRACKET, stopped
            )
            return WorstCase(z, float(value), float(upper))
        z, values = self.largest(covariance, 1)
        upper = values[0] if self.enumerable else self._spectral_bound(covariance)
        return WorstCase(z[0], float(values[0]), float(max(upper, values[0])))

    def largest(self, covariance: Floats, count: int) -> tuple[Floats, Floats]:
        """Up to `count` points of high variance, by falling variance, and those variances."""
        if self._split and self.enumerable:
            z, values = map(np.concatenate, zip(*self._by_halves(covariance, count), strict=True))
        else:
            if self.terms.squared or not self.enumerable:
                z = self._grid() if self.terms.squared else self._local_maxima(covariance, count)
                h = self.terms.expand(z)
            else:
                z, h = self._vertices
            values = _forms(h, covariance)
        order = np.argsort(-values, kind="stable")[:count]
        return z[order], values[order]

    def sample(self, rng: np.random.Generator, count: int) -> Floats:
        """Points drawn from the uniform measure."""
        return np.column_stack(
            [
                rng.integers(len(c.levels), size=count) if c.levels else rng.uniform(-1, 1, count)
                for c in self.terms.covariates
            ]
        ).astype(float)

    @cached_property
    def _vertices(self) -> tuple[Floats, Floats]:
        z = self.corners()
        return z, self.terms.expand(z)

    @cached_property
    def _halves(self) -> list[tuple[Floats, Floats]]:
        """Two lists of partial vertices such that each vertex's z and h are sums of one of each."""
        sizes = np.cumsum([math.log(len(self.terms.ends(j))) for j in self._affine])
        cut = int(np.searchsorted(sizes, sizes[-1] / 2))
        in_second = self.terms.factors[:, cut:].any(axis=1)
        first, second = self.corners(self._affine[:cut]), self.corners(self._affine[cut:])
        return [
            (first, self.terms.expand(first) * ~in_second),
            (second, self.terms.expand(second) * in_second),
        ]

    def _by_halves(self, covariance: Floats, count: int) -> Iterator[tuple[Floats, Floats]]:
        """The best vertices of each block of the table of all variances, a matrix product."""
        (z_first, first), (z_second, second) = self._halves
        left = np.column_stack(
            [2 * first @ covariance, _forms(first, covariance), np.ones(len(first))]
        )
        right = np.column_stack([second, np.ones(len(second)), _forms(second, covariance)])
        stride = max(1, _BLOCK // len(right))
        for start in range(0, len(left), stride):
            values = (left[start : start + stride] @ right.T).ravel()
            kept = min(count, len(values))
            best = np.r_[values.argmax()] if kept == 1 else values.argpartition(-kept)[-kept:]
            row, column = np.divmod(best, len(right))
            yield z_first[start + row] + z_second[column], values[best]

    def _grid(self) -> Floats:
        squared = self.terms.squared
        marks = np.linspace(-1, 1, 5 if len(squared) <= 3 else 3)
        inner = np.array(list(itertools.product(marks, repeat=len(squared))))
        z = np.repeat(self._vertices[0], len(inner), axis=0)
        z[:, squared] = np.tile(inner, (self.vertex_count, 1))
        return z

    def _local_maxima(self, covariance: Floats, count: int) -> Floats:
        """Coordinate ascent from random vertices, for a linear model."""
        rng = np.random.default_rng(0)
        ends = [self.terms.ends(j) for j in self._affine]
        z = np.column_stack([rng.choice(values, max(count, 128)) for values in ends]).astype(float)
        h = self.terms.expand(z)
        for _, j in itertools.product(range(8), self._affine):
            own = self.terms.factors[:, j] > 0
            options = self.terms.expand(self.corners([j]), [j]) * own
            h[:, own] = 0
            choice = (2 * h @ covariance @ options.T + _forms(options, covariance)).argmax(axis=1)
            h += options[choice]
            z[:, j] = np.array(ends[j])[choice]
        return np.unique(z, axis=0)

    def _spectral_bound(self, covariance: Floats) -> float:
        """In a linear model no entry of h exceeds 1, so |h|² is at most p."""
        return float(np.linalg.eigvalsh(covariance)[-1] * len(covariance))


def _forms(h: Floats, covariance: Floats) -> Floats:
    return ((h @ covariance) * h).sum(axis=1)
