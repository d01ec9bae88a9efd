"""Branch and bound for binary quadratic programs, and the inner maximum, against brute force."""

import itertools
from fractions import Fraction

import numpy as np
import pytest
from cases import CASES, draw
from inner_by_solver import worst_case_by_solver
from oracle import Oracle, values

import bilevel_exact as bx
from bilevel_exact.bqp import enumeration, mixing, tree
from bilevel_exact.bqp.tabu import TabuSearch
from bilevel_exact.clock import Clock
from bilevel_exact.formulations.solver import Solver
from bilevel_exact.problem.inner import region
from bilevel_exact.problem.inner.vertices import Vertices
from bilevel_exact.problem.subjects import Covariate
from bilevel_exact.problem.terms import build_terms


def all_x(n):
    return np.array([(1, *rest) for rest in itertools.product((-1, 1), repeat=n - 1)])


def random_program(n, rng):
    """Whole numbers, so that many x tie and the true values are exact."""
    factor = rng.integers(-3, 4, (n, rng.integers(1, n + 2)))
    form = rng.choice([-1.0, 1.0]) * (factor @ factor.T)
    sums = rng.integers(0, 2, (rng.integers(3), n))
    return tree.BinaryProgram(
        form, sums, -rng.integers(3, size=len(sums)), rng.integers(3, size=len(sums))
    )


def listed(program, threshold, rng, buffer_size=3):
    """The leaves, from cursors that are paused and split at random."""
    vectors = tree.initial_vectors(len(program.form))
    cursors = [tree.new_cursor(program, vectors, buffer_size, bool(rng.integers(2)))]
    leaves, fraction = [], 0.0
    while cursors:
        cursor = cursors.pop(rng.integers(len(cursors)))
        finished = tree.search(cursor, threshold + program.margin, rng.integers(1, 20_000))
        leaves += map(tuple, tree.take_leaves(cursor))
        if finished:
            fraction += cursor.finished_fraction[0]
        else:
            cursors += (
                [cursor, tree.split(cursor)]
                if tree.largest_branch(cursor) and rng.integers(2)
                else [cursor]
            )
    assert fraction == pytest.approx(1)
    return sorted(leaves)


@pytest.mark.parametrize(("buffer_size", "capacity"), [(1, 32768), (3, 8), (200, 32768)])
@pytest.mark.parametrize("n", [1, 2, 3, 7, 8, 9, 13, 17])
def test_exactly_the_x_below_the_threshold_are_listed(n, buffer_size, capacity, monkeypatch):
    monkeypatch.setattr(
        enumeration, "PARAMETERS", enumeration.PARAMETERS._replace(capacity=capacity)
    )
    rng, x = np.random.default_rng(n), all_x(n)
    for _ in range(12):
        program = random_program(n, rng)
        sums, forms = x @ program.sums.T, ((x @ program.form) * x).sum(axis=1)
        allowed = ((program.low <= sums) & (sums <= program.high)).all(axis=1)
        last = np.sort(forms)[min(rng.integers(40), len(x) - 1)]
        expected = sorted(map(tuple, x[allowed & (forms <= last)]))
        assert listed(program, np.nextafter(last, np.inf), rng, buffer_size) == expected


@pytest.mark.parametrize("sizes", [(12, 11), (14, 14, 13, 14, 12), (13,) * 11], ids=str)
def test_a_long_program_whose_blocks_can_be_listed_apart(sizes):
    """Each block is tied to x[0] alone, so the values are sums of the blocks' own."""
    rng, n = np.random.default_rng(len(sizes)), 1 + sum(sizes) - len(sizes)
    form, best, start = np.zeros((n, n)), [((1,), 0.0)], 1
    for size in sizes:
        half = rng.integers(-9, 10, (size, size))
        half[0] *= 4
        places, x = np.r_[0, start : start + size - 1], all_x(size)
        form[np.ix_(places, places)] += half + half.T
        own = sorted(zip(((x @ (half + half.T)) * x).sum(axis=1), map(tuple, x), strict=True))[:60]
        longer = [(head + tail[1:], a + b) for head, a in best for b, tail in own]
        best, start = sorted(longer, key=lambda pair: pair[1])[:60], start + size - 1
    threshold, order = best[-1][1] - 0.5, np.r_[0, 1 + rng.permutation(n - 1)]
    expected = sorted(tuple(np.array(x)[order]) for x, value in best if value < threshold)
    none = np.zeros(0, dtype=int)
    program = tree.BinaryProgram(form[np.ix_(order, order)], np.zeros((0, n), int), none, none)
    assert len(expected) > 20
    assert listed(program, threshold, rng, 100) == expected


def test_tabu_search_meets_the_least_value_and_nothing_above_its_threshold():
    rng, x = np.random.default_rng(0), all_x(15)
    form = (square := rng.normal(size=(15, 15))) + square.T
    program = tree.BinaryProgram(form, np.ones((1, 15), dtype=int), np.array([-1]), np.array([1]))
    true = np.sort(((x @ form) * x).sum(axis=1)[np.abs(x.sum(axis=1)) == 1])
    walk = TabuSearch(program, rng)
    found = np.vstack([walk.below((true[9] + true[10]) / 2, 5000) for _ in range(4)])
    found_values = ((found @ form) * found).sum(axis=1)
    assert (np.abs(found.sum(axis=1)) == 1).all()
    assert (found[:, 0] == 1).all()
    assert found_values.min() == pytest.approx(true[0])
    assert found_values.max() <= true[9] + 1e-9


