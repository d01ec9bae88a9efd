"""Decides whether a saved result is true, and trusts nothing of the solver that made it.

    python -m checker RESULT CERTIFICATE

A result claims that no allocation of a trial's subjects to its arms beats a *front* of designs on
I, the average variance of the estimated effect, and G, its worst-case variance. A *certificate* is
a list of hints on how to prove that.

This folder runs wherever it is copied, on NumPy, numba and python-flint. The lemmas that its files
cite are proven in the project's docs/exactness.md. Read the files in this order.

The foundations:

    arithmetic    the rule for rounding, exact matrices and intervals
    records       strict reading of JSON
    compiled      how the inner loops are compiled and cached

What a result says:

    constraints   the allowed designs
    problem       the model, the population and a design's covariances
    claims        the boxes of the (I, G) plane that the result calls empty
    worst_case    whether a design's G reaches a limit
    points        whether each point of the front has its stated values

The proof that a box is empty:

    coordinates   designs as vectors of integers
    certificate   the hints
    bounds        a quadratic inequality that every design in the box meets
    walk          a list of its solutions, as points of a lattice
    projections   what its solutions' halves must meet, each on its own and together
    grid          the pairs of points whose sum is short
    triangular    a list of the signs at which a quadratic form is small
    bqp           a list of the inequality's solutions, by branching down to those
    enumeration   a list of every design, for small problems
    screen        a fast test that a solution lies outside the box after all
    threads       the parts of a search, side by side
    lattice       the walk and the screen together
    halves        the projections, the grid and the screen together: meeting in the middle
    saturated     a bound on G for a model with a term for each kind of subject
    boxes         these parts put together

The outcome:

    digest        a digest of the problem
    statement     the problem and the claims in words
    verdict       `check`, the only function that can say "certified"

A function whose name starts with `_guess` is not trusted, and nor is a certificate, or any value
that bqp_guesses.py computes. A bad guess costs time or leads to a refusal. It cannot make the
checker accept a false claim.
"""
