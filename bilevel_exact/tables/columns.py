"""From a table to subjects: each column is checked and coded, and nothing is guessed silently."""

import math
from collections import Counter
from typing import Any

import numpy as np

from bilevel_exact.errors import InputError
from bilevel_exact.tables.arms import given_pins, read_arms
from bilevel_exact.tables.roles import ColumnOptions, Roles, assign_roles, find_column
from bilevel_exact.tables.subjects import (
    MAX_SUBJECTS,
    MAX_TERMS,
    Covariate,
    Subjects,
    label_text,
    number_text,
)
from bilevel_exact.tables.table import (
    MAX_CELLS,
    Table,
    as_table,
    cell_text,
    cells_as_levels,
    is_missing,
    is_number,
    key,
    quoted,
    sorted_levels,
)

_SUMMARY_ROWS = {"total", "totals", "sum", "mean", "average", "median", "sd"}


def read_subjects(data: Any, options: ColumnOptions) -> Subjects:
    _check_count(getattr(data, "shape", None) or (0,))  # before a large array is turned into text
    whole = as_table(data)
    _check_count((len(whole.rows),))
    roles = assign_roles(whole, options)
    if len(roles.covariates) > MAX_TERMS:
        raise InputError(
            f"there are {len(roles.covariates)} covariates; the limit is {MAX_TERMS - 1}. "
            "Choose some with --covariates"
        )
    dropped = _incomplete_rows(whole, roles, options.drop_missing)
    kept = sorted(set(range(len(whole.rows))) - set(dropped))
    table, notes = whole.keeping(kept), list(whole.notes)
    if dropped:
        notes.append(f"dropped for missing values: rows {', '.join(str(i + 1) for i in dropped)}")
    if roles.id is not None:
        _check_ids(table, roles.id)
    coded = _take_intercept(table, roles, options)
    categorical = {find_column(table, name, "--categorical") for name in options.categorical}
    ranges = {find_column(table, name, "--range"): ends for name, ends in options.ranges.items()}
    for j in (categorical | ranges.keys()) - set(roles.covariates):
        raise InputError(f"column {quoted(table.names[j])} has a coding but is not a covariate")
    categorical |= _category_columns(data, table) - ranges.keys()
    columns = [
        _covariate(table, j, j in categorical, ranges.get(j), coded) for j in roles.covariates
    ]
    words = roles.words | {
        j: c.describe() for j, (c, _) in zip(roles.covariates, columns, strict=True)
    }
    for j in roles.strata:
        words[j] = "strata" if words[j].startswith("not used") else f"{words[j]}; also strata"
    labels, arms = read_arms(table, [j for j in (roles.pin, roles.arm) if j is not None])
    pinned = arms[roles.pin] if roles.pin is not None else given_pins(options.pin, kept, whole)
    strata = [[label_text(level) for level in cells_as_levels(table, j)] for j in roles.strata]
    return Subjects(
        header=tuple(table.names),
        rows=tuple(map(tuple, table.rows)),
        roles=tuple(words[j] for j in range(len(words))),
        covariates=tuple(covariate for covariate, _ in columns),
        values=np.array([values for _, values in columns], dtype=float).T,
        id_column=roles.id,
        arm_column=roles.arm,
        arm_labels=labels,
        arm=() if roles.arm is None else arms[roles.arm],
        pinned=pinned,
        strata=tuple(", ".join(map(repr, cells)) for cells in zip(*strata, strict=True)),
        dropped=tuple(dropped),
        notes=tuple(notes),
    )


def _category_columns(data: Any, table: Table) -> set[int]:
    """The columns to which a pandas data frame gives levels, even if those are numbers."""
    kinds = data.dtypes.items() if hasattr(data, "iloc") and hasattr(data, "columns") else ()
    names = {cell_text(name) for name, kind in kinds if kind == "category"}
    return {j for j, name in enumerate(table.names) if name in names}


def _check_count(shape: tuple[int, ...]) -> None:
    if shape[0] > MAX_SUBJECTS:
        raise InputError(f"there are {shape[0]} subjects; the limit is {MAX_SUBJECTS}")
    if math.prod(shape) > MAX_CELLS:
        raise InputError(f"the table has {math.prod(shape)} cells; the limit is {MAX_CELLS}")