def test_rounding_loses_no_leaf_where_the_bound_is_tight():
    """The relaxation of minus a square is exact, so only the margins keep its best x."""
    rng = np.random.default_rng(0)
    for _ in range(200):
        row = rng.normal(size=12) * 10.0 ** rng.integers(-4, 5, 12)
        form, best = -np.outer(row, row), np.sign(row * row[0]).astype(int)
        exact = sum(map(Fraction, (form * np.outer(best, best)).ravel()))
        none = np.zeros(0, dtype=int)
        program = tree.BinaryProgram(form, np.zeros((0, 12), dtype=int), none, none)
        assert tuple(best) in listed(program, np.nextafter(float(exact), np.inf), rng)
        duals = tree.relax(form, tree.initial_vectors(12), 50)
        assert float(exact) * (1 + 1e-6) < Fraction(tree.root_bound(form, duals)) <= exact


def test_a_sweep_is_its_numpy_twin():
    rng = np.random.default_rng(0)
    form = (square := rng.normal(size=(11, 11))) + square.T
    vectors, twin, duals = tree.initial_vectors(11), tree.initial_vectors(11), []
    for i in range(11):
        gradient = form[i] @ twin - form[i, i] * twin[i]
        duals.append(np.linalg.norm(gradient))
        turned = -gradient / duals[-1] + mixing.MOMENTUM * (-gradient / duals[-1] - twin[i])
        twin[i] = turned / np.linalg.norm(turned)
    assert tree.relax(form, vectors, 1) == pytest.approx(duals)
    assert vectors == pytest.approx(twin)


def linear_terms(levels):
    covariates = (Covariate(f"z{j}", tuple(range(count))) for j, count in enumerate(levels))
    return build_terms(tuple(covariates), "linear", None)


LEVELS = [[0] * 12, [2, 0, 3, 4, 3, 2, 0], [3] * 7, [5, 0, 2, 7, 3, 0], [6, 6, 6, 5]]


@pytest.mark.parametrize("levels", LEVELS, ids=str)
def test_the_highest_vertices_however_many_covariates_are_fixed_in_turn(levels):
    terms, rng = linear_terms(levels), np.random.default_rng(1)
    h, vertices = terms.expand(region.Region(terms).corners()), Vertices(terms)
    for vertices.fixed in (0, 1, 2, len(levels)):
        root = rng.normal(size=(len(terms), 2 * len(terms)))
        sigma = np.linalg.inv(root @ root.T)
        true = np.sort(((h @ sigma) * h).sum(axis=1))[::-1]
        for count in (1, 20):
            z, upper = vertices.highest(sigma, count, lambda *_: False)
            found = region.Region(terms).variances(sigma, z)
            assert (found, upper) == (pytest.approx(true[:count], rel=1e-11), 0)
        z, upper = vertices.highest(sigma, 1, lambda *_: True)
        assert max(upper, region.Region(terms).variances(sigma, z)[0]) >= true[0] * (1 - 1e-11)
        assert upper < 2 * true[0]


@pytest.mark.parametrize("levels", [[2] * 99, [3] * 30, [10] * 10], ids=["2", "3", "10"])
def test_vertices_that_all_tie_are_not_listed(levels):
    """With Σ the inverse of the moments, every vertex has the variance p."""
    terms = linear_terms(levels)
    sigma = np.linalg.inv(terms.moments.astype(float))
    z, upper = Vertices(terms).highest(sigma, 1, lambda work, _: work > 1e8)
    assert (region.Region(terms).variances(sigma, z)[0], upper) == (pytest.approx(len(terms)), 0)


@pytest.mark.parametrize("kinds", ["c" * 10 + "b" * 8, "l" * 4 + "b" * 11])
def test_the_search_agrees_with_the_pyomo_model(kinds):
    instance = bx.Instance(draw(kinds, 80, 3))
    assert instance.region.searched
    x = np.resize([1, -1], 80)
    sigma = instance.whitening.in_terms(instance.whitening.covariances(x)[0])
    found = worst_case_by_solver(instance.region, sigma, Solver(), Clock())
    point = bx.evaluate(instance, x)
    assert point.G == point.G_upper == pytest.approx(found.value, rel=1e-9)


@pytest.mark.parametrize("name", ["mixed", "binary", "three levels"])
def test_fronts_are_the_same_when_vertices_are_searched(name, monkeypatch):
    monkeypatch.setattr(region, "MAX_LISTED_VERTICES", 2)
    result = bx.solve(CASES[name].columns, threads=1)
    assert result.instance.region.searched
    assert result.status == "optimal"
    assert values(result) == pytest.approx(CASES[name].front, rel=1e-9)


@pytest.mark.parametrize(
    ("kinds", "model"), [("cblbcbll", "interactions"), ("cblbbbl", "quadratic")]
)
def test_a_long_grid_as_a_table(kinds, model):
    columns, x = draw(kinds, 300, 1), np.resize([1, -1], 300)
    instance, oracle = bx.Instance(columns, model=model), Oracle(columns, model)
    assert bx.evaluate(instance, x).G == pytest.approx(oracle.criteria(x)[1])
    sigma = instance.whitening.in_terms(instance.whitening.covariances(x)[0])
    z, variances = instance.region.largest(sigma, 10**6)
    assert len(np.unique(z, axis=0)) == len(z) > 2**9
    assert variances == pytest.approx(instance.region.variances(sigma, z))
