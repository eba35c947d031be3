"""What a sweep found: its settings from best to worst, and what to be wary of."""

import itertools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from jtdnet.network.space import REWARD
from jtdnet.sweeps.grid import Label
from jtdnet.sweeps.results import Results, cost

ERROR_THRESHOLD = 0.05  # at which Tanner & Sutton (2005) count a world as learned
NATURAL_ENDS = {"learner.lambda": (0, 1)}
SAME_WITHIN = 1e-5  # relative; what rounding alone can move an error by


class Outcome(NamedTuple):
    setting: tuple[int, ...]
    labels: dict[str, Label]
    mean: float
    """In the last bin that has a value."""
    se: float
    reached: int | None
    """The last step of the first bin whose mean is better than the threshold."""
    diverged: int
    runs: int
    """How many are behind `mean`."""


class Ranking(NamedTuple):
    measure: str
    """`reward` for agents; else `rmse`, or `empirical_rmse` if any setting has no true values."""
    threshold: float | None
    seeds: int
    outcomes: list[Outcome]
    warnings: list[str]

    def averaged(self) -> str:
        """Such as `Mean of 3 to 5 seeds`, since an unfinished sweep lacks some."""
        runs = [outcome.runs for outcome in self.outcomes] or [self.seeds]
        count = f"{min(runs):,} to " * (min(runs) < max(runs)) + f"{max(runs):,}"
        return f"Mean of {count} seed{'s' * (max(runs) > 1)}"


def rank(results: Results, threshold: float | None) -> Ranking:
    measure = results.main_measure()
    if threshold is None and measure != REWARD:
        threshold = ERROR_THRESHOLD
    outcomes = _best_first(results, measure, threshold)
    warnings = []
    if diverged := [outcome for outcome in outcomes if outcome.diverged]:
        warnings.append(
            f"{sum(outcome.diverged for outcome in diverged):,} runs diverged, in "
            f"{len(diverged):,} of the settings"
            + ("." if measure == REWARD else ", whose mean error therefore counts as infinite.")
        )
    if outcomes and np.isfinite(outcomes[0].mean):
        for key, best in outcomes[0].labels.items():
            axis = results.axes[key]
            if len(axis) == 1:
                continue
            if _never_matters(results, key, [measure]):
                others = not _never_matters(results, key, results.measures)
                what = f"{measure}, by which settings are ranked" if others else "that was measured"
                warnings.append(f"Sweeping {key} changed nothing {'in ' * others}{what}.")
            elif (
                is_numeric(axis)
                and best in (min(axis), max(axis))
                and best not in NATURAL_ENDS.get(key, (0,))
                and not _tied(outcomes, key)
            ):
                warnings.append(
                    f"The best {key}, {best:g}, is at the edge of the swept range; "
                    f"try {'larger' if best == max(axis) else 'smaller'} values."
                )
    return Ranking(measure, threshold, results.seeds, outcomes, warnings)


def _never_matters(results: Results, key: str, measures: Sequence[str]) -> bool:
    """Whether every value of the key gives the same curves, whatever the other keys are."""
    place, compared = list(results.axes).index(key), False
    for setting, measure in itertools.product(results.settings(), measures):
        if setting[place]:
            first = (*setting[:place], 0, *setting[place + 1 :])
            a, b = (results.statistic(s, measure).mean for s in (first, setting))
            if not np.allclose(a, b, rtol=SAME_WITHIN, atol=0, equal_nan=True):
                return False
            compared |= bool(np.isfinite(a).any())
    return compared


def _tied(outcomes: list[Outcome], key: str) -> bool:
    """Whether another value of the key does as well as the best, which then leads only by order."""
    best = outcomes[0]
    tied = itertools.takewhile(
        lambda other: np.isclose(other.mean, best.mean, SAME_WITHIN, 0), outcomes
    )
    return any(other.labels[key] != best.labels[key] for other in tied)


def is_numeric(axis: list[Label]) -> bool:
    return not any(isinstance(label, str | bool) for label in axis)


def describe(labels: dict[str, Label]) -> str:
    """Such as `depth 4, alpha 0.5`."""
    short = [key.rpartition(".")[2] for key in labels]
    names = short if len(set(short)) == len(short) else list(labels)
    values = [f"{v:.4g}" if isinstance(v, float) else str(v) for v in labels.values()]
    return ", ".join(f"{name} {value}" for name, value in zip(names, values, strict=True))


def _best_first(results: Results, measure: str, threshold: float | None) -> list[Outcome]:
    outcomes = []
    for setting in results.settings():
        curve = results.statistic(setting, measure)
        if curve.runs.any():
            last, limit = np.flatnonzero(curve.runs)[-1], np.nan if threshold is None else threshold
            below = results.steps[cost(curve.mean, measure) < cost(limit, measure)]
            # An agent whose learner has diverged still gains some reward.
            errors = results.statistic(setting, "empirical_rmse") if measure == REWARD else curve
            outcomes.append(
                Outcome(
                    setting,
                    results.labels(setting),
                    mean=curve.mean[last],
                    se=curve.se[last],
                    reached=int(below[0]) if len(below) else None,
                    diverged=errors.diverged.max(),
                    runs=int(curve.runs[last]),
                )
            )
    return sorted(outcomes, key=lambda outcome: cost(outcome.mean, measure))
