"""Balls hold their true values, and no rounding decides whether a matrix is singular."""

import numpy as np
import pytest
from flint import fmpq

from bilevel_exact.checker.arithmetic import NEAR, Ball, exact, largest_eigenvalue, whitening


@pytest.mark.parametrize("seed", range(20))
def test_a_ball_holds_what_fractions_give(seed):
    rng = np.random.default_rng(seed)
    scale = 10.0 ** rng.choice([0, -160, 100])
    a, b, c = rng.normal(size=(3, 6, 6)) * 10.0 ** rng.integers(-8, 8, (3, 6, 6))
    a, radius = a * scale, np.abs(b) * rng.choice([0, 1e-9, 0.5])
    true_b = exact(b) + exact(radius) * rng.choice([-1, 1], b.shape).astype(object)
    thirds = exact(c) / 3

    def formula(x, y, z):
        return ((x @ y - x @ y.T) * z + x) @ (y + z) - (x @ x) * 2

    ball, true = (
        formula(Ball(a), Ball(b, radius), Ball.of(thirds)),
        formula(exact(a), true_b, thirds),
    )
    assert (exact(ball.lower) <= true).all()
    assert (true <= exact(ball.upper)).all()


def test_cancellation_is_paid_for():
    ball = Ball([1e16, 1.0, -1e16]).sum()
    assert ball.lower <= 1 <= ball.upper < 30


def test_an_overflow_proves_nothing():
    with np.errstate(all="ignore"):
        ball = Ball([1e308, 1e308, -1e308, -1e308, -1.0]) @ np.full(5, 1.5)
        assert not ball.lower > 0
        assert not ball.upper < -2


def test_the_largest_eigenvalue_is_bounded_closely():
    ones = np.ones((7, 7))
    assert 7 <= largest_eigenvalue(Ball(ones)) < 7 + 1e-12
    assert largest_eigenvalue(Ball(ones, 0.5)) >= 10.5


@pytest.mark.parametrize("digits", [0, 8, 17, 60])
def test_a_nearly_singular_matrix_is_regular(digits):
    h = np.array([[fmpq(1), fmpq(1, 3)], [fmpq(1), fmpq(1, 3) + fmpq(1, 10**digits)]])
    root = whitening(h.T @ h, lambda: None)
    error = root.T @ h.T @ h @ root - exact(np.eye(2))
    assert np.abs(error).sum(axis=1).max() < NEAR
    assert whitening(h[:1].T @ h[:1], lambda: None) is None
