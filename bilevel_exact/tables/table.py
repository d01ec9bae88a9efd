"""A table of text cells, from a file, a data frame or an array, and the numbers in it."""

import math
import re
import unicodedata
from collections import Counter
from dataclasses import dataclass, field, replace
from functools import cached_property
from numbers import Integral, Real
from typing import Any

import numpy as np

from bilevel_exact.errors import InputError
from bilevel_exact.tables.subjects import number_text

MAX_CELLS = 2_000_000

_MISSING = {"", "na", "n/a", "#n/a", "<na>", "nan", "nat", "null", "missing", ".", "?", "-", "–"}
_EXPONENT = r"(?:[eE][+-]?\d+)?"
_PLAIN = re.compile(rf"[+-]?(?:\d+\.?\d*|\.\d+){_EXPONENT}", re.ASCII)
_COMMA = re.compile(rf"[+-]?(?:\d+|[1-9]\d{{0,2}}(?:\.\d{{3}})+)?,\d+{_EXPONENT}", re.ASCII)
_COMMA_GROUPS = re.compile(r"[+-]?[1-9]\d{0,2}(?:,\d{3})+(?:\.\d*)?", re.ASCII)
_POINT_GROUPS = re.compile(r"[+-]?[1-9]\d{0,2}(?:\.\d{3})+", re.ASCII)
_SPACE_GROUPS = re.compile(r"[+-]?[1-9]\d{0,2}(?:[ '’]\d{3})+(?:[.,]\d+)?", re.ASCII)
_INVISIBLE = dict.fromkeys(map(ord, "\ufeff\u200b\u200e\u200f"))


def tidy(text: str) -> str:
    return text.translate(_INVISIBLE).strip()


def key(text: str) -> str:
    """What is compared of a header or a level: not its case, spacing or form of accents."""
    return " ".join(unicodedata.normalize("NFC", text).split()).casefold()


def is_missing(cell: str) -> bool:
    return cell.casefold() in _MISSING


def _bare(cell: str) -> str:
    cell = " ".join(cell.replace("\N{MINUS SIGN}", "-").removesuffix("%").split())
    return re.sub("[ '’]", "", cell) if _SPACE_GROUPS.fullmatch(cell) else cell


def _readings(cell: str) -> tuple[float | None, float | None]:
    """The cell as a number with a decimal point, and with a decimal comma."""
    if len(cell) > 400:
        return None, None
    cell = _bare(cell)
    point = comma = None
    if _PLAIN.fullmatch(cell) or _COMMA_GROUPS.fullmatch(cell):
        point = float(cell.replace(",", ""))
    if "." not in cell and "," not in cell:
        return point, point
    if _COMMA.fullmatch(cell) or _POINT_GROUPS.fullmatch(cell):
        comma = float(cell.replace(".", "").replace(",", "."))
    return point, comma


def is_number(cell: str) -> bool:
    return _readings(cell) != (None, None)


def quoted(cell: str) -> str:
    return repr(cell if len(cell) <= 40 else cell[:37] + "...")


