"""The randomisation test, against a regression fitted afresh for each allocation."""

from functools import cache
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from cases import CASES

import bilevel_exact as bx
from bilevel_exact.trial.statistics import infer


@cache
def drawn(name):
    result = bx.solve(CASES[name].instance, threads=1)
    return bx.randomise(result, within=0.25, designs=160, seed=1, threads=1)


def outcome(name, binary=False):
    H, rng = CASES[name].oracle.H, np.random.default_rng(2)
    y = H @ rng.normal(size=H.shape[1]) + rng.exponential(size=len(H))
    return 1.0 * (y > np.median(y)) if binary else y


def coefficient(x, y, terms):
    return np.linalg.lstsq(np.column_stack([x > 0, terms]), y)[0][0]


def p_value(designs, x, y, terms, effect=0.0):
    untreated = y - effect * (x > 0)
    sizes = np.abs([coefficient(design, untreated, terms) for design in (x, *designs)])
    return (sizes[1:] >= sizes[0] - 1e-11).mean()


@pytest.mark.parametrize("name", ["continuous", "free arms", "every constraint"])
@pytest.mark.parametrize("unadjusted", [False, True])
def test_the_estimate_the_p_value_and_the_interval(name, unadjusted):
    trial = drawn(name)
    x, y = trial.allocation, outcome(name) + 1.5 * (trial.allocation > 0)
    terms = CASES[name].oracle.H[:, : 1 if unadjusted else None]
    table = trial.to_frame().assign(y=y, later=y**2)
    done = bx.randomisation_test(table, trial, outcome="y", unadjusted=unadjusted, level=0.9)
    assert done.estimate == pytest.approx(coefficient(x, y, terms))
    assert done.p_value == p_value(trial.designs, x, y, terms)
    for end, outwards in zip(done.interval, (-1, 1), strict=True):
        assert p_value(trial.designs, x, y, terms, end - 1e-7 * outwards) > 0.1
        for step in (1e-7, 0.1, 1, 100):
            assert p_value(trial.designs, x, y, terms, end + step * outwards) <= 0.1


@pytest.mark.parametrize("name", ["duplicates", "two to one"])
@pytest.mark.parametrize("binary", [False, True])
@pytest.mark.parametrize("columns", [1, None])
def test_the_level_and_the_coverage_over_every_allocation(name, binary, columns):
    designs, y, terms = (
        drawn(name).designs,
        outcome(name, binary),
        CASES[name].oracle.H[:, :columns],
    )
    p = np.array([infer(designs, x, y, terms, 0.95).extreme for x in designs]) / len(designs)
    for level in np.unique(p):
        assert (p <= level).mean() <= level
    assert binary or (p <= 0.05).mean() == 0.05
    ends = np.array([infer(designs, x, y + 3 * (x > 0), terms, 0.95).interval for x in designs])
    covered = ((ends[:, 0] <= 3 + 1e-9) & (3 - 1e-9 <= ends[:, 1])).mean()
    assert 0.95 <= covered <= (1 if binary else 0.97)


def test_the_command_takes_shuffled_rows_and_any_file_of_designs(cli):
    table = pd.DataFrame({"id": list("abcdefghijklmno"), **CASES["two to one"].columns})
    result = bx.solve(table, arm_sizes="2:1", threads=1)
    trial = bx.randomise(result, within=0.2, labels="treatment,control", seed=1, out="draw")
    table = pd.read_csv("draw/allocation.csv").assign(y=outcome("two to one"))
    table.to_csv("trial.csv", index=False)
    table.sample(frac=1, random_state=1).to_csv("shuffled.csv", index=False)
    np.savetxt("rows.txt", trial.designs > 0, fmt="%d")
    expected = p_value(trial.designs, trial.allocation, table["y"], CASES["two to one"].oracle.H)
    for files in (
        ("shuffled.csv", "draw/set.csv"),
        ("trial.csv", "rows.txt"),
        ("trial.csv", "draw"),
    ):
        done = cli("randomisation-test", *files, "--outcome", "y", "--json").json
        assert (done["p_value"], done["designs"]) == (expected, trial.count)
        assert (done["arms"], done["adjusted_for"]) == (["control", "treatment"], ["c0", "b1"])
        assert not any("WARNING" in note for note in done["notes"])

    other = trial.designs[trial.record["design"] % trial.count]
    table.assign(arm=np.where(other < 0, "treatment", "control")).to_csv("other.csv", index=False)
    arguments = ("randomisation-test", "other.csv", "draw", "--outcome", "y")
    assert "not the one that was drawn" in " ".join(cli(*arguments).err.split())
    Path("draw/set.csv").write_text(pd.read_csv("draw/set.csv").iloc[:, ::-1].to_csv(index=False))
    assert "the set has changed" in cli(*arguments).err


def test_a_set_of_two_bounds_nothing(cli):
    Path("trial.csv").write_text("arm,cured\nA,no\nB,yes\nB,yes\nA,yes\n")
    Path("set.csv").write_text("first,second\n-1,1\n1,-1\n1,-1\n-1,1\n")
    arguments = ("trial.csv", "set.csv", "--outcome", "cured", "--json")
    done = cli("randomisation-test", *arguments).json
    assert (done["p_value"], done["interval"]) == (1, [None, None])
    assert done["estimate"] == pytest.approx(0.5)


@pytest.mark.parametrize(
    ("change", "options", "message"),
    [
        (lambda t: t.assign(arm=t["arm"].map({"A": "B", "B": "A"})), {}, "not in the set"),
        (lambda t: t.assign(y=t["y"].mask(t.index.isin([2, 6]))), {}, "2 of 15 subjects: 3.* 7"),
        (lambda t: t[1:], {}, "15 subjects were allocated"),
        (lambda t: t, {"covariates": "c0,y"}, "cannot also be a covariate"),
        (lambda t: t, {"terms": "c0,y"}, "'y'"),
        (lambda t: t.assign(same=t["arm"]), {"covariates": "same"}, "cannot be told"),
        (lambda t: t, {"level": 95}, "between 0 and 1"),
    ],
)
def test_refusals(change, options, message):
    trial = drawn("two to one")
    table = change(trial.to_frame().assign(y=outcome("two to one")))
    with pytest.raises(bx.InputError, match=message):
        bx.randomisation_test(table, trial, outcome="y", **options)
