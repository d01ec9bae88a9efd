"""The errors that users are meant to see, each with its exit status."""


class BilevelError(Exception):
    """A failure whose message names the cause, so that no traceback is needed."""

    exit_status = 1


class InputError(BilevelError, ValueError):
    """Bad input, or a problem with no feasible design."""

    exit_status = 2


class SolverError(BilevelError):
    """A MIP solver failed."""


class FalseClaimError(BilevelError):
    """A design contradicts what a result claims to have proven."""
