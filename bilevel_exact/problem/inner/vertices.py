"""The vertices of highest variance of a linear model, found without listing them all.

A vertex makes one *choice* for each covariate: an end of its range, or a level. Each choice adds a
vector to h(z). So the variance h(z)'Σh(z) is a constant, plus a *gain* for each choice that is
made, plus a gain for each pair of them. Two kinds of branch and bound maximise that sum:

1. Covariates with many levels are fixed one at a time. A partial vertex is bounded by assuming that
   each later choice, and each pair of them, gains the most that it could.
2. Once only covariates with few choices are left, their choices become the variables of a binary
   quadratic program, for the semidefinite search in `bqp/`. Its bound is far stronger, but is weak
   for a covariate with many levels.
"""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from bilevel_exact import tolerances
from bilevel_exact.arrays import Floats, Ints
from bilevel_exact.bqp import kernel, tree
from bilevel_exact.problem.inner.vertex_kernel import VertexWorkspace, highest_vertices
from bilevel_exact.problem.terms import Terms


@dataclass(frozen=True)
class VertexParameters:
    """These affect only the speed. Work is counted in arithmetic operations, as in `bqp/`.

    Attributes:
        few_choices: A covariate with at most this many choices may go into a binary program.
        penalty: A program's penalty on making no choice for a covariate, or two, relative to the
            largest gains that doing so could bring. It is zero at every vertex.
        program_work: The work of setting up one binary program.
        gain_work: The work for one gain of one partial vertex.
        fixing_exponent: Fixing every covariate in turn meets about this power of the number of
            vertices.
        batch: The number of partial vertices that are made at once.
        slice_work: The work in a binary program between two chances to stop.
        root_sweeps: The number of sweeps for the semidefinite bound of a search that is cut short.
    """

    few_choices: int = 4
    penalty: float = 0.5
    program_work: int = 500_000
    gain_work: int = 8
    fixing_exponent: float = 0.6
    batch: int = 2048
    slice_work: int = 20_000_000
    root_sweeps: int = 200


PARAMETERS = VertexParameters()


class Vertices:
    """The choices of a linear model's covariates, numbered one covariate after another.

    Attributes:
        order: The covariates by falling number of choices. The other attributes are in this order.
        sizes: The number of choices of each covariate.
        starts: The number of each covariate's first choice, and then the count of all choices.
        owner: The position in `order` of each choice's covariate.
        coded: The coded value of each choice.
        rows: What each choice adds to h(z). Shape (choices, p).
        fixed: The number of covariates that are fixed one at a time, before a binary program.
    """

    def __init__(self, terms: Terms) -> None:
        ends = [terms.ends(j) for j in range(len(terms.covariates))]
        self.order = sorted(range(len(ends)), key=lambda j: -len(ends[j]))
        self.sizes = [len(ends[j]) for j in self.order]
        self.starts = np.cumsum([0, *self.sizes])
        self.owner = np.repeat(np.arange(len(ends)), self.sizes)
        self.coded = np.concatenate([ends[j] for j in self.order]).astype(float)
        covariate = np.array(self.order)[self.owner]
        z = (covariate[:, None] == np.arange(len(ends))) * self.coded[:, None]
        self.rows = terms.expand(z) * (terms.factors.T[covariate] > 0)

        # There may be a program for each combination of the many-levelled covariates. If that costs
        # more than fixing every covariate in turn, no program is used.
        many = [size for size in self.sizes if size > PARAMETERS.few_choices]
        program_work = math.prod(many) * PARAMETERS.program_work
        partial_vertices = math.prod(self.sizes) ** PARAMETERS.fixing_exponent
        fixing_work = partial_vertices * PARAMETERS.gain_work * len(self.rows)
        self.fixed = len(many) if not many or program_work < fixing_work else len(ends)

    def highest(
        self, covariance: Floats, count: int, should_stop: Callable[[float, float], bool]
    ) -> tuple[Floats, float]:
        """Return up to `count` vertices as rows z, and an upper bound on the others' variances.

        Once a vertex is known, `should_stop` is called now and then with the work done and the best
        variance. If it never stops the search, the bound is returned as 0, and no other vertex is
        above the last of those returned by more than the tolerance VERTEX_TIE.
        """
        search = _VertexSearch(self, covariance, count)
        upper = 0.0
        for _ in search.run():
            if len(search.values) and should_stop(search.work, search.values[0]):
                upper = search.upper_bound()
                break
        z = np.empty(search.choices.shape)
        z[:, self.order] = self.coded[search.choices]
        return z, upper

    def highest_variances(self, covariances: Floats) -> Floats:
        """Return the largest variance at a vertex, for each of a stack of covariances.

        This cannot be stopped, and in the worst case it looks at every vertex.
        """
        rows = np.vstack([np.eye(1, self.rows.shape[1]), self.rows])  # the intercept comes first
        covariates = len(self.sizes)
        workspace = VertexWorkspace(
            starts=self.starts + 1,
            later_gains=np.empty(len(rows)),
            gains=np.empty((covariates, len(rows))),
            values=np.empty(covariates),
            first=np.empty(covariates, dtype=np.int64),
            tried=np.empty(covariates, dtype=np.int64),
        )
        highest = np.empty(len(covariances))
        highest_vertices(workspace, rows @ covariances @ rows.T, highest)
        return highest


