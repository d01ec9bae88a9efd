"""The peer for heuristic search: pymoo's NSGA-II, with balanced operators and a fast evaluator."""

import itertools
from typing import Any

import numpy as np
from pymoo.algorithms.moo.nsga2 import NSGA2
from pymoo.core.crossover import Crossover
from pymoo.core.duplicate import DuplicateElimination
from pymoo.core.mutation import Mutation
from pymoo.core.problem import Problem
from pymoo.optimize import minimize
from pymoo.termination.max_time import TimeBasedTermination

import bilevel_exact as bx
from bilevel_exact.arrays import Floats

_POPULATION = 100
_BLOCK = 2**19  # variances at a time


class Designs(Problem):
    """A whole generation at once, for a linear model of binary covariates.

    G is found as in the product: the vertices split in two halves, and a matrix product joins them.
    """

    def __init__(self, instance: bx.Instance) -> None:
        super().__init__(n_var=instance.n, n_obj=2)
        H, p = instance.model_matrix, instance.p
        self.products, self.whole = (H[:, :, None] * H[:, None]).reshape(len(H), -1), H.T @ H
        first = np.array(list(itertools.product([1], *[(-1, 1)] * (p // 2 - 1))), dtype=float)
        self.halves = first, np.array(list(itertools.product((-1.0, 1.0), repeat=p - p // 2)))

    def _evaluate(self, members: Any, out: dict[str, Any], *_: Any, **__: Any) -> None:
        (a, b), p, cut = self.halves, len(self.whole), len(self.whole) // 2
        arm = (members @ self.products).reshape(-1, p, p)
        ridge = 1e-9 * np.eye(p)  # a singular design gets huge values
        sigmas = (np.linalg.inv(arm + ridge) + np.linalg.inv(self.whole - arm + ridge)) / 4
        worst = []
        for s in np.array_split(sigmas, min(len(arm), 1 + len(arm) * len(a) * len(b) // _BLOCK)):
            own = ((a @ s[:, :cut, :cut]) * a).sum(axis=2)
            table = 2 * a @ s[:, :cut, cut:] @ b.T
            table += ((b @ s[:, cut:, cut:]) * b).sum(axis=2)[:, None]
            worst.append((table.max(axis=2) + own).max(axis=1))
        out["F"] = np.column_stack([np.trace(sigmas, axis1=1, axis2=2), np.concatenate(worst)])


def _balanced(preference: Floats) -> Any:
    return preference > np.median(preference, axis=-1, keepdims=True)


class KeepShared(Crossover):
    """Children keep what their parents agree on, once their arms are aligned."""

    def __init__(self, rng: np.random.Generator) -> None:
        super().__init__(2, 2, prob=0.5)
        self.rng = rng

    def _do(self, problem: Any, parents: Any, *_: Any, **__: Any) -> Any:
        first, second = parents
        second = second ^ ((first == second).mean(axis=1, keepdims=True) < 0.5)
        return _balanced(1.0 * first + second + self.rng.random(parents.shape))


class Swap(Mutation):
    def __init__(self, rng: np.random.Generator) -> None:
        super().__init__()
        self.rng = rng

    def _do(self, problem: Any, members: Any, *_: Any, **__: Any) -> Any:
        order, rows = np.argsort(members + self.rng.random(members.shape)), np.arange(len(members))
        swapped = members.copy()
        swapped[rows, order[:, 0]], swapped[rows, order[:, -1]] = True, False
        return swapped


class Repeats(DuplicateElimination):
    """By hashing: the default, by distances, would take much of a generation's time."""

    def _do(self, population: Any, other: Any, repeated: Any) -> Any:
        seen = set() if other is None else {member.X.tobytes() for member in other}
        for k, member in enumerate(population):
            repeated[k] = member.X.tobytes() in seen
            seen.add(member.X.tobytes())
        return repeated


def run_nsga(instance: bx.Instance, seconds: float, seed: int) -> tuple[list[bx.Point], int]:
    """Its final non-dominated designs, evaluated by the product, and its number of evaluations."""
    rng = np.random.default_rng(seed)
    algorithm = NSGA2(
        pop_size=_POPULATION,
        sampling=_balanced(rng.random((_POPULATION, instance.n))),
        crossover=KeepShared(rng),
        mutation=Swap(rng),
        eliminate_duplicates=Repeats(),
    )
    found = minimize(Designs(instance), algorithm, TimeBasedTermination(seconds), seed=seed)
    points = [bx.evaluate(instance, 2 * members - 1) for members in np.atleast_2d(found.X)]
    np.testing.assert_allclose([(p.I, p.G) for p in points], np.atleast_2d(found.F), rtol=1e-6)
    return points, found.algorithm.evaluator.n_eval
