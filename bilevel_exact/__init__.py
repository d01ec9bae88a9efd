"""Proven G–I Pareto fronts for two-armed trial designs.

The names in `__all__` are the public interface; every submodule is private. They are imported
on first use, so that the command starts quickly.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from bilevel_exact.api import baseline, evaluate, solve, subproblem
    from bilevel_exact.errors import BilevelError, FalseClaimError, InputError
    from bilevel_exact.fronts.points import Point
    from bilevel_exact.fronts.result import Result
    from bilevel_exact.problem.instance import Instance
    from bilevel_exact.runs.instances import generate, read_instance
    from bilevel_exact.runs.results import read_result
    from bilevel_exact.runs.verification import verify
    from bilevel_exact.scoring.comparison import compare
    from bilevel_exact.trial.allocation import allocate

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
    "runs.instances",
    "runs.results",
    "api",
    "scoring.comparison",
    "trial.allocation",
    "runs.verification",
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