class _Partials(NamedTuple):
    """Partial vertices, all with the same first covariates fixed. Each is a column of the arrays.

    Attributes:
        choices: The choices made. Shape (depth, partials).
        values: The constant plus the gains of those choices and of their pairs.
        gains: The gain of each remaining choice, with its pairs with the choices made.
        bounds: No vertex that completes the partial one has a larger variance.
    """

    choices: Ints
    values: Floats
    gains: Floats
    bounds: Floats

    def select(self, columns: np.ndarray | slice) -> "_Partials":
        """Return some of these partial vertices."""
        return _Partials(
            self.choices[:, columns],
            self.values[columns],
            self.gains[:, columns],
            self.bounds[columns],
        )


class _VertexSearch:
    """One search for the `count` highest vertices under a covariance.

    Attributes:
        choices: The best vertices so far, as rows of choices, by falling variance.
        values: Their variances.
        work: The work done so far.
    """

    def __init__(self, vertices: Vertices, covariance: Floats, count: int) -> None:
        self._vertices, self._count = vertices, count
        self.choices = np.empty((0, len(vertices.sizes)), dtype=np.int64)
        self.values = np.empty(0)
        self.work = 0

        owner, starts = vertices.owner, vertices.starts[:-1]
        images = vertices.rows @ covariance
        products = images @ vertices.rows.T
        self._pair_gains = (products + products.T) * (owner[:, None] != owner)
        # The most that each choice could gain from its pairs with the later covariates.
        best_pairs = np.maximum.reduceat(self._pair_gains, starts, axis=1)
        is_later = owner[:, None] < np.arange(len(starts))
        self._best_later_gains = (best_pairs * is_later).sum(axis=1)[:, None]

        # A gain goes through two additions for each covariate on its way into a value or a bound.
        # By Cauchy-Schwarz, the absolute values of the gains in one sum add up to at most length².
        lengths = np.sqrt(np.abs(products.diagonal()))
        length = np.maximum.reduceat(lengths, starts).sum() + covariance[0, 0] ** 0.5
        self._rounding = 2 * (len(starts) + 1) * tolerances.EPSILON * length**2

        gains = (2 * images[:, 0] + products.diagonal())[:, None]  # column 0 is the intercept's
        self._root = self._with_bounds(np.empty((0, 1), dtype=np.int64), covariance[0, :1], gains)
        self._stack = [self._root]

    def run(self) -> Iterator[None]:
        """Search depth first, with the highest bounds first, and yield wherever it may be stopped.

        At each yield, the stack holds every vertex that has not yet been kept or ruled out.
        """
        sizes = self._vertices.sizes
        while self._stack:
            partials = self._stack[-1].select(self._stack[-1].bounds > self._cutoff)
            depth, unfinished = len(partials.choices), []
            if depth == len(sizes):
                self._keep(partials.choices.T, partials.values)
            elif len(partials.values):
                yield
                if depth == self._vertices.fixed:
                    yield from self._search_program(partials.select(slice(1)))
                    unfinished = [partials.select(slice(1, None))]
                else:
                    parents = max(1, PARAMETERS.batch // sizes[depth])
                    children = self._children(partials.select(slice(parents)))
                    unfinished = [partials.select(slice(parents, None)), children]
            self._stack[-1:] = unfinished

    def upper_bound(self) -> float:
        """Return a bound on the vertices that are left: the stack's or the semidefinite one."""
        program, _ = self._program(self._root)
        vectors = tree.initial_vectors(len(program.form))
        duals = tree.relax(program.form, vectors, PARAMETERS.root_sweeps)
        semidefinite = program.margin - tree.root_bound(program.form, duals)
        stacked = max(partials.bounds.max(initial=0) for partials in self._stack)
        return min(stacked, semidefinite) + self._rounding

    @property
    def _cutoff(self) -> float:
        """What a computed bound has to exceed for its vertices to matter."""
        if len(self.values) < self._count:
            return -math.inf
        return float(self.values[-1] * (1 + tolerances.VERTEX_TIE) - self._rounding)

    def _keep(self, choices: Ints, values: Floats) -> None:
        """Merge some whole vertices into the best so far."""
        values = np.append(self.values, values)
        best = np.argsort(-values, kind="stable")[: self._count]
        self.choices = np.vstack([self.choices, choices])[best]
        self.values = values[best]

    def _with_bounds(self, choices: Ints, values: Floats, gains: Floats) -> _Partials:
        """Return partial vertices, bounded by the best that each remaining covariate could add."""
        starts = self._vertices.starts[len(choices) :]
        best_cases = gains + self._best_later_gains[starts[0] :]
        bounds = values.copy()
        for start, end in zip(starts[:-1] - starts[0], starts[1:] - starts[0], strict=True):
            bounds += best_cases[start:end].max(axis=0)
        return _Partials(choices, values, gains, bounds)

    def _children(self, parents: _Partials) -> _Partials:
        """Fix the next covariate in every way. Return the children that matter, best first."""
        depth, count = parents.choices.shape
        start, end = self._vertices.starts[depth : depth + 2]
        size = end - start
        gains = parents.gains[size:, None] + self._pair_gains[end:, start:end, None]
        self.work += PARAMETERS.gain_work * gains.size + PARAMETERS.program_work // 2
        children = self._with_bounds(
            np.vstack([np.tile(parents.choices, size), np.repeat(np.arange(start, end), count)]),
            (parents.values + parents.gains[:size]).ravel(),
            gains.reshape(len(gains), size * count),
        )
        promising = np.flatnonzero(children.bounds > self._cutoff)
        return children.select(promising[np.argsort(-children.bounds[promising], kind="stable")])

    def _program(self, partial: _Partials) -> tuple[tree.BinaryProgram, Floats]:
        """Return the program that completes one partial vertex, and the matrix of its indicators.

        The program minimises minus the variance over x in {−1, 1}, with x[0] = 1. `indicators @ x`
        is 1 for each remaining choice that x makes, and 0 for the others.
        """
        depth = len(partial.choices)
        first, sizes = self._vertices.starts[depth], np.array(self._vertices.sizes[depth:])
        starts = self._vertices.starts[depth:-1] - first
        pair_gains = self._pair_gains[first:, first:]
        indicators = _indicators(sizes)

        # Gains are measured from their covariate's best, so that making no choice gains nothing.
        best_gains = np.maximum.reduceat(partial.gains[:, 0], starts)
        gains = partial.gains[:, 0] - np.repeat(best_gains, sizes)
        form = -indicators.T @ pair_gains @ indicators / 2
        form[0] -= gains @ indicators
        form[0, 0] -= partial.values[0] + best_gains.sum()

        # A covariate with over two choices must make just one, which is `equations @ x = 0`. Their
        # squares are added as penalties too, since the semidefinite bound does not see constraints.
        equations = 2 * np.add.reduceat(indicators, starts)[sizes > 2]
        equations[:, 0] -= 2
        scales = np.maximum.reduceat(np.linalg.norm(pair_gains, axis=1), starts)[sizes > 2]
        form += (equations.T * (PARAMETERS.penalty * scales)) @ equations
        zeros = np.zeros(len(equations), dtype=np.int64)
        program = tree.BinaryProgram((form + form.T) / 2, equations.astype(np.int64), zeros, zeros)
        return program, indicators

    def _search_program(self, partial: _Partials) -> Iterator[None]:
        """Keep the best completions of one partial vertex, and yield after each slice of work."""
        program, indicators = self._program(partial)
        vectors = tree.initial_vectors(len(program.form))
        cursor = tree.new_cursor(program, vectors, buffer_size=1 + self._count // 8)
        first = self._vertices.starts[len(partial.choices)]
        margin = 2 * program.margin  # for the rounding in building the form, and in searching it
        self.work += PARAMETERS.program_work
        while True:
            before = cursor.counters[kernel.WORK]
            finished = tree.search(cursor, margin - self._cutoff, PARAMETERS.slice_work)
            self.work += cursor.counters[kernel.WORK] - before
            x = tree.take_leaves(cursor)
            if len(x):
                completions = first + np.nonzero(x @ indicators.T)[1].reshape(len(x), -1)
                choices = np.hstack([np.tile(partial.choices.T, (len(x), 1)), completions])
                self._keep(choices, -((x @ program.form) * x).sum(axis=1))
            if finished:
                return
            yield


def _indicators(sizes: Ints) -> Floats:
    """Return the matrix that turns x into a 0 or 1 for each choice of covariates with these sizes.

    A covariate with two choices has one variable v, and the indicators (1 − v)/2 and (1 + v)/2. Any
    other has a variable for each choice, with the indicator (1 + v)/2.
    """
    signs = np.concatenate([[-1, 1] if size == 2 else [1] * size for size in sizes])
    variables = np.cumsum(signs > 0) + (signs < 0)  # a choice with −1 shares the next variable
    indicators = np.zeros((len(signs), 1 + variables[-1]))
    indicators[:, 0] = 0.5
    indicators[np.arange(len(signs)), variables] = signs / 2
    return indicators
