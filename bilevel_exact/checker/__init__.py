"""Decides whether a saved result is true, and trusts nothing of the solver that made it.

    python -m checker RESULT CERTIFICATE

This folder runs wherever it is copied, on NumPy, numba and python-flint. Read it in this order:

    arithmetic   exact matrices, and floats that carry a bound on their error
    problem      the subjects, the allowed designs, and a design's covariance
    walk         the integer points of an ellipsoid
    signs        the signs at which a quadratic form is low
    worst        whether a design's G reaches a limit
    bounds       lower bounds on the criteria
    boxes        the proof that a box of the (I, G) plane holds no design
    claims       what a result says, and the verdict

The lemmas are those of the project's docs/exactness.md. A function whose name starts with `_guess`,
like a certificate, need not be read: a bad guess costs time or a refusal, and never the truth.
"""
