"""Everything that dorkdask raises or warns about."""


class DorkError(Exception):
    """Base class of every error that dorkdask raises."""


class DorkValueError(DorkError, ValueError):
    """An argument has a value that cannot be used."""


class DorkTypeError(DorkError, TypeError):
    """An argument, or an operation in ``rhs``, is of a kind that is not supported."""


class StoreError(DorkError):
    """A store is missing, damaged, in use, not writable or not a dorkdask store."""


class ClusterError(DorkError):
    """The cluster cannot be reached, or has lost too many workers."""


class BlowUpError(DorkError, ArithmeticError):
    """The solution stopped being finite."""


class Stopped(DorkError):
    """A signal or the walltime ended a run before its end time."""


class DorkWarning(UserWarning):
    """A result is less accurate than was asked for."""
