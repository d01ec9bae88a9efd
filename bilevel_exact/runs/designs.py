"""Allocations as users give them, in files or from Python, as rows of -1 and 1."""

import os
from collections import Counter
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from bilevel_exact.arrays import Ints
from bilevel_exact.errors import InputError
from bilevel_exact.runs.results import read_result
from bilevel_exact.tables.files import read_table
from bilevel_exact.fronts.points import Point
from bilevel_exact.fronts.result import Result
from bilevel_exact.problem.instance import Instance
from bilevel_exact.tables.roles import counts_rows, names_an_arm, names_an_id
from bilevel_exact.tables.subjects import label_text
from bilevel_exact.tables.table import Table, as_table, is_missing, is_number, key, quoted

_CODINGS = (["-1", "1"], ["0", "1"], ["1", "2"])


class Designs(NamedTuple):
    names: list[str]
    allocations: Ints


def own_allocation(instance: Instance) -> Ints:
    """The allocation in the table's arm column."""
    subjects = instance.subjects
    if subjects.arm_column is None:
        raise InputError("the table has no arm column with two labels: give DESIGNS, or --arm")
    if 0 in subjects.arm:
        raise InputError(
            f"column {quoted(subjects.header[subjects.arm_column])} gives no arm for subject "
            f"{quoted(subjects.ids[subjects.arm.index(0)])}"
        )
    return np.array(subjects.arm, dtype=np.int64)


def read_designs(instance: Instance, source: Any) -> Designs:
    """From a file, a run's folder, a result, points, a data frame, or one or more sequences."""
    if isinstance(source, str | os.PathLike):
        path = Path(source)
        if not (path.is_dir() or path.suffix == ".json"):
            table = read_table(path)
            try:
                return _from_table(instance, table)
            except InputError as error:
                raise InputError(f"{path}: {error}") from None
        source = read_result(path)
    if isinstance(source, Result):
        if source.instance.n != instance.n:
            raise InputError(f"that result has {source.instance.n} subjects, not {instance.n}")
        source = source.front
    if isinstance(source, Point):
        source = [source]
    if not hasattr(source, "shape") and not hasattr(source, "keys"):
        try:
            source = [item.allocation if isinstance(item, Point) else item for item in source]
        except TypeError:
            raise InputError(f"expected allocations, not {type(source).__name__}") from None
    if len(source) == 0:
        return Designs([], np.empty((0, instance.n), dtype=np.int64))
    table = as_table(source)
    if len(table.rows) == len(table.rows[0]) == instance.n and not hasattr(source, "keys"):
        if not isinstance(source, list):
            raise InputError("a square array of designs is ambiguous: pass a list of allocations")
        table = _transposed(table)
    return _from_table(instance, table)


def _transposed(table: Table) -> Table:
    return Table([list(column) for column in zip(*table.rows, strict=True)])


def _from_table(instance: Instance, table: Table) -> Designs:
    lengths = {instance.n, instance.n + len(instance.subjects.dropped)}
    table = _settle_header(table, lengths)
    if len(table.rows) not in lengths:
        table = _turned(instance, table, lengths)
    if len(table.rows) != instance.n:
        table = table.keeping(sorted(set(range(len(table.rows))) - set(instance.subjects.dropped)))
    names, columns = table.names, list(range(len(table.names)))
    order = list(range(instance.n))
    for j in reversed(columns.copy()):
        cells = table.column(j)
        named = names_an_id(names[j]) or names[j] == _id_name(instance)
        if len(names) > 1 and (named or (j == 0 and len(set(cells)) == len(cells))):
            columns.remove(j)
            order = _order(instance, table, j) or order
    covariates = {key(covariate.name) for covariate in instance.subjects.covariates}
    if table.header and covariates <= set(map(key, table.header)):  # the subjects' own table
        arms = [j for j in columns if names_an_arm(names[j]) and key(names[j]) not in covariates]
        columns = arms or columns
    if not columns:
        raise InputError("it holds no design")
    labels = _labels(table, columns)
    allocations = np.array([_signs(instance, table, j, labels) for j in columns], dtype=np.int64)
    titles = [names[j] if table.header else str(k) for k, j in enumerate(columns, 1)]
    return Designs(titles, np.ascontiguousarray(allocations[:, order]))


