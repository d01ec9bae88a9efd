"""Chooses the weights with which bqp_bound.py adds a box's bounds up to one inequality x'Qx < t.

The bounds are those on the average variance I, and on the variance at each *witness*, a patient
whose variance bounds the worst case G from below. A bound's *term* is its linear term plus its
square, and its *slack* is the most that the term can be in the box. The weights decide the speed of
a proof, never its truth.

They are chosen by ascent on the semidefinite bound, which gives each variable a unit vector in
place of its sign. For a search, that bound is taken at a few nodes some way down the tree. At the
root, the unit vectors meet the tightest witnesses too easily, and so give them too little weight.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from bilevel_exact import tolerances
from bilevel_exact.arrays import Floats
from bilevel_exact.bqp import tree
from bilevel_exact.clock import Clock
from bilevel_exact.geometry.bounds import QuadraticBounds
from bilevel_exact.geometry.relaxation import Relaxed


@dataclass(frozen=True)
class AscentParameters:
    """These affect only the speed.

    Attributes:
        rounds: The most changes of the weights.
        first_sweeps: The sweeps of the mixing method (bqp/mixing.py) for the first weights.
        sweeps: Its sweeps after each change of the weights.
        first_stride: The first stride's length, in the logarithms of the weights.
        longest_stride: The stride grows up to this while the ascent gains.
        shortest_stride: The ascent ends once the stride has fallen below this.
        sample_nodes: The number of nodes at which the weights of a search are judged.
        sample_depth: How many variables those nodes fix, but at most an eighth of all.
    """

    rounds: int = 30
    first_sweeps: int = 50
    sweeps: int = 10
    first_stride: float = 0.5
    longest_stride: float = 2.0
    shortest_stride: float = 0.01
    sample_nodes: int = 6
    sample_depth: int = 8


PARAMETERS = AscentParameters()


class _Iterate(NamedTuple):
    """Some weights, their merit, and the direction in which their logarithms should move."""

    weights: Floats
    merit: float
    direction: Floats


def choose_weights(
    bounds: QuadraticBounds,
    relaxed: Relaxed,
    to_design: Floats,
    form_of: Callable[[Floats], Floats],
    box: Floats,
    clock: Clock,
    root_only: bool,
) -> Floats:
    """Return the weight on I and then on each witness, by gradient ascent on their logarithms.

    The merit is the fraction of the weighted slack that the sample nodes' bounds use up. A bound's
    weight rises if their relaxations use more of its slack than the merit says.

    Args:
        bounds: The bounds.
        relaxed: The optimum of the continuous relaxation, on which they are centred.
        to_design: The matrix that takes x to the bounds' coordinates (d, 1).
        form_of: Returns Q for some weights.
        box: The limits on I and G.
        clock: Cuts the ascent short.
        root_only: The merit is instead the scale of the box that the root's bound closes.
    """
    cutoffs = bounds.cutoffs(box[None])[0]
    only_I = np.eye(1, len(cutoffs))[0]
    if np.isinf(box[1]):
        return only_I
    slacks = np.maximum(bounds.slacks(cutoffs), tolerances.RESOLUTION * bounds.values)
    witnesses = len(bounds.w)
    weights = np.append(1, np.full(witnesses, 0.2 / witnesses)) / slacks
    if not relaxed.ideal:  # at the continuous optimum's own weights the linear terms cancel
        weights = relaxed.weights / (relaxed.weights @ slacks) + 0.05 * weights

    nodes = [np.eye(to_design.shape[1])] if root_only else _sample_nodes(form_of(weights))
    vectors = [tree.initial_vectors(node.shape[1]) for node in nodes]
    best = None
    stride = PARAMETERS.first_stride
    for _ in range(PARAMETERS.rounds):
        form, sweeps = form_of(weights), PARAMETERS.sweeps if best else PARAMETERS.first_sweeps
        for node, its_vectors in zip(nodes, vectors, strict=True):
            tree.relax(node.T @ form @ node, its_vectors, sweeps)
        terms = _mean_terms(bounds, to_design, list(map(np.matmul, nodes, vectors)))
        merit = weights @ terms / (weights @ slacks)
        excess = terms - merit * slacks
        if root_only:
            merit = scale_with_slack(bounds, weights, weights @ terms, box)
            if merit > 0:
                excess = terms - bounds.slacks(merit * cutoffs)
        if best is None or merit >= best.merit:
            best = _Iterate(weights, merit, np.clip(2 * excess / slacks, -1, 1))
            stride = min(PARAMETERS.longest_stride, 1.5 * stride)
        else:
            stride /= 3
        weights = best.weights * np.exp(stride * best.direction)
        if clock.stopped or stride < PARAMETERS.shortest_stride:
            break
    assert best is not None
    weights = best.weights / (best.weights @ slacks)
    # Only weights of zero or more give a true inequality.
    return weights if (np.isfinite(weights) & (weights >= 0)).all() else only_I


def scale_with_slack(bounds: QuadraticBounds, weights: Floats, slack: float, step: Floats) -> float:
    """Return the factor on `step` at which its weighted slack is `slack`, or 0 if none is.

    This inverts the two formulas of `QuadraticBounds.slacks`.
    """
    used = weights > 0
    cutoffs = bounds.cutoffs(step[None])[0, used]
    weights, values = weights[used], bounds.values[used]
    if not bounds.jensen.all():
        return float((slack + weights @ values) / (weights @ cutoffs))
    denominator = weights @ values - slack
    return float(weights @ (values**2 / cutoffs) / denominator) if denominator > 0 else 0.0


def _sample_nodes(form: Floats) -> list[Floats]:
    """Return the matrices that take the variables of some typical nodes of the tree to x.

    In each node, the variables with the longest rows of Q are fixed at random.
    """
    size, rng = len(form), np.random.default_rng(0)
    depth = min(PARAMETERS.sample_depth, size // 8)
    fixed = 1 + np.argsort(-np.linalg.norm(form[1:], axis=1))[:depth]
    nodes = [np.delete(np.eye(size), fixed, axis=1) for _ in range(PARAMETERS.sample_nodes)]
    for node in nodes:
        node[fixed, 0] = rng.choice([-1, 1], depth)
    return nodes


def _mean_terms(bounds: QuadraticBounds, to_design: Floats, vectors: list[Floats]) -> Floats:
    """Return each bound's term, averaged over some relaxations, each with a unit vector per x_i."""
    of_design = to_design @ np.hstack(vectors)
    second_moments = of_design @ of_design.T / len(vectors)  # the last row holds the means
    return bounds.slopes @ second_moments[-1] + bounds.mean_squares(second_moments)
