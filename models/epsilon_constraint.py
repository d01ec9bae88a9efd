"""One step of the sweep: minimise G subject to I < ε and G < cutoff.

The design is d = U'(2k + parity), for integers k and a reduced basis U of the lattice of designs.
A variance with floor v₀ = w'w can be below c only if |Ew|² ≤ v₀(1 - v₀/c), and Ew is linear in d.
The same holds for I, with tr(EME) in place of |Ew|². So, for I and for some subjects w:

    minimise    G
    subject to  y = Ew / √(v₀(1 - v₀/c))                   linear in k; c is ε or the cutoff
                s_j ≥ 2a y_j - a²                          tangents of y_j², at ten points a
                Σ_j s_j ≤ 1
                v₀ + v₀(1 - v₀/c) Σ_j s_j ≤ G (or I)
                f(d') + ∇f(d')·(d - d') ≤ G (or I)         the true variance's tangent, for each
                                                           design d' that has been rejected
                |d_t| ≤ count_t, and the constraints on arm sizes and strata.

The variables G and I hold the criteria's excesses over their floors, scaled to about 1. Every
design of the step is feasible here, so "infeasible" proves the step. A solution is evaluated
with equation (4), and then improves the front or is cut off.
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
