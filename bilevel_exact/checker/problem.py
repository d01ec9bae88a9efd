"""The subjects, the allowed designs and a design's covariance, from a saved instance. All exact."""

import itertools
import math
import re
from fractions import Fraction
from typing import Any

import numpy as np
from flint import fmpq

from .arithmetic import Array, Tick, exact, product, rounded, whitening


def require(condition: Any, fault: str) -> None:
    if not condition:
        raise ValueError(fault)


def decimal(number: float) -> fmpq:
    """A saved number means the shortest decimal that rounds to it."""
    return fmpq(*Fraction(repr(float(number))).as_integer_ratio())


class Problem:
    """A covariate is coded as the index of its level, or else on its range from -1 to 1.

    A term is a product of one factor for each covariate; a row of `terms` gives their numbers.
    """

    def __init__(self, saved: dict[str, Any], tick: Tick = lambda: None) -> None:
        self.tick, self.covariates = tick, saved["covariates"]
        self.levels = [len(covariate.get("levels", ())) for covariate in self.covariates]
        self.terms = self._terms(saved["model"], saved["terms"])
        self.z = self.code([covariate["values"] for covariate in self.covariates])
        self.n, self.p = len(self.z), len(self.terms)
        # Scaling a term changes no criterion. These units leave only powers of 2 to divide by.
        self.units = np.full(self.p, fmpq(1))
        self.h = self.expand(self.z)
        for k, column in enumerate(self.h.T):
            tick()
            common = math.lcm(*{int(value.q) for value in column})
            self.units[k] = fmpq(common, 2 ** (common.bit_length() - 1))
            column *= self.units[k]
        # Σ = aA⁻¹ + bB⁻¹, where A is H'H of arm -1 and B that of arm 1.
        self.a, self.b = (decimal(variance) / 4 for variance in saved.get("variances", (1, 1)))
        require(self.a > 0 and self.b > 0, "a variance is not positive")
        self.people = None  # the coded rows of a finite population; None for the whole region
        if (population := saved.get("population")) is None:
            self.moments = self._uniform_moments()
        else:
            self.people = self.code(population["values"])
            self.people_h = h = self.expand(self.people)
            weights = np.array([decimal(weight) for weight in population["weights"]])
            require(len(weights) == len(h) and min(weights) > 0, "a weight is not positive")
            self.moments = product(h.T * weights, h, tick) / weights.sum()
        self._limit(saved)

    def _terms(self, model: str, chosen: list[str] | None) -> Array:
        require(model in ("linear", "interactions", "quadratic"), "the model is unknown")
        every = range(len(self.levels))
        effects = [[j] for j in every]  # each lists the covariates that it multiplies
        if model != "linear":
            effects += map(list, itertools.combinations(every, 2))
        if model == "quadratic":
            effects += [[j, j] for j in every if not self.levels[j]]
        if chosen is not None:
            names = [covariate["name"].casefold() for covariate in self.covariates]
            texts = [term.strip().casefold() for term in chosen]
            effects = [_effect(term, names) for term in texts if term != "1"]
        terms: set[tuple[int, ...]] = set()
        for effect in [[], *effects]:
            powers = [(effect.count(j), self.levels[j]) for j in every]
            require(all(power <= (1 if k else 2) for power, k in powers), "a power is too high")
            factors = [range(1, k) if k and power else [power] for power, k in powers]
            terms.update(itertools.islice(itertools.product(*factors), 1001))
            require(len(terms) <= 1000, "the model has too many terms")
        return np.array(sorted(terms))

    def code(self, columns: list[list[float]]) -> Array:
        """A row of coded values for each subject."""
        coded = []
        for covariate, levels, values in zip(self.covariates, self.levels, columns, strict=True):
            self.tick()
            require(not levels or set(values) <= set(range(levels)), "a level is unknown")
            low, high = (-1, 1) if levels else map(decimal, (covariate["low"], covariate["high"]))
            require(low < high, "a range is empty")
            coded.append([(2 * decimal(value) - low - high) / (high - low) for value in values])
        return np.array(coded).T

    def factor(self, j: int, number: int, z: Array) -> Array:
        """A power of z; or, with levels, the contrast that is 1 at level `number` and -1 at 0."""
        if self.levels[j] and number:
            return (z == number).astype(int) - (z == 0)
        return z**number

    def expand(self, z: Array) -> Array:
        """h(z) for each row of z."""
        h = np.tile(self.units, (len(z), 1))
        for term, j in np.argwhere(self.terms).tolist():
            self.tick()
            h[:, term] *= self.factor(j, int(self.terms[term, j]), z[:, j])
        return h

    def _uniform_moments(self) -> Array:
        """M = E[hh'] for independent covariates, each uniform on its levels or on [-1, 1]."""
        moments = np.outer(self.units, self.units)
        for j, (levels, numbers) in enumerate(zip(self.levels, self.terms.T, strict=True)):
            self.tick()
            if levels:
                at_levels = np.array([self.factor(j, k, np.arange(levels)) for k in numbers])
                moments *= (at_levels @ at_levels.T).astype(object) * fmpq(1, levels)
            else:
                means = np.array([fmpq(1), fmpq(0), fmpq(1, 3), fmpq(0), fmpq(1, 5)])
                moments *= means[numbers[:, None] + numbers]
        return moments

    def contains(self, z: Array) -> bool:
        """Whether G is over a subject with these coded values."""
        if self.people is not None:
            return bool((self.people == z).all(axis=1).any())
        pairs = zip(z, self.levels, strict=True)
        return all(value in range(k) if k else abs(value) <= 1 for value, k in pairs)

    def members(self, near: Array) -> Array:
        """h(z) for some z of the region or population close to each row of floats."""
        if self.people is not None:
            people, rows = rounded(self.people), []
            for z in near:
                self.tick()
                rows.append(np.abs(people - z).sum(axis=1).argmin())
            return self.people_h[rows]
        last = np.array(self.levels) - 1
        return self.expand(exact(np.where(last < 0, near.clip(-1, 1), near.round().clip(0, last))))

    def _limit(self, saved: dict[str, Any]) -> None:
        """Arm 1 has from `least` to `most` subjects of each group: everyone, then each stratum."""
        n, sizes, imbalance = self.n, saved["arm_sizes"], saved["max_imbalance"]
        self.pinned = np.array(saved["pinned"] or [0] * n)
        self.stratum = np.unique(saved["strata"] or [""] * n, return_inverse=True)[1]
        require(len(self.pinned) == len(self.stratum) == n, "its columns are uneven")
        require(set(self.pinned) <= {-1, 0, 1}, "a pin is not -1, 0 or 1")
        if sizes is None:
            imbalance = n if imbalance == "any" else min(n, 1 if imbalance is None else imbalance)
            least, most, share = (n - imbalance + 1) // 2, (n + imbalance) // 2, (1, 2)
        else:
            require(sizes[0] + sizes[1] == n, "the arms' sizes do not add up")
            least, most, share = sizes[1], sizes[1], (sizes[1], n)
        counts = np.bincount(self.stratum)
        down, up = counts * share[0] // share[1], -(-counts * share[0] // share[1])
        self.least = np.append(least, down if saved["strata"] else least)
        self.most = np.append(most, up if saved["strata"] else most)

    def group_sizes(self, chosen: Array) -> Array:
        """How many `chosen` subjects each group has."""
        return np.append(chosen.sum(), np.bincount(self.stratum, chosen)).astype(int)

    def allows(self, x: Array) -> bool:
        if x.shape != (self.n,) or not set(x) <= {-1, 1} or (x * self.pinned < 0).any():
            return False
        sizes = self.group_sizes(x > 0)
        return bool(((self.least <= sizes) & (sizes <= self.most)).all())

    def covariance(self, x: Array) -> Array | None:
        """An S with S/(1 + NEAR) ⪯ Σ ⪯ S/(1 - NEAR) (Lemma 2), or None if an arm is singular."""
        total = np.full((self.p, self.p), fmpq(0))
        for weight, h in ((self.a, self.h[x < 0]), (self.b, self.h[x > 0])):
            if (root := whitening(product(h.T, h, self.tick), self.tick)) is None:
                return None
            total += product(root, root.T, self.tick) * weight
        return total


def _effect(term: str, names: list[str]) -> list[int]:
    """The covariates in a term such as `age:sex` or `age^2`."""
    effect = []
    for part in [term] if term in names else re.split("[:*]", term):
        name = part.strip()
        squared = name not in names and name.endswith("^2")
        effect += [names.index(name[:-2].strip())] * 2 if squared else [names.index(name)]
    return effect
