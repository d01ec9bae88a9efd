"""One step of the sweep: minimise G subject to I < ε and G < cutoff.

The design is d = U'(2k + parity), for integers k and a reduced basis U of the lattice of designs.
Around the optimum of the step's relaxation, the variance at w is at least v + g·d + |Fd|², where
both g·d and Fd are affine. It can be below c only if those two terms are below a slack r, which is
v(1 - v/c) for equal variances and else c - v. The same holds for I. So, for I and for some w:

    minimise    G
    subject to  y = Fd / √r                          linear in k; c is ε or the cutoff
                s_j ≥ 2a y_j - a²                    tangents of y_j², at ten points a
                g·d / r + Σ_j s_j ≤ 1
                v + g·d + r Σ_j s_j ≤ G (or I)
                f(d') + ∇f(d')·(d - d') ≤ G (or I)   the true variance's tangent, for each design
                                                     d' that has been rejected
                |d_t| ≤ count_t, and the constraints on arm sizes and strata
                bounds on each k, from an ellipsoid that holds the step.

With equal arms and variances, v is the floor w'w, g is 0 and Fd is Ew.

The variables G and I are not in true units: G = 0 stands for the floor and G = 1 for the cutoff,
and likewise for I. A constraint given to `solve` may therefore not use them. Every design of the
step is feasible here, so "infeasible" proves the step. A solution is evaluated with equation (4),
and then improves the front or is cut off.

The mip engine gives one model up to six neighbouring steps, with a binary for each that says whose
limits hold. It minimises the sum of the scaled bounds, which guides the branching better than G.
"""

from typing import Any

from pyomo.contrib.solver.common.factory import SolverFactory

import bilevel_exact as bx

instance = bx.generate(14, continuous=2, binary=0, seed=1)
front = bx.solve(instance, engine="mip", threads=1)
print(front)

# One step, as a Pyomo model to inspect, change or write to a file.
model = bx.subproblem(instance, I_below=front.front[0].I * 1.01)
SolverFactory("highs").solve(model)
print(bx.evaluate(instance, [round(arm.value) for arm in model.x.values()]))


def siblings_together(model: Any) -> Any:
    return [model.x[0] == model.x[1], model.x[1] == model.x[2]]


print(bx.solve(instance, constraint=siblings_together, threads=1))
