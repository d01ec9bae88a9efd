"""The points of a front that have names: its two ends, and the compromise between them."""

from collections.abc import Sequence

from bilevel_exact.errors import InputError
from bilevel_exact.fronts.points import Point, upper_values

_WORDS = {"i": "least I", "compromise": "compromise", "g": "least G"}


def choose_point(front: Sequence[Point], point: str | int) -> int:
    """The index of a point, by what is proven of G.

    The compromise has the least worst ratio to the two best values.
    """
    if not front:
        raise InputError("that result has no design")
    values, name = upper_values(front), str(point).strip().casefold()
    if name in ("i", "g"):
        return int(values[:, "ig".index(name)].argmin())
    if name == "compromise":
        return int((values / values.min(axis=0)).max(axis=1).argmin())
    if not (name.isdecimal() and 1 <= int(name) <= len(values)):
        raise InputError(
            f"there is no point {point!r}: choose G, I, compromise, or 1 to {len(values)}"
        )
    return int(name) - 1


def marks(front: Sequence[Point]) -> dict[int, str]:
    """The names of the points that have any, by index. A front of one point needs none."""
    names: dict[int, list[str]] = {}
    for name, words in _WORDS.items() if len(front) > 1 else ():
        names.setdefault(choose_point(front, name), []).append(words)
    return {index: ", ".join(words) for index, words in names.items()}
