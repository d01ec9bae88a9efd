"""The solvers beside the user's own solves, signals, and their own errors."""

import os
import re
import signal
import threading

import highspy
import numpy as np
import pyomo.environ as pyo
import pytest

from bilevel_exact.clock import Clock
from bilevel_exact.formulations import solver as solvers
from bilevel_exact.formulations.solver import Solver, linear


def market_split(rows):
    """With six rows no solver ends within hours."""
    weights = np.random.default_rng(0).integers(100, size=(rows, 10 * rows))
    model = pyo.ConcreteModel()
    model.b = pyo.Var(range(10 * rows), domain=pyo.Binary)
    model.split = pyo.Constraint(
        range(rows), rule=lambda m, j: linear(weights[j], m.b) == int(weights[j].sum() // 2)
    )
    model.objective = pyo.Objective(expr=model.b[0])
    return model


def test_highs_works_before_and_after_the_users_own_solves():
    for threads in (2, 3):
        own = highspy.Highs()
        own.silent()
        own.setOptionValue("threads", threads)
        own.maximize(own.addIntegral(0, 2.5))
        assert own.getModelStatus().name == "kOptimal"
        assert Solver().solve(market_split(1), Clock()).status == "solved"


@pytest.mark.parametrize("name", ["highs", "scip"])
@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM])
def test_a_signal_ends_a_solve(name, number):
    """The timer is a Python thread, so it too needs the solver to let go of the GIL."""
    clock, solver, model = Clock(30), Solver(name), market_split(6)
    with clock.catching_signals():
        threading.Timer(0.3, os.kill, (os.getpid(), number)).start()
        assert solver.solve(model, clock).status == "stopped"
    assert clock.interrupted
    assert clock.remaining > 0


def test_a_long_log_does_not_block_scip(monkeypatch):
    """A line for each node, far more than a pipe holds."""
    chatty = {"display/verblevel": 5, "display/freq": 1, "limits/nodes": 1000}
    monkeypatch.setattr(solvers, "_SCIP_OPTIONS", chatty)
    assert "iterationLimit" in Solver("scip").solve(market_split(6), Clock()).message


@pytest.mark.parametrize(("name", "words"), [("highs", "ERROR: .*"), ("scip", "ERROR: .*infinite")])
def test_a_solvers_own_error_line_is_shown(name, words):
    model = market_split(1)
    model.huge = pyo.Constraint(expr=1e25 * model.b[0] + model.b[1] <= 1)
    outcome = Solver(name).solve(model, Clock())
    assert outcome.status == "error"
    assert re.search(words, outcome.message)
