"""Simulated annealing on weighted sums of I and G, which feeds the archive."""

from collections.abc import Callable, Sequence

import numpy as np

from bilevel_exact import tolerances
from bilevel_exact.arrays import Floats, Ints
from bilevel_exact.fronts.archive import Archive
from bilevel_exact.geometry.patterns import patterns_of
from bilevel_exact.heuristics.starts import regular_design
from bilevel_exact.heuristics.swaps import Landscape, Walker, wander
from bilevel_exact.problem.instance import Instance
from bilevel_exact.problem.witnesses import Witnesses

_KEPT = 48
_STAGE_SECONDS = 0.05  # at most, so that the clock is heard
_HOT, _COLD = 1.0, 0.1


def anneal(
    archive: Archive,
    shares: Sequence[float],
    seconds: float,
    rng: np.random.Generator,
    run_all: Callable = map,
) -> None:
    """One run for each share of weight on I, of about `seconds` in all, mapped by `run_all`."""
    instance, clock = archive.instance, archive.clock
    if not archive.points and (start := regular_design(instance, rng, clock)) is not None:
        archive.offer(start)
    if not archive.points or len(patterns_of(instance)) == 0:
        return
    move_seconds = 4e-8 + 4e-9 * instance.p + 1.2e-10 * instance.p**2
    moves = seconds / len(shares) / move_seconds

    def run(share: float, rng: np.random.Generator) -> tuple[Walker, Witnesses]:
        start = archive.points[round((1 - share) * (len(archive.points) - 1))].allocation
        stages = max(12, round(moves * move_seconds / _STAGE_SECONDS))
        return _run(archive, start, share, stages, int(moves / stages) + 1, rng)

    for walker, witnesses in list(run_all(run, shares, rng.spawn(len(shares)))):
        if len(witnesses.w) > len(archive.witnesses.w):
            archive.witnesses = witnesses
        values = walker.kept_values
        for count, k in enumerate(np.argsort(values[:, 1])):
            if np.isfinite(values[k, 1]) and not archive.matches(*values[k] * (1 + 1e-12)):
                archive.offer(walker.kept_x[k])
                if not instance.region.enumerable or (count >= 2 and clock.stopped):
                    break


def _run(
    archive: Archive, start: Ints, share: float, stages: int, moves: int, rng: np.random.Generator
) -> tuple[Walker, Witnesses]:
    instance, witnesses = archive.instance, archive.witnesses
    clock = archive.clock.within(0.9 * archive.clock.remaining)
    land = _landscape(instance, share, witnesses)
    walker = _walker(instance, start, rng)
    incomplete = instance.terms.squared or instance.region.vertex_count > len(witnesses.w)
    for stage in range(stages):
        progress = max(stage / (stages - 1), clock.elapsed / max(clock.limit, 1e-9))
        if progress > 1 or clock.interrupted or not _invert(instance, walker):
            break
        covariance = walker.inverses.sum(axis=0) / 4
        if incomplete and moves * instance.p > instance.region.vertex_count / 4:
            z = instance.region.largest(instance.whitening.in_terms(covariance), 1)[0]
            witnesses = witnesses.including(instance, z)
            land = land._replace(witnesses=witnesses.w)
        variances = ((witnesses.w @ covariance) * witnesses.w).sum(axis=1)
        walker = walker._replace(variances=variances, trial=variances.copy())
        # A move changes the logarithm of the excess less the more moments there are to balance.
        temperature = _HOT * (_COLD / _HOT) ** progress / instance.p
        wander(land, walker, float(covariance.diagonal() @ land.moments), temperature, moves)
    return walker, witnesses


def _landscape(instance: Instance, share: float, witnesses: Witnesses) -> Landscape:
    c = instance.constraints
    share = min(share, 1 - 1e-6)
    return Landscape(
        rows=np.vstack([instance.whitening.rows, np.zeros(instance.p)]),
        moments=instance.whitening.moments,
        witnesses=witnesses.w,
        free=np.flatnonzero(c.pinned == 0),
        stratum=c.stratum,
        low=np.append(c.low, c.total_low),
        high=np.append(c.high, c.total_high),
        average_weight=share / instance.floor[0],
        worst_weight=(1 - share) / float(witnesses.floors[0]),
        floor=1.0,
    )


def _walker(instance: Instance, x: Ints, rng: np.random.Generator) -> Walker:
    n, p = instance.n, instance.p
    empty: Floats = np.empty(0)
    return Walker(
        x=x.copy(),
        sums=np.append(instance.constraints.sums(x), x.sum()),
        inverses=np.empty((2, p, p)),
        images=np.zeros((2, n + 1, p)),
        fresh=np.zeros(n + 1, dtype=np.int64),
        variances=empty,
        trial=empty,
        weights=np.empty((2, 3)),
        random=rng.integers(1, 2**63, 1, dtype=np.uint64),
        kept_x=np.empty((_KEPT, n), dtype=np.int64),
        kept_values=np.full((_KEPT, 2), np.inf),
    )


def _invert(instance: Instance, walker: Walker) -> bool:
    """Recompute the inverses, whose updates drift. False if the walk has become singular."""
    rows = instance.whitening.rows[walker.x > 0]
    shares, directions = np.linalg.eigh(rows.T @ rows)
    if min(shares[0], 1 - shares[-1]) < tolerances.SINGULAR:
        return False
    walker.inverses[:] = [(directions / arm) @ directions.T for arm in (1 - shares, shares)]
    walker.fresh[:] = 0
    return True
