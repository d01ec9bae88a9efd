"""How values and proofs are put in words, in the terminal, in plots and on pages."""

from decimal import ROUND_CEILING, ROUND_FLOOR, Context
from typing import Protocol

from bilevel_exact import tolerances


class Bracket(Protocol):
    @property
    def G(self) -> float: ...

    @property
    def G_upper(self) -> float: ...


def bracketed(point: Bracket) -> bool:
    """Whether G is known only to lie between `G` and `G_upper`."""
    return point.G_upper > point.G * (1 + tolerances.SAME_VALUE)


def G_text(point: Bracket, digits: int = 7) -> str:
    """G to so many significant digits, or its bracket, rounded outwards: "0.128 to 0.594"."""
    if not bracketed(point):
        return value_text(point.G, digits)
    low, high = _rounded(point.G, digits, ROUND_FLOOR), _rounded(point.G_upper, digits)
    return f"{value_text(low, digits)} to {value_text(high, digits)}"


def value_text(value: float, digits: int = 7) -> str:
    """With its trailing zeros, so that a column of them lines up."""
    return f"{value:#.{digits}g}".removesuffix(".")


def _rounded(value: float, digits: int, rounding: str = ROUND_CEILING) -> float:
    return float(Context(prec=digits, rounding=rounding).create_decimal(repr(float(value))))
