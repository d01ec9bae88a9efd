"""Pyomo's interfaces to HiGHS and SCIP, made to hear a clock while they pass a model and solve."""

from concurrent.futures import ThreadPoolExecutor, wait
from typing import Any

from pyomo.contrib.solver.solvers.highs import Highs
from pyomo.contrib.solver.solvers.scip.base import _PyomoToScipVisitor, scip
from pyomo.contrib.solver.solvers.scip.scip_direct import ScipDirect
from pyomo.core.expr import SumExpression

from bilevel_exact.clock import Clock
from bilevel_exact.errors import SolverError

_POLL_SECONDS = 0.05
_BATCH = 16  # rows between looks at the clock; each can have a term for every subject


def _check(clock: Clock) -> None:
    if clock.stopped:
        raise SolverError("stopped while passing the model")


class ClockedHighs(Highs):
    clock = Clock()

    def add_constraints(self, cons: list[Any]) -> None:
        for start in range(0, len(cons), _BATCH):
            _check(self.clock)
            super().add_constraints(cons[start : start + _BATCH])


class ClockedScip(ScipDirect):
    clock = Clock()

    def _create_solver_model(self, model: Any, config: Any) -> Any:
        self._expr_visitor = _QuickSums(self)
        created, *rest = super()._create_solver_model(model, config)
        return _WatchedScip(created, self.clock), *rest

    def _add_constraint(self, con: Any) -> None:
        _check(self.clock)
        super()._add_constraint(con)


class _QuickSums(_PyomoToScipVisitor):
    """Pyomo's own copies a sum for each term that it adds: seconds for one long row."""

    def exitNode(self, node: Any, data: Any) -> Any:
        if isinstance(node, SumExpression):
            return scip.quicksum(data)
        return super().exitNode(node, data)


class _WatchedScip:
    """A SCIP model that solves on another thread, while this one hears signals and the clock.

    SCIP's plain `optimize` holds the GIL. No signal handler could run, nor could the thread with
    which Pyomo empties SCIP's output, so a full pipe would block the solve for ever.
    """

    def __init__(self, model: Any, clock: Clock) -> None:
        self._model, self._clock = model, clock

    def __getattr__(self, name: str) -> Any:
        return getattr(self._model, name)

    def optimize(self) -> None:
        self._model.setParam("limits/time", min(self._clock.remaining, 1e9))  # after translating
        with ThreadPoolExecutor(1) as pool:
            solving = pool.submit(self._model.optimizeNogil)
            try:
                while not (wait([solving], _POLL_SECONDS).done or self._clock.interrupted):
                    pass
            finally:  # also on a KeyboardInterrupt, where no clock catches signals
                while not solving.done():
                    if self._model.getStageName() in ("PRESOLVING", "SOLVING"):
                        self._model.interruptSolve()
                    wait([solving], _POLL_SECONDS)
            solving.result()
