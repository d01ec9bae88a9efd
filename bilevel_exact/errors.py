"""The errors that users are meant to see, each with its exit status."""

from collections.abc import Sequence
from numbers import Integral
from typing import Any


class BilevelError(Exception):
    """A failure whose message names the cause, so that no traceback is needed."""

    exit_status = 1


class InputError(BilevelError, ValueError):
    """Bad input, or a problem with no feasible design."""

    exit_status = 2


class SolverError(BilevelError):
    """A MIP solver failed."""


class FalseClaimError(BilevelError):
    """A design contradicts what a result claims to have proven."""


class SaveError(InputError):
    """A run's folder could not be written. `result` is what was to be saved."""

    result: Any = None


def choice(what: str, value: str, options: Sequence[str]) -> str:
    """The option that `value` names, in any letter case."""
    for option in options:
        if option.casefold() == str(value).casefold():
            return option
    raise InputError(f"unknown {what} {value!r}: choose from {', '.join(options)}")


def checked_seed(seed: int | None) -> int:
    if seed is not None and not (isinstance(seed, Integral) and seed >= 0):
        raise InputError(f"the seed must be a whole number, zero or more, not {seed!r}")
    return int(seed or 0)
