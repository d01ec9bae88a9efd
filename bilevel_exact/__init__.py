"""Proven G–I Pareto fronts for two-armed trial designs.

The names in `__all__` are the public interface; every submodule is private. They are imported
on first use, so that the command starts quickly.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from bilevel_exact.analysis.allocation import allocate
    from bilevel_exact.analysis.comparison import compare
    from bilevel_exact.analysis.verification import verify
    from bilevel_exact.api import baseline, evaluate, solve, subproblem
    from bilevel_exact.errors import BilevelError, FalseClaimError, InputError
    from bilevel_exact.files.instances import generate, read_instance
    from bilevel_exact.files.results import read_result
    from bilevel_exact.fronts.points import Point
    from bilevel_exact.fronts.result import Result
    from bilevel_exact.problem.instance import Instance

__all__ = [
    "BilevelError",
    "FalseClaimError",
    "InputError",
    "Instance",
    "Point",
    "Result",
    "allocate",
    "baseline",
    "compare",
    "evaluate",
    "generate",
    "read_instance",
    "read_result",
    "solve",
    "subproblem",
    "verify",
]

# Light modules first: a name comes from the first that defines it.
_MODULES = (
    "errors",
    "files.instances",
    "files.results",
    "api",
    "analysis.comparison",
    "analysis.allocation",
    "analysis.verification",
)


def __getattr__(name: str) -> Any:
    if name == "__version__":
        return import_module("importlib.metadata").version("bilevel-exact")
    for module in _MODULES if name in __all__ else ():
        if value := getattr(import_module(f"{__name__}.{module}"), name, None):
            globals()[name] = value
            return value
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return __all__
