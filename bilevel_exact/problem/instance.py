"""An instance: subjects, a model and constraints, checked to admit a design."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from bilevel_exact import tolerances
from bilevel_exact.arrays import Floats, Ints
from bilevel_exact.errors import InputError, choice
from bilevel_exact.problem.constraints import Constraints
from bilevel_exact.problem.region import Region
from bilevel_exact.problem.terms import MODELS, build_terms
from bilevel_exact.problem.whitening import whiten
from bilevel_exact.tables.columns import read_subjects
from bilevel_exact.tables.roles import ColumnOptions
from bilevel_exact.tables.subjects import Subjects, label_text

Names = str | Sequence[str]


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
        self.region = Region(self.terms)
        self.constraints = Constraints(self.subjects, max_imbalance, arm_sizes)
        columns = zip(self.subjects.covariates, self.subjects.values.T, strict=True)
        exact = np.array([c.code(values) for c, values in columns], dtype=object).T
        self.coded: Floats = exact.astype(float)
        self.exact_matrix = self.terms.expand(exact)
        self.model_matrix: Floats = self.exact_matrix.astype(float)
        self._check_levels()
        self.whitening = whiten(self.terms, self.exact_matrix, self.model_matrix)
        self._check_arms()

    def __repr__(self) -> str:
        return f"<Instance {self.describe()}>"

    @cached_property
    def floor(self) -> tuple[float, float]:
        """I and G at Σ = (H'H)⁻¹, below which no design lies."""
        covariance = self.whitening.in_terms(np.eye(self.p))
        return float(self.whitening.moments.sum()), self.region.worst_case(covariance).value

    def describe(self) -> str:
        model = f"{self.model} model"
        if self.chosen_terms:
            model = f"terms {', '.join(self.chosen_terms)}"
        return f"{self.name}: n = {self.n}, p = {self.p}, {model}, {self.constraints.describe()}"

    def decode(self, z: Floats) -> dict[str, str | float]:
        """A point of the region in the user's units."""
        return {c.name: c.decode(v) for c, v in zip(self.subjects.covariates, z, strict=True)}

    def with_options(self, **changes: Any) -> "Instance":
        """The same subjects under another `model`, `terms`, `max_imbalance` or `arm_sizes`."""
        changes = {key: value for key, value in changes.items() if value is not None}
        if not changes:
            return self
        for name in changes.keys() - {"model", "terms", "max_imbalance", "arm_sizes"}:
            raise InputError(f"an Instance cannot be given {name!r} once its table has been read")
        kept: dict[str, Any] = {}
        if not changes.keys() & {"model", "terms"}:
            kept |= {"model": self.model, "terms": self.chosen_terms}
        if not changes.keys() & {"max_imbalance", "arm_sizes"}:
            c = self.constraints
            kept |= {"max_imbalance": c.max_imbalance, "arm_sizes": c.arm_sizes}
        changed = Instance(self.subjects, name=self.name, **kept, **changes)
        changed.shuffles = self.shuffles
        return changed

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
        if leverage.max() > 1 - tolerances.SINGULAR:
            i = int(leverage.argmax())
            values = ", ".join(
                f"{name} = {value if isinstance(value, str) else format(value, '.10g')}"
                for name, value in self.decode(self.coded[i]).items()
            )
            raise InputError(
                f"every design is singular: the model cannot be fitted without subject "
                f"{self.subjects.ids[i]} ({values}), who can be in only one arm. "
                "That value or combination of levels is too rare for this model"
            )
        c = self.constraints
        largest = min(self.n + c.total_high, self.n - c.total_low) // 2
        if largest < self.p:
            raise InputError(
                f"infeasible: with {c.describe()}, one arm has at most {largest} subjects, "
                f"fewer than the model's p = {self.p} terms"
            )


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