def _incomplete_rows(table: Table, roles: Roles, drop: bool) -> list[int]:
    needed = sorted({j for j in (*roles.covariates, *roles.strata, roles.id) if j is not None})
    missing = [(i, j) for i, row in enumerate(table.rows) for j in needed if is_missing(row[j])]
    for j, count in Counter(j for _, j in missing).items():
        if count == len(table.rows):
            raise InputError(
                f"column {quoted(table.names[j])} is empty: leave it out with --covariates"
            )
    if missing and not drop:
        more = f", as are {len(missing) - 1} more" if len(missing) > 1 else ""
        raise InputError(
            f"{table.where(*missing[0])}: the value is missing{more}. "
            "Fill it in, or leave such rows out with --drop-missing"
        )
    dropped = sorted({i for i, _ in missing})
    if len(dropped) == len(table.rows):
        raise InputError("every row has a missing value")
    return dropped


def _check_ids(table: Table, j: int) -> None:
    first: dict[str, int] = {}
    for i, cell in enumerate(table.column(j)):
        if first.setdefault(cell, i) != i:
            raise InputError(
                f"duplicate id {quoted(cell)}: in {table.where(first[cell], j)} "
                f"and in {table.where(i, j)}"
            )
    if key(cell) in _SUMMARY_ROWS:
        raise InputError(f"{table.where(i, j)}: {quoted(cell)} is a summary, not a subject")


def _take_intercept(table: Table, roles: Roles, options: ColumnOptions) -> bool:
    """Whether the covariates are already coded. A model matrix loses its column of ones."""

    def scaled(j: int) -> bool:
        return not any(map(is_number, table.column(j))) or max(map(abs, table.numbers(j))) <= 1

    first = min(
        j for j in range(len(table.names)) if j in roles.covariates or roles.words[j] == "not used"
    )
    if set(cells_as_levels(table, first)) != {1} or roles.covariates == [first]:
        return options.coded
    if not (options.coded or all(map(scaled, roles.covariates))):
        return False
    roles.covariates = [j for j in roles.covariates if j != first]
    roles.words[first] = "the intercept of a model matrix, whose columns are used as they are"
    return True


def _covariate(
    table: Table, j: int, categorical: bool, ends: tuple[float, float] | None, coded: bool
) -> tuple[Covariate, list[float]]:
    name, cells = table.names[j], table.column(j)
    if categorical and ends:
        raise InputError(f"column {quoted(name)} cannot be both categorical and have a range")
    numeric = not categorical and (ends is not None or any(map(is_number, cells)))
    values = table.numbers(j) if numeric else cells_as_levels(table, j)
    levels = sorted_levels(values)
    if len(levels) == 1:
        raise InputError(
            f"column {quoted(name)} is constant, always {quoted(cells[0])}: "
            "leave it out with --covariates"
        )
    if numeric and coded and ends is None and levels != [-1, 1]:
        ends = (-1, 1)
    if numeric and (ends or len(levels) > 2):
        low, high = _checked_range(name, ends) if ends else (levels[0], levels[-1])
        for i, value in enumerate(values):
            if not low <= value <= high:
                raise InputError(
                    f"{table.where(i, j)}: {cells[i]} is outside the range "
                    f"{number_text(low)} to {number_text(high)}"
                )
        return Covariate(name, low=low, high=high), values
    if len(levels) > max(2, len(cells) / 2):
        raise InputError(
            f"column {quoted(name)} has {len(levels)} different values that are not numbers, "
            f"such as {quoted(cells[0])}: too many for levels. Make them plain numbers, name the "
            "column with --id, or leave it out with --covariates"
        )
    index = {level: k for k, level in enumerate(levels)}
    return Covariate(name, tuple(levels)), [index[value] for value in values]


def _checked_range(name: str, ends: Any) -> tuple[float, float]:
    try:
        low, high = map(float, ends)
    except (TypeError, ValueError):
        low = high = math.nan
    if not -math.inf < low < high < math.inf:
        raise InputError(f"the range of {quoted(name)} must be two numbers, the lower one first")
    return low, high
