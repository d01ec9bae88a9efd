"""The targets of the attempts to narrow the gap, against costs that are known exactly."""

import math

import pytest

from bilevel_exact.solver.narrowing import GapTargets


def narrowed(cost_of, aims, estimates=True):
    """The proven gap after attempts at each aim, which are given up if they cost twice that."""
    targets, proven = GapTargets(0.0), 0.01
    for aim in aims:
        for _ in range(4):
            target = targets.choose(proven, aim)
            if target is None:
                break
            assert 0 < target < proven
            if cost_of(target) <= 2 * aim:
                targets.charge(cost_of(target))
                targets.succeeded()
                proven = target
            else:
                targets.charge(1e-3 if estimates else aim)
                targets.failed(cost_of(target) if estimates else 0.0)
    return proven


@pytest.mark.parametrize("estimates", [True, False])
@pytest.mark.parametrize("doublings", [15, 40, 200])
def test_the_last_success_uses_much_of_its_aim(doublings, estimates):
    def cost_of(gap):
        return 0.05 * 2 ** (doublings * (1 - gap / 0.01))

    aims = [0.1 * 2**k for k in range(12)]
    assert aims[-1] / 4 < cost_of(narrowed(cost_of, aims, estimates)) <= 2 * aims[-1]


def test_an_unfinished_attempt_keeps_its_target():
    targets = GapTargets(0.0)
    first = targets.choose(0.01, 1.0)
    targets.charge(1.0)
    assert targets.choose(0.009, 2.0) == first
    assert targets.choose(first / 2, 2.0) < first / 2


def test_no_attempt_is_made_that_could_only_repeat_the_last():
    targets = GapTargets(0.0)
    proven = targets.choose(0.01, 1.0)
    targets.charge(1.5)
    targets.succeeded()
    assert targets.choose(proven, 2.0) is None
    assert math.isfinite(targets.choose(proven, 4.0))
