"""An instance: subjects, a model and constraints, checked to admit a design."""

import math
import re
from collections.abc import Mapping, Sequence
from dataclasses import replace
from fractions import Fraction
from functools import cached_property
from typing import Any

import numpy as np

from bilevel_exact import tolerances
from bilevel_exact.arrays import Exact, Floats, Ints
from bilevel_exact.errors import InputError, choice
from bilevel_exact.problem.constraints import Constraints
from bilevel_exact.problem.matrix import ModelMatrix
from bilevel_exact.problem.population import ListedRegion
from bilevel_exact.problem.region import Region
from bilevel_exact.problem.terms import MODELS, build_terms
from bilevel_exact.problem.whitening import ARMS, Whitening, whiten
from bilevel_exact.tables.columns import read_subjects
from bilevel_exact.tables.roles import ColumnOptions
from bilevel_exact.tables.subjects import Population, Subjects, label_text

Names = str | Sequence[str]
_CHANGEABLE = {"model", "terms", "max_imbalance", "arm_sizes", "variances", "population"}


def split_names(names: Names | None) -> list[str]:
    """A list of names, or one text with commas between them, as a list."""
    if names is None:
        return []
    parts = names.split(",") if isinstance(names, str) else names
    return [str(part).strip() for part in parts if str(part).strip()]


class Instance:
    """The subjects of a trial, with the model and the constraints on their allocation.

    `data` is a data frame or a 2-D array with a row for each subject. The keywords are the
    flags of `bilevel-exact solve`; see docs/reference.md. Raises InputError on bad input.

    >>> Instance([[20, 0], [31, 1], [45, 0], [52, 1], [60, 0], [74, 1]]).p
    3
    """

    def __init__(
        self,
        data: Any,
        *,
        name: str = "subjects",
        model: str = "linear",
        terms: Names | None = None,
        max_imbalance: int | str | None = None,
        arm_sizes: str | Sequence[int] | None = None,
        variances: str | Sequence[float] | None = None,
        population: Any = None,
        covariates: Names | None = None,
        id: str | None = None,
        arm: str | None = None,
        categorical: Names | None = None,
        range: Mapping[str, tuple[float, float]] | None = None,
        coded: bool = False,
        drop_missing: bool = False,
        pin: str | Sequence[int] | Mapping[int, int] | None = None,
        strata: Names | None = None,
    ) -> None:
        if not isinstance(data, Subjects):
            options = ColumnOptions(
                covariates=None if covariates is None else split_names(covariates),
                id=id,
                arm=arm,
                categorical=split_names(categorical),
                ranges=dict(range or {}),
                coded=coded,
                drop_missing=drop_missing,
                pin=pin,
                strata=split_names(strata),
            )
            data = read_subjects(data, options)
        self.name = name
        self.shuffles: Sequence[Ints] = ()  # random allocations published with the instance
        self.model = model = choice("model", model, MODELS)
        self.chosen_terms = None if terms is None else split_names(terms)
        self.subjects = _without_unused(data, model, self.chosen_terms)
        self.terms = build_terms(self.subjects.covariates, model, self.chosen_terms)
        self.n, self.p = len(data.rows), len(self.terms)
        if self.n < 2 * self.p:
            raise InputError(
                f"too few subjects: each arm must fit the model's p = {self.p} terms, "
                f"so n must be at least 2p = {2 * self.p}, but n = {self.n}"
            )
        self.variances = _variances(variances)
        self.population = _population(population, data, self.subjects)
        self.constraints = Constraints(
            self.subjects, max_imbalance, arm_sizes, alike=len(set(self.variances)) == 1
        )
        self.matrix = ModelMatrix(self.terms, self.subjects.values)
        self.coded: Floats = self.matrix.coded
        self.model_matrix: Floats = self.matrix.floats
        self._check_levels()
        self.region, self.whitening = self._whitened_region()
        self._check_arms()

    def __repr__(self) -> str:
        return f"<Instance {self.describe()}>"

    @cached_property
    def floor(self) -> tuple[float, float]:
        """I and G if each arm could have its ideal share of every subject. No design is below."""
        covariance = self.whitening.in_terms(np.eye(self.p))
        return float(self.whitening.moments.sum()), self.region.worst_case(covariance).value

    def describe(self) -> str:
        model = f"{self.model} model"
        if self.chosen_terms:
            model = f"terms {', '.join(self.chosen_terms)}"
        parts = [f"n = {self.n}", f"p = {self.p}", model, self.constraints.describe()]
        if self.variances != (1, 1):
            pairs = zip(self.variances, self.subjects.arm_labels, strict=True)
            parts.append("error variances " + " and ".join(f"{v:g} in arm {a}" for v, a in pairs))
        if self.population:
            parts.append(f"over {self.population.describe()}")
        return f"{self.name}: {', '.join(parts)}"

    def decode(self, z: Floats) -> dict[str, str | float]:
        """A point of the region in the user's units."""
        return self.region.decode(z)

    def whitened(self, z: Floats) -> Floats:
        """The rows w of some points of the region."""
        return self.region.expand(z) @ self.whitening.transform

    @property
    def exact_matrix(self) -> Exact:
        whole, scales = self.matrix.integers
        return np.asarray(whole * Fraction(1) / scales)

    def with_options(self, **changes: Any) -> "Instance":
        """The same subjects under another model, population, sizes or variances."""
        changes = {key: value for key, value in changes.items() if value is not None}
        if not changes:
            return self
        for name in changes.keys() - _CHANGEABLE:
            raise InputError(f"an Instance cannot be given {name!r} once its table has been read")
        kept: dict[str, Any] = {"variances": self.variances, "population": self.population}
        if not changes.keys() & {"model", "terms"}:
            kept |= {"model": self.model, "terms": self.chosen_terms}
        if not changes.keys() & {"max_imbalance", "arm_sizes"}:
            c = self.constraints
            kept |= {"max_imbalance": c.max_imbalance, "arm_sizes": c.arm_sizes}
        changed = Instance(self.subjects, name=self.name, **kept | changes)
        changed.shuffles = self.shuffles
        return changed

    def _whitened_region(self) -> tuple[Region, Whitening]:
        if self.population is None:
            return Region(self.terms), whiten(self.matrix, self.variances)[0]
        values, weights = self.population.values, self.population.weights
        own = np.array_equal(values, self.subjects.values)
        people = self.matrix if own else ModelMatrix(self.terms, values)
        whitening, rows = whiten(self.matrix, self.variances, people, weights)
        assert rows is not None
        return ListedRegion(self.terms, self.population, rows), whitening

    def _check_levels(self) -> None:
        alone = np.count_nonzero(self.terms.factors, axis=1) == 1
        for j, covariate in enumerate(self.subjects.covariates):
            if covariate.levels and self.terms.factors[alone, j].any():
                counts = np.bincount(self.coded[:, j].astype(int), minlength=len(covariate.levels))
                if counts.min() < 2:
                    level = label_text(covariate.levels[counts.argmin()])
                    raise InputError(
                        f"level {level!r} of column {covariate.name!r} is too rare: only "
                        f"{counts.min()} subject has it, but each arm needs one, so every design "
                        "is singular. Merge the level with another, or leave the column out"
                    )

    def _check_arms(self) -> None:
        leverage = (self.whitening.rows**2).sum(axis=1)
        if leverage.max() > 1 - tolerances.OUTLIER:
            i = int(leverage.argmax())
            values = ", ".join(
                f"{c.name} = {label_text(c.levels[int(value)] if c.levels else value)}"
                for c, value in zip(self.subjects.covariates, self.subjects.values[i], strict=True)
            )
            subject = f"subject {self.subjects.ids[i]} ({values})"
            if self.whitening.spans(np.arange(self.n) != i):
                raise InputError(
                    f"{subject} is an outlier, so far from all the others that the arm without it "
                    "could hardly fit the model. Check its values, or take their logarithms"
                )
            raise InputError(
                f"every design is singular: the model cannot be fitted without {subject}, who can "
                "be in only one arm. That value or combination of levels is too rare for this model"
            )
        c = self.constraints
        largest = min(self.n + c.total_high, self.n - c.total_low) // 2
        if largest < self.p:
            raise InputError(
                f"infeasible: with {c.describe()}, one arm has at most {largest} subjects, "
                f"fewer than the model's p = {self.p} terms"
            )
        for arm, label in zip(ARMS, self.subjects.arm_labels, strict=True):
            rows = self.whitening.rows[able := c.pinned != -arm]
            doubtful = np.linalg.eigvalsh(rows.T @ rows)[0] < tolerances.ILL_CONDITIONED
            if doubtful and not self.whitening.spans(able):
                raise InputError(
                    f"infeasible: the pinned subjects leave arm {label} singular, whoever joins "
                    "it. All who have some level may be pinned to the other arm"
                )


