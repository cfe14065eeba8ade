"""Failures, by cause."""

from numbers import Integral
from typing import Any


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


def require_whole(name: str, value: Any, least: int) -> None:
    if isinstance(value, bool) or not isinstance(value, Integral) or value < least:
        raise OptionError(f"`{name}` must be a whole number from {least} up, not {value!r}.")