@dataclass(frozen=True, eq=False)
class Table:
    rows: list[list[str]]
    header: list[str] | None = None
    lines: list[int] | None = None  # where each row stands in its file
    notes: list[str] = field(default_factory=list)
    delimiter: str | None = None
    positions: list[int] | None = None  # each row's place in the table that this is a part of

    @property
    def names(self) -> list[str]:
        """The header, with z1, z2, ... for the columns that it does not name."""
        header = self.header or [""] * len(self.rows[0])
        return [name or f"z{j}" for j, name in enumerate(header, 1)]

    def column(self, j: int) -> list[str]:
        return [row[j] for row in self.rows]

    def where(self, i: int, j: int) -> str:
        line = f" (line {self.lines[i]})" if self.lines else ""
        row = (self.positions[i] if self.positions else i) + 1
        return f"row {row}{line}, column {quoted(self.names[j])}"

    def keeping(self, kept: list[int]) -> "Table":
        """Some of the rows, which messages still call by their first numbers."""
        lines = [self.lines[i] for i in kept] if self.lines else None
        return replace(self, rows=[self.rows[i] for i in kept], lines=lines, positions=kept)

    def numbers(self, j: int) -> list[float]:
        """A column of numbers, all with a decimal point or all with a decimal comma."""
        cells = self.column(j)
        readings = [_readings(cell) for cell in cells]
        for i, pair in enumerate(readings):
            if pair == (None, None) or not all(math.isfinite(value or 0) for value in pair):
                raise InputError(
                    f"{self.where(i, j)}: {quoted(cells[i])} is not a number. Correct it, "
                    "or name the column in --categorical if its values are levels"
                )
        self._check_alike(j, [cell.endswith("%") for cell in cells], "per cent sign")
        fits = [all(pair[style] is not None for pair in readings) for style in (0, 1)]
        if not any(fits):
            self._check_alike(j, [pair[0] is None for pair in readings], "decimal mark")
        style = fits.index(True) if not all(fits) else self._style(j, readings)
        return [pair[style] or 0.0 for pair in readings]

    def _check_alike(self, j: int, marks: list[bool], what: str) -> None:
        if 0 < sum(marks) < len(marks):
            i = marks.index(2 * sum(marks) <= len(marks))
            raise InputError(
                f"{self.where(i, j)}: {quoted(self.rows[i][j])} differs in its {what} from "
                "other numbers in that column. Write them all one way"
            )

    def _style(self, j: int, readings: list[tuple[float | None, float | None]]) -> int:
        """0 for a decimal point, 1 for a comma, in a column whose cells could have either."""
        doubtful = [i for i, (point, comma) in enumerate(readings) if point != comma]
        if not doubtful:
            return 0
        cell = self.rows[doubtful[0]][j]
        if "," not in cell and 1 not in self._styles_seen:
            return 0
        if "," in cell and len(self._styles_seen) == 1:
            return next(iter(self._styles_seen))
        if "," in cell and not self._styles_seen and self.delimiter == ";":
            return 1
        point, comma = readings[doubtful[0]]
        raise InputError(
            f"{self.where(doubtful[0], j)}: {quoted(cell)} could be {point:g} or {comma:g}. "
            "Save the numbers without thousands separators, and with a decimal point"
        )

    @cached_property
    def _styles_seen(self) -> set[int]:
        marked = {cell for row in self.rows for cell in row if "," in cell or "." in cell}
        pairs = [_readings(cell) for cell in marked]
        return {int(point is None) for point, comma in pairs if (point is None) != (comma is None)}


def cells_as_levels(table: Table, j: int) -> list[Any]:
    """Numbers if they all are; else text, each level in its commonest spelling."""
    cells = table.column(j)
    if all(map(is_number, cells)):
        return table.numbers(j)
    spelling = {key(cell): cell for cell, _ in reversed(Counter(cells).most_common())}
    return [spelling[key(cell)] for cell in cells]


def sorted_levels(values: list[Any]) -> list[Any]:
    return sorted(set(values), key=lambda level: key(level) if isinstance(level, str) else level)


def cell_text(value: Any) -> str:
    if isinstance(value, bool | np.bool_):
        return str(bool(value))
    if isinstance(value, Integral):
        return str(int(value))
    if isinstance(value, Real):
        return "" if math.isnan(value) else number_text(float(value))
    return "" if value is None else tidy(str(value))


def as_table(data: Any) -> Table:
    """A data frame, a mapping of names to columns, or anything that NumPy takes as a matrix."""
    if isinstance(data, Table):
        return data
    if isinstance(data, str) or hasattr(data, "__fspath__"):
        raise InputError("expected a data frame or an array: read a file with read_instance")
    header = None
    if hasattr(data, "to_frame") and not hasattr(data, "columns"):
        data = data.to_frame()
    if hasattr(data, "columns"):
        if getattr(getattr(data, "index", None), "name", None) not in (None, *data.columns):
            return _with_index(data)
        if list(data.columns) != list(range(len(data.columns))):
            header = [cell_text(name) for name in data.columns]
        data = data.astype(object).to_numpy() if hasattr(data, "astype") else data.to_numpy()
    elif hasattr(data, "keys"):
        if len({len(column) for column in data.values()}) != 1:
            raise InputError("the columns differ in length")
        header, data = [cell_text(name) for name in data], list(zip(*data.values(), strict=True))
    matrix = np.array(data, dtype=object)
    if matrix.ndim == 1 and not any(np.ndim(cell) for cell in matrix):
        matrix = matrix[:, None]
    if matrix.ndim != 2 or matrix.size == 0:
        raise InputError("expected a table with at least one row, and rows of equal length")
    return Table([[cell_text(cell) for cell in row] for row in matrix.tolist()], header)


def _with_index(frame: Any) -> Table:
    """A named index becomes the first column, without a name, like R's row names."""
    table = as_table(frame.reset_index())
    return replace(table, header=["", *table.names[1:]])
