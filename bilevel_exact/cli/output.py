"""What commands print. Results go to standard output; progress and notes to standard error."""

import sys
import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager, redirect_stdout
from pathlib import Path
from typing import Any

import typer
from rich.cells import cell_len
from rich.console import Console
from rich.text import Text

from bilevel_exact.errors import InputError, SaveError
from bilevel_exact.fronts.points import Point
from bilevel_exact.fronts.result import Result
from bilevel_exact.problem.instance import Instance
from bilevel_exact.runs.results import as_json, result_record
from bilevel_exact.tables.writing import (
    Rows,
    as_csv,
    printable,
    refuse_existing,
    rounded_down,
    shown,
    write_file,
)

_EXIT_STATUS = {"interrupted": 130, "solver_error": 1}
_WORST_CASE_COLUMNS = 6


def note(text: str) -> None:
    print(printable(text), file=sys.stderr)


def show_json(record: dict[str, Any]) -> None:
    print(as_json(record), end="")


def show_csv(rows: Rows) -> None:
    if sys.stdout.isatty():
        rows = [[printable(cell) for cell in row] for row in rows]
    print(as_csv(rows), end="")


def show_table(rows: Rows, left: int = 1) -> None:
    """Aligned and never cut, whatever the terminal's width. The first `left` columns are words."""
    cells = [[shown(cell) for cell in row] for row in rows]
    widths = [max(map(cell_len, column)) for column in zip(*cells, strict=True)]
    cells.insert(1, ["-" * width for width in widths])
    for row in cells:
        gaps = [" " * (width - cell_len(cell)) for cell, width in zip(row, widths, strict=True)]
        padded = (
            cell + gap if j < left else gap + cell
            for j, (cell, gap) in enumerate(zip(row, gaps, strict=True))
        )
        print("  ".join(padded).rstrip())


def show_columns(instance: Instance) -> None:
    note(instance.describe())
    subjects = instance.subjects
    width = min(24, max(map(len, subjects.header)))
    for name, role in zip(subjects.header, subjects.roles, strict=True):
        note(f"  {name:<{width}}  {role}")
    for text in subjects.notes:
        note(f"Note: {text}")


def point_rows(title: str, names: Sequence[Any], points: Sequence[Point]) -> list[list[Any]]:
    """With enough decimals to tell neighbours apart, and the worst-case subject if that fits."""
    decimals = 7
    while decimals < 13 and any(
        len({f"{v:.{decimals}f}" for v in values}) < len(set(values))
        for values in ([p.I for p in points], [p.G for p in points])
    ):
        decimals += 1
    covariates = list(points[0].worst_case)
    narrow = len(covariates) <= _WORST_CASE_COLUMNS
    rows: list[list[Any]] = [
        [title, "I", "G", *((f"worst {name}" for name in covariates) if narrow else ["worst case"])]
    ]
    for name, point in zip(names, points, strict=True):
        worst = [shown(value) for value in point.worst_case.values()]
        rows.append(
            [
                name,
                f"{point.I:.{decimals}f}",
                f"{point.G:.{decimals}f}",
                *(worst if narrow else [" ".join(worst)]),
            ]
        )
    return rows


def finish(work: Callable[[], Result], json: bool, out: Path | None) -> None:
    """Run a solve or a baseline, show its result even if saving failed, and set the exit status."""
    try:
        with redirect_stdout(sys.stderr):  # libraries' chatter must not spoil the JSON
            result = work()
    except SaveError as error:
        if error.result:
            _show_result(error.result, json)
        raise
    _show_result(result, json)
    if out:
        note(f"Saved in {out}")
    raise typer.Exit(_EXIT_STATUS.get(result.status, 0))


def _show_result(result: Result, json: bool) -> None:
    for text in result.notes:
        note(f"Note: {text}")
    if json:
        show_json(result_record(result))
        return
    if result.front:
        rows = point_rows("point", range(1, len(result.front) + 1), result.front)
        for row, proven in zip(
            rows, ["proven", *(point.proven for point in result.front)], strict=True
        ):
            row.insert(3, proven)
        show_table(rows, left=0)
    print(f"\n{result.summary()}")
    print("lower bounds:", ", ".join(f"{c} >= {rounded_down(result.lower_bound[c])}" for c in "IG"))


@contextmanager
def progress() -> Iterator[Callable[[Callable[[], Result]], None]]:
    """A watcher for a solve: a live line on a terminal, and otherwise a line every few seconds."""
    console = Console(file=sys.stderr)
    period = 0.25 if console.is_terminal else 5.0
    due = time.monotonic() + period / 5

    def watch(result_so_far: Callable[[], Result]) -> None:
        nonlocal due
        if time.monotonic() < due:
            return
        result = result_so_far()
        gap = "unknown" if result.gap is None else f"{result.gap:.2e}"
        counts = f"{len(result.front)} points, {len(result.open_steps)} steps open"
        line = f"{result.seconds:.0f} s: {counts}, gap {gap}"
        if console.is_terminal:
            status.update(Text(f"{line}. Ctrl-C keeps the best so far."))
        else:
            note(line)
        due = time.monotonic() + period

    with console.status("Solving") as status:
        yield watch


def target_file(out: Path, suffix: str, default_name: str) -> Path:
    """`--out` names a file if it has the right suffix, and otherwise a folder."""
    if out.suffix.casefold() == suffix and not out.is_dir():
        return out
    if out.is_file() or out.suffix.casefold() in (
        ".csv",
        ".tsv",
        ".txt",
        ".xlsx",
        ".html",
        ".pdf",
        ".json",
    ):
        raise InputError(f"--out must be a folder or a {suffix} file, not {out}")
    return out / default_name


def write_all(files: Mapping[Path, str | bytes], overwrite: bool) -> None:
    refuse_existing(files, overwrite)
    for path, content in files.items():
        write_file(path, content)
        note(f"Wrote {path}")
