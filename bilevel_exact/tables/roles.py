"""Which columns of a table are ids, arms and covariates."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

from bilevel_exact.errors import InputError
from bilevel_exact.tables.table import Table, is_missing, key, quoted

_WHO = "subject|subj|usubj|patient|pat|pt|participant|record|case|person|sample|study|unit|row|obs"
_ID = re.compile(
    rf"id|pid|sid|uid|mrn|identifier|(first|last|full|sur)?name"
    rf"|({_WHO})(id|no|nr|num|number|code|name|identifier)|id({_WHO})"
    rf"|subject|subj|patient|participant|record|person|obs"
)
_ROW_NAMES = re.compile(r"|x|n|no|nr|number|index|row|rownames?|case|unit|unnamed0")
_ARM = re.compile(
    r"originalarm|(study|trial|assigned|randomi[sz]ed|actual|planned)?"
    r"(arm|treatment|treat|treated|trt|rx|tx|group|grp|allocation|assignment|intervention)"
    r"(arm|group|grp|code|id|label|name|assigned|assignment|allocation|cd|0?1[pa]n?|[pa]n?)?"
)


@dataclass(frozen=True)
class ColumnOptions:
    covariates: list[str] | None = None
    id: str | None = None
    arm: str | None = None
    categorical: list[str] = field(default_factory=list)
    ranges: Mapping[str, tuple[float, float]] = field(default_factory=dict)
    coded: bool = False
    drop_missing: bool = False
    pin: str | Sequence[int] | Mapping[int, int] | None = None
    strata: list[str] = field(default_factory=list)


@dataclass
class Roles:
    """Column numbers. `words` has an entry for each column that is not a covariate."""

    covariates: list[int]
    id: int | None
    arm: int | None
    pin: int | None
    strata: list[int]
    words: dict[int, str]


def _letters(name: str) -> str:
    return re.sub(r"[\W_]", "", name.casefold().replace("#", "no"))


def names_an_arm(name: str) -> bool:
    return bool(_ARM.fullmatch(_letters(name)))


def names_an_id(name: str) -> bool:
    return bool(_ID.fullmatch(_letters(name)))


def counts_rows(cells: list[str]) -> bool:
    """Whether the cells are 1 to n or 0 to n - 1, in any order."""
    if not all(cell.isascii() and cell.isdigit() and len(cell) < 10 for cell in cells):
        return False
    numbers = sorted(map(int, cells))
    return (
        len(cells) > 2
        and numbers[0] <= 1
        and numbers == list(range(numbers[0], numbers[0] + len(cells)))
    )


def holds_row_names(table: Table, j: int) -> bool:
    """R and pandas write them first, under an empty name; others number the rows."""
    cells = table.column(j)
    if table.header is None:
        unique_text = len(set(cells)) == len(cells) and all(cell[:1].isalpha() for cell in cells)
        return table.lines is not None and (counts_rows(cells) or unique_text)
    name = _letters(table.header[j])
    if j == 0 and name in ("", "unnamed0", "rownames", "1"):
        return len(set(cells)) == len(cells)
    return bool(_ROW_NAMES.fullmatch(name)) and counts_rows(cells) and (j == 0 or len(name) > 1)


def find_column(table: Table, name: str, flag: str) -> int:
    names = table.names
    for same in (lambda text: text, key):
        if same(name) in (known := [same(text) for text in names]):
            return known.index(same(name))
    shown = ", ".join(map(quoted, names[:30]))
    raise InputError(f"{flag}: there is no column {quoted(name)}. The columns are {shown}")


def assign_roles(table: Table, options: ColumnOptions) -> Roles:
    names = table.names
    for j, name in enumerate(names):
        if key(name) in map(key, names[:j]):
            raise InputError(f"two columns are called {quoted(name)}: rename one")

    def named(name: object, flag: str) -> int | None:
        return find_column(table, name, flag) if isinstance(name, str) else None

    chosen = [find_column(table, name, "--covariates") for name in options.covariates or []]
    strata = [find_column(table, name, "--strata") for name in options.strata]
    id_column, arm = named(options.id, "--id"), named(options.arm, "--arm")
    pin = named(options.pin, "--pin")
    for j in chosen:
        if j in (id_column, arm, pin) or chosen.count(j) > 1:
            raise InputError(f"column {quoted(names[j])} is named twice: give it one role")
    described = [find_column(table, name, "--categorical") for name in options.categorical]
    described += [find_column(table, name, "--range") for name in options.ranges]
    others = [j for j in range(len(names)) if j not in (id_column, arm, *chosen, *described)]
    ids = [j for j in others if names_an_id(names[j]) and j != pin]
    ids += [j for j in others if holds_row_names(table, j) and j not in (*ids, pin)]
    arms = [j for j in others if names_an_arm(names[j])]
    arms.sort(key=lambda j: key(names[j]) != "arm")
    id_like = [j for j in others if re.search(r"(?i:[\W_]id)$|[a-z]I[Dd]$|^(?i:id[\W_])", names[j])]
    ids += [j for j in id_like if j not in ids and len(set(table.column(j))) > len(table.rows) / 2]
    id_column = ids[0] if id_column is None and ids else id_column
    if arm is None:
        arm = next((j for j in arms if _label_count(table, j) <= 2), None)

    words = dict.fromkeys([*id_like, *ids], "not used: it looks like an id (see --covariates)")
    words |= dict.fromkeys(arms, "not used: it looks like an arm (see --covariates)")
    if pin is not None:
        words[pin] = "pinned arms"
    if arm is not None:
        words[arm] = "the trial's own arm" + (", and pinned arms" if arm == pin else "")
    if id_column is not None:
        words[id_column] = "id"
    if options.covariates is None:
        chosen = [j for j in range(len(names)) if j not in words]
        if table.header is None and ids and arm is None:
            _refuse_hidden_arm(table, chosen)
    words |= {j: "not used" for j in range(len(names)) if j not in words and j not in chosen}
    if not chosen:
        raise InputError("the table has no covariate: name at least one with --covariates")
    return Roles(chosen, id_column, arm, pin, strata, words)


def _label_count(table: Table, j: int) -> int:
    return len({key(cell) for cell in table.column(j) if not is_missing(cell)})


def _refuse_hidden_arm(table: Table, columns: list[int]) -> None:
    """A trial's table has an id and often an arm, and without a header nothing says which."""
    if set(table.column(columns[0]) if columns else []) == {"1"}:
        return  # a model matrix
    suspects = [table.names[j] for j in columns if _label_count(table, j) == 2]
    if suspects:
        raise InputError(
            f"the table has no header, so the two-valued column {' or '.join(suspects)} could be "
            "the trial's arm or a covariate. Add a header, or use --arm or --covariates "
            "with the names z1, z2, ..."
        )
