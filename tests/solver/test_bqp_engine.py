"""Steps closed by branch and bound, against brute force and the unpruned tree."""

import itertools
from pathlib import Path

import numpy as np
import pytest
from cases import CASES, ILL_KINDS, ill_conditioned
from oracle import values

import bilevel_exact as bx
from bilevel_exact import tolerances
from bilevel_exact.clock import Clock
from bilevel_exact.fronts import staircase
from bilevel_exact.fronts.archive import Archive
from bilevel_exact.fronts.points import values_of
from bilevel_exact.fronts.proof import Proof
from bilevel_exact.solver.annealing import Annealer
from bilevel_exact.solver.engines import bqp, bqp_designs, bqp_weights
from bilevel_exact.solver.engines.bqp_bound import BoxProgram
from bilevel_exact.solver.engines.lattice.engine import LatticeEngine
from bilevel_exact.solver.engines.lattice.enumeration import Enumeration
from bilevel_exact.solver.search import Search

LIBRARY = Path(bx.__file__).parent / "library"


def new_search(instance, threads=1):
    return Search(Archive(instance, Clock()), Proof(instance), np.random.default_rng(0), threads)


def front_by_branch_and_bound(search, boxes):
    """From an empty archive, with every tree paused after each turn."""
    for box in boxes:
        tree = bqp.BranchAndBound(search, box[None], tolerances.RESOLUTION)
        while not tree.advance(1e-3):
            assert tree.remaining_seconds >= 0
        assert not len(search.remaining(box[None], tolerances.RESOLUTION))
    search.release()
    return values_of(search.archive.front())


def just_around(front):
    """Boxes that each hold one point by a hair, so that any bound too high would lose it."""
    return front * (1 + 1e-9)


@pytest.mark.parametrize("name", CASES)
def test_each_point_of_the_front_is_found_in_its_own_box(name):
    case = CASES[name]
    found = front_by_branch_and_bound(new_search(case.instance), just_around(case.front))
    assert found == pytest.approx(case.front, rel=1e-9)


@pytest.mark.parametrize("name", ["mixed", "duplicates", "every constraint"])
def test_the_unpruned_tree_gives_the_same_front(name, monkeypatch):
    case = CASES[name]
    pruned = front_by_branch_and_bound(new_search(case.instance, threads=2), staircase.EVERYTHING)
    monkeypatch.setattr(BoxProgram, "threshold", lambda *_: np.inf)
    monkeypatch.setattr(BoxProgram, "screened", lambda _, x, steps: x)
    unpruned = front_by_branch_and_bound(new_search(case.instance), staircase.EVERYTHING)
    assert pruned == pytest.approx(unpruned, rel=1e-10)
    assert pruned == pytest.approx(case.front, rel=1e-9)


@pytest.mark.parametrize("kind", ILL_KINDS)
def test_ill_conditioned_subjects(kind):
    instance = ill_conditioned(kind, 1)
    front = values(bx.solve(instance, engine="enumerate", threads=1))
    found = front_by_branch_and_bound(new_search(instance), just_around(front))
    assert found == pytest.approx(front, rel=1e-9)


def test_the_root_closes_no_box_that_holds_a_design():
    raised = 0
    for case in CASES.values():
        search = new_search(case.instance)
        floor = search.proof.lower_bound
        bqp.close_by_root(search, 2 * staircase.steps(case.front), search.clock)
        assert not staircase.inside(case.front * (1 + 1e-10), search.proof.boxes).any()
        raised += search.proof.lower_bound[0] > 1.001 * floor[0]
    assert raised > len(CASES) / 4


def test_the_root_and_a_small_tree_bound_the_least_I_at_p_20():
    """The least I known is 6.4% above the floor."""
    search = new_search(bx.read_instance("table1:n100-p20-h4"))
    floor = search.proof.lower_bound[0]
    bqp.close_by_root(search, np.array([[1.064 * floor, np.inf]]), search.clock)
    assert 1.035 < search.proof.lower_bound[0] / floor < 1.04
    tree = bqp.BranchAndBound(search, np.array([[1.048 * floor, np.inf]]), 0.0)
    assert tree.advance(np.inf)
    assert (tree.remaining_seconds, search.proof.lower_bound[0] / floor) == pytest.approx(
        (0, 1.048)
    )
    assert tree.nodes < 100


def test_every_cursor_has_a_part_of_the_tree():
    search = new_search(bx.read_instance("table1:n100-p20-h4"))
    box = np.array([[1.064 * search.proof.lower_bound[0], np.inf]])
    tree = bqp.BranchAndBound(search, box, 0.0)
    tree.advance(0.01)
    assert len(tree._subtrees) > 4
    assert min(subtree.fraction for subtree in tree._subtrees) > 0


def test_a_stopped_search_closes_nothing():
    case = CASES["mixed, n = 18"]
    search = new_search(case.instance)
    tree, before = bqp.BranchAndBound(search, staircase.EVERYTHING, 0.0), search.proof.boxes
    search.tick = search.clock.interrupt
    assert not tree.advance(np.inf)
    assert (search.proof.boxes == before).all()


