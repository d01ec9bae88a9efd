"""No design lies below a bound, wherever it is centred."""

import numpy as np
import pytest
from cases import general_case

import bilevel_exact as bx
from bilevel_exact.clock import Clock
from bilevel_exact.geometry import interior
from bilevel_exact.geometry.bounds import Centre, weighted_form
from bilevel_exact.geometry.patterns import patterns_of
from bilevel_exact.geometry.relaxation import Relaxation, approximate_design
from bilevel_exact.geometry.space import Space
from bilevel_exact.problem.witnesses import Witnesses


def designs_and_variances(case, z):
    """Some feasible designs as rows (d, 1), with I and the variances at z by the oracle."""
    instance, oracle = case.instance, case.oracle
    designs = oracle.designs(case.allowed)
    designs = designs[:: len(designs) // 300 + 1]
    h = oracle.h(oracle.grid[z[:, 0].astype(int)] if case.people else z)
    sigmas = oracle.sigmas(designs)
    true = np.column_stack([(sigmas * oracle.M).sum(axis=(1, 2)), ((h @ sigmas) * h).sum(axis=2)])
    return np.array([[*patterns_of(instance).merge(x), 1] for x in designs]), true


@pytest.mark.parametrize("seed", range(30))
def test_quadratic_bounds_around_random_centres(seed):
    case, rng = general_case(seed), np.random.default_rng(seed)
    instance, z = case.instance, case.instance.region.sample(rng, 5)
    space, w = Space.of(instance, patterns_of(instance)), instance.whitened(z)
    d, true = designs_and_variances(case, z)
    noise = rng.normal(size=(instance.p, instance.p))
    centres = [Centre.near(space, size * (noise + noise.T)) for size in (0.02, 0.2, 2)]
    for centre in [Centre.ideal(space), *centres]:
        squares = [centre.square_rows(space, np.diag(space.moments))]
        squares += [centre.witness_rows(space, row) for row in w]
        used = d @ centre.linear_terms(space, w).T
        used += np.column_stack([((d @ rows.T) ** 2).sum(axis=1) for rows in squares])
        values = centre.values(space, w)
        assert (used <= centre.slack(values, true) + 1e-9 * values).all()
        weights = rng.exponential(size=len(values))
        rows, spare = centre.ball(space, weighted_form(space, w, weights))
        assert ((d @ rows.T) ** 2).sum(axis=1) - spare == pytest.approx(used @ weights, rel=1e-6)

    touching = Centre.near(space, space.difference(d[true[:, 0].argmin(), :-1]))
    assert touching.values(space, w) == pytest.approx(true[true[:, 0].argmin()])


@pytest.mark.parametrize("iterations", [1, 3, 50])
@pytest.mark.parametrize("seed", range(12))
def test_the_relaxations_bound_holds_however_early_it_stops(seed, iterations, monkeypatch):
    monkeypatch.setattr(interior, "_ITERATIONS", iterations)
    case = general_case(seed)
    instance = case.instance
    relaxation = Relaxation(Space.of(instance, patterns_of(instance)))
    for step in case.front[[0, -1]]:
        relaxed = relaxation.for_step(step, Witnesses.first(instance), Clock())
        scaled = case.front * (1 + 1e-9)
        assert (relaxed.factors(scaled) < 1).all()


@pytest.mark.parametrize(
    ("options", "least", "share"),
    [({"arm_sizes": "2:1"}, 0.036870517, 1 / 3), ({"variances": "4:1"}, 0.082317237, 1 / 2)],
)
def test_the_approximate_design(options, least, share):
    """Its value is checked by least squares with each subject split between the arms."""
    instance = bx.read_instance("random:n150-c2-b2-s1", **options)
    design, H = approximate_design(instance), instance.model_matrix
    arms = zip(instance.variances, (1 - design.proportions, design.proportions), strict=True)
    sigma = sum(v / 4 * np.linalg.inv((H.T * part) @ H) for v, part in arms)
    assert sigma.diagonal() @ [1, 1 / 3, 1 / 3, 1, 1] == pytest.approx(design.value)
    assert least * (1 - 2e-6) < design.bound < least < design.value * (1 + 1e-8)
    assert design.proportions.mean() == pytest.approx(share)


def test_free_sizes_have_neymans_shares():
    instance = bx.read_instance("random:n40-c2-b1-s1", variances="9:1", max_imbalance="any")
    for criterion, floor in zip("IG", instance.floor, strict=True):
        design = approximate_design(instance, criterion)
        assert design.proportions == pytest.approx(0.25)
        assert design.bound == pytest.approx(floor)
    H = instance.model_matrix
    assert instance.floor[0] == pytest.approx(
        4 * np.linalg.inv(H.T @ H).diagonal() @ [1, 1 / 3, 1 / 3, 1]
    )


@pytest.mark.parametrize("work", [1e9, 0])
def test_a_bound_past_the_lattices_reach(work, monkeypatch):
    """Also by the first-order steps that the largest instances get."""
    monkeypatch.setattr(interior, "_NEWTON_WORK", work)
    instance = bx.read_instance("random:n200-c2-b2-s1", arm_sizes="2:1")
    result = bx.solve(instance, criterion="I", gap=0.01, threads=1, time_limit=20)
    assert result.status == "optimal"
    assert result.lower_bound.I > 1.05 * instance.floor[0]
