"""Failures, by cause."""


class ShomError(Exception):
    """Base class of every error that this package raises on purpose."""


class ModelError(ShomError, ValueError):
    """The formula, its variables or its constraints cannot be used as written."""


class DataError(ShomError, ValueError):
    """A data array or file is malformed, or does not fit the formula."""


class BoundError(ShomError, ValueError):
    """No finite Lipschitz bound could be proven."""


class OptionError(ShomError, ValueError):
    """An option has a wrong value, or cannot be combined with this problem."""


class ConvergenceWarning(UserWarning):
    """A run ended by itself without meeting the optimality conditions."""
