"""A sweep's settings from best to worst."""

from typing import NamedTuple

import numpy as np

from jtdnet.agents.base import GAINS
from jtdnet.common.intervals import mean_and_error
from jtdnet.display.tables import MEASURE_NAMES
from jtdnet.sweeps.grid import Label
from jtdnet.sweeps.reporting import Design, Reporting, design_of
from jtdnet.sweeps.results import Results, cost

ERROR_THRESHOLD = 0.05  # at which Tanner & Sutton (2005) count a world as learned


class Outcome(NamedTuple):
    setting: tuple[int, ...]
    labels: dict[str, Label]
    mean: float
    """Of its runs' scores."""
    se: float
    reached: int | None
    """The last step of the first bin whose mean is better than the threshold."""
    diverged: int
    runs: int
    """How many are behind `mean`."""


class Ranking(NamedTuple):
    measure: str
    """`reward` for agents; else `rmse`, or `empirical_rmse` if any setting has no true values."""
    share: float
    threshold: float | None
    design: Design
    outcomes: list[Outcome]

    def averaged(self) -> str:
        """Such as `Mean of 3 to 5 seeds`, since an unfinished sweep lacks some."""
        runs = [outcome.runs for outcome in self.outcomes] or [1]
        count = f"{min(runs):,} to " * (min(runs) < max(runs)) + f"{max(runs):,}"
        return f"Mean of {count} seeds" if max(runs) > 1 else "One seed"

    def scored(self) -> str:
        """What a score is, such as `RMSE over all steps`."""
        spans = {0.0: "in the last bin", 1.0: "over all steps"}
        span = spans.get(self.share, f"over the last {100 * self.share:g}% of steps")
        return f"{MEASURE_NAMES[self.measure]} {span}"


def rank(results: Results, reporting: Reporting) -> Ranking:
    measure, threshold, outcomes = results.main_measure(), reporting.threshold, []
    if threshold is None and measure not in GAINS:
        threshold = ERROR_THRESHOLD
    limit = cost(np.nan if threshold is None else threshold, measure)
    for setting in results.settings():
        scores = results.scores(setting, measure, reporting.share)
        if not len(scores := scores[~np.isnan(scores)]):
            continue
        curve, (mean, se) = results.statistic(setting, measure), mean_and_error(scores)
        past = results.steps[cost(curve.mean, measure) < limit]
        reached = int(past[0]) if len(past) else None
        diverged = int(results.diverged(setting, measure).sum())
        labels = results.labels(setting)
        outcomes.append(Outcome(setting, labels, mean, se, reached, diverged, len(scores)))
    outcomes.sort(key=lambda outcome: cost(outcome.mean, measure))
    design = design_of(results.grid, reporting.compare)
    return Ranking(measure, reporting.share, threshold, design, outcomes)
