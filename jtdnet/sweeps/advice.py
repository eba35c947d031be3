"""What to be wary of in a sweep's results. Nothing is advised on the strength of noise."""

import itertools
from collections.abc import Iterator, Sequence

import numpy as np

from jtdnet.agents.base import GAINS
from jtdnet.common.intervals import interval
from jtdnet.common.printing import counted
from jtdnet.sweeps.ranking import Outcome, Ranking
from jtdnet.sweeps.reporting import describe, is_numeric
from jtdnet.sweeps.results import Results, cost

NATURAL_ENDS = {"learner.lambda": (0, 1), "question.depth": (1,)}
SAME_WITHIN = 1e-5  # relative; what rounding alone can move an error by
MOST_EDGES = 5  # a sweep of many methods would otherwise bury its other warnings


def warnings_about(results: Results, ranking: Ranking) -> Iterator[str]:
    measure, outcomes = ranking.measure, ranking.outcomes
    if diverged := [outcome.diverged for outcome in outcomes if outcome.diverged]:
        yield (
            f"{counted(sum(diverged), 'run')} diverged, in {counted(len(diverged), 'setting')}"
            + ("." if measure in GAINS else ", whose mean error therefore counts as infinite.")
        )
    yield from itertools.islice(_edges(results, ranking), MOST_EDGES)
    if not outcomes or not np.isfinite(outcomes[0].mean):
        return
    for key, axis in results.axes.items():
        if len(axis) > 1 and _never_matters(results, key, [measure]):
            others = not _never_matters(results, key, results.measures)
            what = f"in {measure}, by which settings are ranked" if others else "that was measured"
            yield f"Sweeping {key} changed nothing {what}."


def _edges(results: Results, ranking: Ranking) -> Iterator[str]:
    """Where a method's best value of a key is at an end, and clearly beats every other value."""
    design, by_method = ranking.design, dict[str, list[Outcome]]()
    for outcome in ranking.outcomes:
        name = describe({key: outcome.labels[key] for key in design.task + design.method})
        by_method.setdefault(name, []).append(outcome)
    for (name, (best, *others)), key in itertools.product(by_method.items(), design.tuned):
        axis, value = results.axes[key], best.labels[key]
        if not is_numeric(axis) or value in NATURAL_ENDS.get(key, (0,)):
            continue
        rival = next((other for other in others if other.labels[key] != value), None)
        if value in (min(axis), max(axis)) and rival and _beats(results, ranking, best, rival):
            yield (
                f"{f'For {name}, the' if name else 'The'} best {key}, {value:g}, is at the edge of "
                f"the swept range; try {'larger' if value == max(axis) else 'smaller'} values."
            )


def _beats(results: Results, ranking: Ranking, best: Outcome, rival: Outcome) -> bool:
    """By a paired t-test, on the seeds that both have."""
    if not np.isfinite(best.mean) or np.isclose(rival.mean, best.mean, SAME_WITHIN, 0):
        return False
    ours, theirs = (
        cost(results.scores(each.setting, ranking.measure, ranking.share), ranking.measure)
        for each in (best, rival)
    )
    leads = (theirs - ours)[~np.isnan(theirs - ours)]
    if np.isinf(leads).any():  # a lead over a run that diverged has a sign, but no size
        leads = np.sign(leads)
    return len(leads) > 1 and interval(leads)[1] > 0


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
