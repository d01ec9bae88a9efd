"""The checker's binary quadratic search alone, against a list of every vector."""

import itertools

import numba
import numpy as np
import pytest

from bilevel_exact.checker import bqp, triangular
from bilevel_exact.checker.arithmetic import Interval, Undecided


def listed(form, threads=1):
    batches = bqp.solutions(form, lambda: None, threads)
    return sorted(tuple(x) for batch in batches for x in batch)


def random_form(seed, size):
    """A form in integers, every vector with x[0] = 1, and the form's value at each."""
    form = np.random.default_rng(seed).integers(-9, 10, (size, size)).astype(float)
    x = np.array([(1, *rest) for rest in itertools.product((-1, 1), repeat=size - 1)])
    return form, x, ((x @ form) * x).sum(axis=1)


@pytest.mark.parametrize("scale", [1.0, 2.0**-150, 2.0**200])
@pytest.mark.parametrize("seed", range(6))
def test_no_vector_is_lost_even_on_the_boundary(seed, scale):
    form, x, values = random_form(seed, 11)
    level = np.sort(values)[3 * seed]
    form[0, 0] -= level
    assert listed(Interval(form * scale)) == sorted(map(tuple, x[values <= level]))


def test_threads_share_the_tree_without_losing_a_node():
    form, x, values = random_form(0, 14)
    level = np.median(values)  # so many leaves that the workers pause, and hand over nodes
    form[0, 0] -= level
    assert listed(Interval(form), threads=3) == sorted(map(tuple, x[values <= level]))


def test_nodes_that_are_too_wide_to_enumerate_branch(monkeypatch):
    monkeypatch.setattr(triangular, "_CAPACITY", 4)
    form, x, values = random_form(1, 12)
    level = np.sort(values)[40]
    form[0, 0] -= level
    assert listed(Interval(form)) == sorted(map(tuple, x[values <= level]))


def test_signs_beyond_one_word():
    """A chain whose links each cost 4 if broken: the solutions break at most one."""
    size, rng = 70, np.random.default_rng(0)
    signs = np.r_[1, rng.choice([-1, 1], size - 1)]
    links = np.diff(np.diag(signs), axis=0)
    form = (links.T @ links).astype(float)
    form[0, 0] -= 4
    expected = [tuple(np.r_[signs[:k], -signs[k:]]) for k in range(1, size + 1)]
    assert listed(Interval(form)) == sorted(expected)


@numba.njit
def enumerated_with(form, factor, order, margin, levels, found):
    triangular.take_guess(factor, order, 1.0, len(form), levels)
    count, _ = triangular.enumerate_signs(form, len(form), margin, levels)
    for m in range(count):
        triangular.write_solution(levels, len(form), m, found[m])
    return count


@pytest.mark.parametrize("scale", [0, 1, 3, 1e7, 1e9, np.inf, np.nan])
def test_no_guess_at_the_factor_or_the_order_loses_a_vector(scale):
    rng, size = np.random.default_rng(0), 9
    form, x, values = random_form(2, size)
    form, level = form + form.T, 2 * np.sort(values)[5]
    form[0, 0] -= level
    for order in (rng.permutation(size), rng.integers(-2, size + 2, size), np.zeros(size, int)):
        factor, found = scale * rng.normal(size=(size, size)), np.zeros((2**size, size))
        margin, levels = triangular.rounding_margin(size), triangular.new_levels(size)
        found = found[
            : enumerated_with(2.0**30 * form, 2.0**15 * factor, order, margin, levels, found)
        ]
        assert set(map(tuple, x[2 * values <= level])) <= set(map(tuple, found * found[:, :1]))


def test_the_forms_radius_is_paid_for():
    form = np.array([[2.5, 1], [1, 0]])
    assert listed(Interval(form)) == []
    assert listed(Interval(form, 0.125)) == [(1, -1)]


def test_sums_that_would_overflow_are_refused():
    with np.errstate(all="ignore"), pytest.raises(Undecided):
        listed(Interval(np.full((9, 9), 2e307) * np.resize([1, -1], 9)))
