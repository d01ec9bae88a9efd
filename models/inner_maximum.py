"""The inner problem of a linear model: the subject whose variance is largest.

The variance h(z)'Σh(z) is convex in z, so it is largest at a vertex. With a binary b_k for each
term, 1 where its covariate is at the upper end or at that level, h = h₀ + S'b, and

    maximise    h₀'Σh₀ + Σ_k (2 S Σ h₀ + diag Q)_k b_k + 2 Σ_{k<l} Q_kl b_k b_l,    Q = S Σ S'
    subject to  at most one b_k is 1 among the levels of each covariate.

SCIP takes this MIQP as it is. For HiGHS each product becomes a variable y_kl ≥ 0, with

    y_kl ≤ b_k,    y_kl ≤ b_l,    y_kl ≥ b_k + b_l - 1,

which is exact for binary b.
"""

import numpy as np

import bilevel_exact as bx
from bilevel_exact.clock import Clock
from bilevel_exact.formulations.inner import worst_case_by_solver
from bilevel_exact.formulations.solver import Solver

instance = bx.read_instance("table1:n100-p10-h1")
x = np.resize([1, -1], instance.n)
H = instance.model_matrix
R, D = H.T @ H, (H.T * x) @ H
sigma = np.linalg.inv(R - D @ np.linalg.solve(R, D))

print(f"enumeration: G = {bx.evaluate(instance, x).G:.10f}")
for name in ("highs", "scip"):
    try:
        if worst := worst_case_by_solver(instance.region, sigma, Solver(name), Clock()):
            print(f"{name}: G = {worst.value:.10f}")
    except bx.InputError as error:
        print(error)
