"""The checker's walk alone, against a list of every point in the box."""

import itertools

import numpy as np
import pytest

from bilevel_exact.checker.arithmetic import Ball
from bilevel_exact.checker.walk import Lattice, nodes, plant


def skewed_basis(rng, size):
    """Unimodular, with small entries and an inverse that has large ones."""
    return np.eye(size, dtype=int) + np.triu(rng.integers(3, 7, (size, size)), 1)


@pytest.mark.parametrize("seed", range(20))
def test_a_shortened_reach_loses_no_solution(seed):
    rng, size = np.random.default_rng(seed), 6
    counts, basis = 2 * rng.integers(1, 4, size), skewed_basis(rng, size)
    # The form is round on the basis, as a reduced one makes it, and its middle is a design.
    middle = 2 * basis[-1]
    root = np.rint(np.linalg.inv(basis)).astype(int).T
    root = np.column_stack([root, -root @ middle])
    form = root.T @ root
    form[size, size] -= 300
    x = np.array([(*d, 1) for d in itertools.product(*(range(-c, c + 1, 2) for c in counts))])
    solutions = {tuple(row[:size]) for row in x[((x @ form) * x).sum(axis=1) <= 0]}

    lattice = Lattice(basis, counts)
    tree = plant(Ball(form), Ball(np.eye(size, size + 1) / counts[:, None]), np.ones(size), lattice)
    listed = np.vstack(list(nodes(tree, np.zeros((1, size)), size, 0, False, lambda: None)))
    assert len(solutions) > 2
    assert solutions <= {tuple(d) for d in listed @ basis}
    assert tree.reach.max() < lattice.reach.max() / 2
