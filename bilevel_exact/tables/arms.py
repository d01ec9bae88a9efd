"""The arms of a table: their names, and who is in which."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from bilevel_exact.errors import InputError
from bilevel_exact.tables.subjects import label_text
from bilevel_exact.tables.table import Table, cells_as_levels, is_missing, quoted, sorted_levels

_ARM_CODINGS = (("1", "2"), ("0", "1"), ("-1", "1"), ("A", "B"))


def read_arms(
    table: Table, columns: list[int]
) -> tuple[tuple[str, str], dict[int, tuple[int, ...]]]:
    """The two labels, in order, and each column as -1, 1 and 0 for blank."""
    filled = [(i, j) for j in columns for i, row in enumerate(table.rows) if not is_missing(row[j])]
    cells = replace(table, rows=[[table.rows[i][j]] for i, j in filled], header=None, lines=None)
    values = cells_as_levels(cells, 0) if filled else []
    levels = sorted_levels(values)
    labels = tuple(map(label_text, levels))
    if len(levels) > 2:
        rarest = values.index(min(levels, key=values.count))
        raise InputError(
            f"{table.where(*filled[rarest])}: there are two arms, but the labels are "
            f"{', '.join(map(quoted, labels[:6]))}"
        )
    if len(levels) < 2:
        known = (pair for pair in _ARM_CODINGS if set(labels) <= set(pair))
        labels = next(known, (*labels, "other")) if labels else ("A", "B")
    arms = {j: [0] * len(table.rows) for j in columns}
    for (i, j), value in zip(filled, values, strict=True):
        arms[j][i] = 2 * labels.index(label_text(value)) - 1
    return (labels[0], labels[1]), {j: tuple(arm) for j, arm in arms.items()}


def given_pins(pin: Any, kept: list[int], whole: Table) -> tuple[int, ...]:
    """Pins from Python: -1, 0 or 1 for each row, or a mapping from rows, from 0, to arms."""
    if pin is None:
        return ()
    n = len(whole.rows)
    arms = dict(pin) if isinstance(pin, Mapping) else dict(enumerate(pin))
    fits = arms.keys() <= set(range(n)) and (isinstance(pin, Mapping) or len(arms) == n)
    if not fits or not set(arms.values()) <= {-1, 0, 1}:
        raise InputError(
            f"pin takes a column's name, {n} values of -1, 0 or 1, "
            "or a mapping from row numbers (from 0) to -1 or 1"
        )
    return tuple(int(arms.get(i, 0)) for i in kept)
