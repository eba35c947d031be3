"""Means over runs, and their confidence intervals by Student's t."""

from typing import Any

import numpy as np

LEVEL = 0.95


def mean_and_error(runs: Any) -> tuple[Any, Any]:
    """The mean over the first axis, and its standard error, which is NaN for one run."""
    runs = np.asarray(runs)
    with np.errstate(invalid="ignore"):  # a run that diverged is infinite
        mean = runs.mean(0)
        variance = ((runs - mean) ** 2).sum(0) / (len(runs) - 1 or np.nan)
    return mean, (variance / len(runs)) ** 0.5


def half_interval(se: Any, runs: Any, level: float = LEVEL) -> Any:
    """Half the width of a mean's interval; NaN for one run."""
    from scipy.special import stdtrit  # a fit's plots need not wait for it

    return stdtrit(np.where(runs > 1, runs - 1, np.nan), (1 + level) / 2) * se


def interval(runs: np.ndarray) -> tuple[float, float, float]:
    """The mean, and the ends of its interval."""
    mean, se = mean_and_error(runs)
    half = half_interval(se, len(runs))
    return float(mean), float(mean - half), float(mean + half)
