"""What a sweep found: its settings from best to worst, and what to be wary of."""

from typing import NamedTuple

import numpy as np

from jtdnet.sweeps.grid import Label
from jtdnet.sweeps.results import Results

NATURAL_ENDS = {"learner.lambda": (0, 1)}


class Outcome(NamedTuple):
    setting: tuple[int, ...]
    labels: dict[str, Label]
    mean: float
    """In the last bin that has a value."""
    se: float
    reached: int | None
    """The last step of the first bin whose mean is below the threshold."""
    diverged: int


class Ranking(NamedTuple):
    measure: str
    """`rmse`, or `empirical_rmse` if any setting has no true values."""
    threshold: float
    seeds: int
    outcomes: list[Outcome]
    warnings: list[str]


def rank(results: Results, threshold: float) -> Ranking:
    measure, outcomes = "empirical_rmse", _outcomes(results, "empirical_rmse", threshold)
    exact = _outcomes(results, "rmse", threshold)
    if len(exact) >= len(outcomes):
        measure, outcomes = "rmse", exact
    warnings = []
    if diverged := [outcome for outcome in outcomes if outcome.diverged]:
        warnings.append(
            f"{sum(outcome.diverged for outcome in diverged):,} runs diverged, in "
            f"{len(diverged):,} of the settings, whose mean error therefore counts as infinite."
        )
    if outcomes and np.isfinite(outcomes[0].mean):
        for key, best in outcomes[0].labels.items():
            axis = results.axes[key]
            could_go_on = best not in NATURAL_ENDS.get(key, (0,))
            if (
                is_numeric(axis)
                and len(axis) > 1
                and best in (min(axis), max(axis))
                and could_go_on
            ):
                warnings.append(
                    f"The best {key}, {best:g}, is at the edge of the swept range; "
                    f"try {'larger' if best == max(axis) else 'smaller'} values."
                )
    return Ranking(measure, threshold, results.seeds, outcomes, warnings)


def is_numeric(axis: list[Label]) -> bool:
    return not any(isinstance(label, str | bool) for label in axis)


def describe(labels: dict[str, Label]) -> str:
    """Such as `depth 4, alpha 0.5`."""
    short = [key.rpartition(".")[2] for key in labels]
    names = short if len(set(short)) == len(short) else list(labels)
    values = [f"{v:.4g}" if isinstance(v, float) else str(v) for v in labels.values()]
    return ", ".join(f"{name} {value}" for name, value in zip(names, values, strict=True))


def _outcomes(results: Results, measure: str, threshold: float) -> list[Outcome]:
    outcomes = []
    for setting in results.settings():
        curve = results.statistic(setting, measure)
        if curve.runs.any():
            last, below = np.flatnonzero(curve.runs)[-1], results.steps[curve.mean < threshold]
            outcomes.append(
                Outcome(
                    setting,
                    results.labels(setting),
                    mean=curve.mean[last],
                    se=curve.se[last],
                    reached=int(below[0]) if len(below) else None,
                    diverged=curve.diverged.max(),
                )
            )
    return sorted(outcomes, key=lambda outcome: outcome.mean)
