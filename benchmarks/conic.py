"""The peer for exact solves: SCIP on the usual mixed-integer conic model of the I-optimum.

With M = KK', tr(A⁻¹M) is the least Σ μ_i for which Σ h_i y_i' = K and |y_i|² ≤ μ_i w_i, where
w_i is 1 for the subjects in that arm. I is a quarter of the sum over both arms.
"""

import time
from typing import NamedTuple

import numpy as np
from pyscipopt import Model, quicksum

import bilevel_exact as bx


class ConicRun(NamedTuple):
    seconds: float
    finished: bool
    I: float  # recomputed from the rounded design


def solve_conic(instance: bx.Instance, time_limit: float) -> ConicRun:
    H, root = instance.model_matrix, np.linalg.cholesky(instance.terms.moments.astype(float))
    n, p = H.shape
    model = Model()
    model.hideOutput()
    model.setParam("limits/time", time_limit)
    member = [model.addVar(vtype="B") for _ in range(n)]
    model.addCons(quicksum(member) == n // 2)
    if n % 2 == 0:
        model.addCons(member[0] == 1)  # the arms are interchangeable
    costs = []
    for sign in (-1, 1):
        y = [[model.addVar(lb=None) for _ in range(p)] for _ in range(n)]
        for j, k in np.ndindex(p, p):
            model.addCons(quicksum(H[i, j] * y[i][k] for i in range(n)) == root[j, k])
        for i in range(n):
            weight, cost = model.addVar(ub=1), model.addVar()
            model.addCons(2 * weight - 1 == sign * (2 * member[i] - 1))
            model.addCons(quicksum(entry * entry for entry in y[i]) <= cost * weight)
            costs.append(cost)
    model.setObjective(quicksum(costs) / 4)
    start = time.perf_counter()
    model.optimize()
    seconds, average = time.perf_counter() - start, np.inf
    if model.getNSols():
        average = bx.evaluate(instance, [2 * round(model.getVal(w)) - 1 for w in member]).I
    return ConicRun(seconds, model.getStatus() == "optimal", average)
