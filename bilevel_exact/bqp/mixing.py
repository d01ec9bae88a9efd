"""The mixing method (Wang, Chang and Kolter, 2017) for the semidefinite relaxation of min x'Qx.

The relaxation replaces each variable in {-1, 1} by a unit vector, and the method improves those
vectors one at a time. Let Q⁰ be Q with a zero diagonal. At the optimum, the lengths μ of the
vectors' gradients solve the dual: they have the least sum for which Q⁰ + diag(μ) is positive
semidefinite. Then x'Qx ≥ tr(Q) - sum(μ) at every x.

The method is only run roughly, so its *duals* μ are guesses. No proof rests on this file.
"""

from typing import Any

import numpy as np

from bilevel_exact.arrays import Floats
from bilevel_exact.compiled import kernel, part
from bilevel_exact.simd import load, store, total, zeros

# How far past its best direction a vector is turned, as in successive over-relaxation.
MOMENTUM = 0.5


@part
def combination(weights: Floats, row: int, matrix: Floats, column: int, count: int) -> Any:
    """Return the sum over t < count of weights[row, t] * matrix[t, column : column + WIDTH].

    It is taken as four partial sums, which the processor can work on side by side.
    """
    a = b = c = d = zeros(matrix)
    for block in range(count // 4):
        t = 4 * block
        a += weights[row, t] * load(matrix, t, column)
        b += weights[row, t + 1] * load(matrix, t + 1, column)
        c += weights[row, t + 2] * load(matrix, t + 2, column)
        d += weights[row, t + 3] * load(matrix, t + 3, column)
    for t in range(count - count % 4, count):
        a += weights[row, t] * load(matrix, t, column)
    return (a + b) + (c + d)


@kernel
def mixing_sweep(form: Floats, vectors: Floats, duals: Floats, size: int) -> float:
    """Turn each of the first `size` vectors against its gradient, and a little further.

    `form` is Q⁰. The gradients' lengths are written to `duals`, and their sum is returned.
    """
    dual_sum = 0.0
    for i in range(size):
        gradient = combination(form, i, vectors, 0, size)
        old = load(vectors, i, 0)
        dual = duals[i] = np.sqrt(total(gradient * gradient))
        new = (-1 - MOMENTUM) * gradient - MOMENTUM * dual * old
        if dual > 1e-100:  # a vanishing gradient has no direction
            store(vectors, i, 0, 1 / np.sqrt(total(new * new)) * new)
        dual_sum += dual
    return dual_sum