def _variances(given: str | Sequence[float] | None) -> tuple[float, float]:
    if given is None:
        return 1.0, 1.0
    try:
        first, second = map(float, re.split("[:,]", given) if isinstance(given, str) else given)
    except (TypeError, ValueError):
        first = second = math.nan
    if not (1e-50 < first < 1e50 and 1e-50 < second < 1e50):
        raise InputError(f"--variances takes two positive numbers, as in 4:1, not {given!r}")
    if max(first / second, second / first) > tolerances.VARIANCE_RATIO:
        raise InputError(f"--variances may differ by a factor of {tolerances.VARIANCE_RATIO:g}")
    return first, second


def _population(given: Any, table: Subjects, used: Subjects) -> Population | None:
    """A `Population` has a column for each covariate of `table`, and keeps the `used` ones."""
    if isinstance(given, Population):
        columns = [table.covariates.index(covariate) for covariate in used.covariates]
        return replace(given, values=given.values[:, columns])
    if given is None or choice("population", given, ("region", "sample")) == "region":
        return None
    return Population("sample", used.values, np.ones(len(used.values)))


def _without_unused(subjects: Subjects, model: str, chosen: list[str] | None) -> Subjects:
    """A covariate that is in none of the chosen terms is no part of the problem."""
    used = build_terms(subjects.covariates, model, chosen).factors.max(axis=0) > 0
    unused = {c.name for c, keep in zip(subjects.covariates, used, strict=True) if not keep}
    return replace(
        subjects,
        covariates=tuple(c for c in subjects.covariates if c.name not in unused),
        values=subjects.values[:, used],
        roles=tuple(
            "not used: in none of the terms" if name in unused else role
            for name, role in zip(subjects.header, subjects.roles, strict=True)
        ),
    )