def _id_name(instance: Instance) -> str | None:
    subjects = instance.subjects
    return None if subjects.id_column is None else subjects.header[subjects.id_column]


def _settle_header(table: Table, lengths: set[int]) -> Table:
    """Designs may be headed by numbers, which only the count of rows tells from arms."""
    if table.header is not None or table.lines is None:
        return table
    first, rest = table.rows[0], table.rows[1:]
    numbers = [cell for cell in first if cell]
    start = 0 if numbers[:1] == ["0"] else 1
    numbered = numbers == [str(k) for k in range(start, start + len(numbers))]
    foreign = all(cell not in {row[j] for row in rest} for j, cell in enumerate(first))
    if rest and ((numbered and len(numbers) > 2) or (foreign and len(rest) in lengths)):
        return replace(table, header=first, rows=rest, lines=table.lines[1:])
    return table


def _turned(instance: Instance, table: Table, lengths: set[int]) -> Table:
    """One design in each row, perhaps after its name, and perhaps below the subjects' ids."""
    width = len(table.rows[0])
    named = width - 1 in lengths and (
        (table.header is not None and table.header[0] == "")
        or counts_rows(table.column(0))
        or all(row[0] not in row[1:] for row in table.rows)
    )
    if width - named not in lengths:
        shape = f"{len(table.rows)} rows and {width} columns"
        found = (
            f"it has {max(width, len(table.rows))}"
            if 1 in (width, len(table.rows))
            else f"the table has {shape}"
        )
        raise InputError(
            f"wrong length: an allocation needs an arm for each of the {instance.n} subjects, "
            f"but {found}"
        )
    rows = _transposed(table).rows
    header = rows.pop(0) if named else [str(k) for k in range(1, len(table.rows) + 1)]
    if table.header and sorted(ids := table.header[named:]) == sorted(instance.subjects.ids):
        return Table([[name, *row] for name, row in zip(ids, rows, strict=True)], ["id", *header])
    return Table(rows, header)


def _order(instance: Instance, table: Table, j: int) -> list[int] | None:
    """Where each subject's row is, by id. None for row numbers, which say nothing."""
    cells, ids = table.column(j), instance.subjects.ids
    in_order = counts_rows(cells) and cells == sorted(cells, key=int)
    if in_order and not names_an_id(table.names[j]):
        return None
    if sorted(cells) == sorted(ids):
        place = {cell: i for i, cell in enumerate(cells)}
        return [place[name] for name in ids]
    if in_order or instance.subjects.id_column is None:
        return None
    stranger = next((i for i, cell in enumerate(cells) if cell not in ids or cell in cells[:i]))
    raise InputError(
        f"{table.where(stranger, j)}: the id {quoted(cells[stranger])} is repeated, "
        "or is not one of the subjects'"
    )


def _labels(table: Table, columns: list[int]) -> list[str]:
    """The two commonest text labels, arm -1 first."""
    counts = Counter(key(row[j]) for j in columns for row in table.rows)
    words = [word for word, _ in counts.most_common() if not (is_number(word) or is_missing(word))]
    return sorted(words[:2]) if len(words) > 1 else []


def _signs(instance: Instance, table: Table, j: int, labels: list[str]) -> list[int]:
    """A column in whichever coding fits most of it."""
    cells = table.column(j)
    spelling = {cell: _plain(cell) for cell in set(cells)}
    values = [spelling[cell] for cell in cells]
    own = [_plain(label) for label in instance.subjects.arm_labels]
    coding = max([own, labels, *_CODINGS], key=lambda pair: sum(map(values.count, pair)))
    for i, value in enumerate(values):
        if value not in coding:
            found = (
                "the arm is missing" if is_missing(value) else f"{quoted(cells[i])} is not an arm"
            )
            raise InputError(
                f"{table.where(i, j)}: {found}. The arms here are {' and '.join(coding)}"
            )
    return [2 * coding.index(value) - 1 for value in values]


def _plain(cell: str) -> str:
    """One spelling for each label, and for each number: 1 for 1.0, +1 and 1,00."""
    number = cell.replace(",", ".").replace("\N{MINUS SIGN}", "-")
    try:
        return label_text(float(number) + 0.0) if is_number(cell) else key(cell)
    except ValueError:
        return cell