@pytest.mark.parametrize("name", ["mixed, n = 18", "duplicates", "quadratic", "every constraint"])
def test_the_scheduler_proves_a_front_by_branch_and_bound(name, monkeypatch):
    monkeypatch.setattr(bqp, "outperforms_lattice", lambda _: True)
    monkeypatch.delattr(Enumeration, "__init__")
    monkeypatch.setattr(LatticeEngine, "_look_for_designs", lambda *_: None)
    monkeypatch.setattr(Annealer, "run", lambda *_: None)
    result = bx.solve(CASES[name].instance, threads=1)
    assert result.status == "optimal"
    assert values(result) == pytest.approx(CASES[name].front, rel=1e-9)


@pytest.mark.parametrize(("p", "suited"), [(10, False), (20, True)])
def test_branch_and_bound_takes_over_where_moments_outnumber_subjects(p, suited):
    search = new_search(bx.read_instance(f"table1:n150-p{p}-h1"))
    assert bqp.outperforms_lattice(search.relaxation.space) == suited


def test_a_tree_that_was_only_estimated_is_searched_whole():
    case = CASES["mixed, n = 18"]
    search = new_search(case.instance)
    tree = bqp.BranchAndBound(search, staircase.EVERYTHING, tolerances.RESOLUTION)
    tree.estimate(1e-6, 1e-6)
    assert not tree._subtrees
    assert 0 < tree.remaining_seconds < np.inf
    assert tree.advance(np.inf)
    assert values_of(search.archive.front()) == pytest.approx(case.front, rel=1e-9)


@pytest.mark.parametrize("name", [name for name in CASES if CASES[name].instance.n <= 15])
def test_the_form_is_the_geometrys_bound_at_every_design(name):
    case = CASES[name]
    search = new_search(case.instance)
    bound = bqp.box_program(search, case.front[-1:], search.clock)
    form, sums, low, high = bound.program
    x = np.array([(1, *rest) for rest in itertools.product((-1, 1), repeat=len(form) - 1)])
    x = x[((low <= x @ sums.T) & (x @ sums.T <= high)).all(axis=1)]
    assert case.allowed(bound.allocations(x)).all()
    space, bounds, weights = bound.space, bound.relaxed.bounds, bound.weights
    d = np.array([[*bound.patterns.merge(allocation), 1] for allocation in bound.allocations(x)])
    squares = bounds.square_rows(weights)
    terms = d @ (weights @ bounds.slopes) + ((d @ squares.T) ** 2).sum(axis=1)
    difference = terms - ((x @ form) * x).sum(axis=1)
    assert difference.min() > -1e-9 * np.abs(terms).max()
    if (space.low == space.high).all():
        assert difference.max() < 1e-9 * np.abs(terms).max()


@pytest.mark.parametrize("options", [{"n_arms": 3}, {"comparisons": "arms"}], ids=str)
def test_several_comparisons_stay_with_the_lattice(options):
    search = new_search(bx.read_instance("table1:n150-p20-h1", **options))
    assert not bqp.outperforms_lattice(search.relaxation.space)


def test_a_failed_choice_of_weights_loses_no_design(monkeypatch):
    case = CASES["mixed"]
    monkeypatch.setattr(
        bqp_weights, "PARAMETERS", bqp_weights.AscentParameters(first_stride=np.nan)
    )
    monkeypatch.setattr(bqp_weights, "_mean_terms", lambda bounds, *_: bounds.values * np.nan)
    found = front_by_branch_and_bound(new_search(case.instance), just_around(case.front))
    assert found == pytest.approx(case.front, rel=1e-9)


@pytest.mark.parametrize("name", [name for name in CASES if CASES[name].instance.n <= 15])
def test_the_screen_keeps_every_design_of_a_box(name):
    case = CASES[name]
    search = new_search(case.instance)
    box = case.front[-1:] * 1.2
    bound = bqp.box_program(search, box, search.clock)
    form, sums, low, high = bound.program
    x = np.array([(1, *rest) for rest in itertools.product((-1, 1), repeat=len(form) - 1)])
    x = x[((low <= x @ sums.T) & (x @ sums.T <= high)).all(axis=1)]
    inside = (np.array(bx.evaluate_many(case.instance, bound.allocations(x))) < box).all(axis=1)
    assert inside.any()
    assert set(map(tuple, x[inside])) <= set(map(tuple, bound.screened(x, box)))


@pytest.mark.parametrize("threads", [1, 2])
def test_tabu_search_comes_near_the_proven_least_I_at_p_20(threads):
    proven = bx.read_result(LIBRARY / "table1-n100-p20-h2" / "solve-least-I").front[0]
    search = new_search(bx.read_instance("table1:n100-p20-h2"), threads)
    bqp_designs.look_for_designs(search, np.array([[1.01 * proven.I, np.inf]]), 0.0, 0.5)
    search.release()
    assert 1 - 1e-12 < search.archive.points[0].I / proven.I < 1.0005


@pytest.mark.parametrize("name", ["mixed, n = 18", "duplicates", "every constraint"])
def test_tabu_search_offers_only_allowed_designs_and_closes_nothing(name):
    case = CASES[name]
    search = new_search(case.instance)
    before = search.proof.boxes
    bqp_designs.look_for_designs(search, staircase.EVERYTHING, 0.0, 0.1)
    assert case.allowed(np.array([point.allocation for point in search.archive.points])).all()
    assert (search.proof.boxes == before).all()
