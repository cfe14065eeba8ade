"""scikit-learn's logistic regression, called in the way that the installed version prefers."""

from typing import Any

from sklearn.linear_model import LogisticRegression

_HAS_ALPHA = "alpha" in LogisticRegression().get_params()


def logistic_regression(C: float = 1.0, **options: Any) -> LogisticRegression:
    """Version 1.10 deprecates `C` for `alpha` = 1/C, which the versions before it lack."""
    return LogisticRegression(**({"alpha": 1 / C} if _HAS_ALPHA else {"C": C}), **options)
