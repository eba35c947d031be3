"""Simple predictors of the held-out steps, which a complete model must not lose to.

A rival is a table of running means, by one earlier action or observation or by a whole history. It
corrects the model, or the observation's overall mean, by the errors at earlier steps alone. So if
the model is right, the chance that a rival saves a total squared error of s is about exp(-2 s) at
most, by Hoeffding's lemma, however many cells it has and however rare the observation is.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from jtdnet.common import printing
from jtdnet.discovery.evidence import NOTICEABLE
from jtdnet.discovery.graph import UNKNOWN
from jtdnet.discovery.past import Past
from jtdnet.network.space import Space
from jtdnet.network.symbols import Alphabet, Steps

LONGEST_LAG = 128  # each lag costs a pass over the steps
MOST_STEPS = 100_000  # ample to show a gain of `NOTICEABLE`
FALSE_ALARMS = 0.001  # the chance that any rival at all beats a model that is right
RARE_SHARE = 0.25  # of its variance; this counts too, since a rare bit's errors are all small
PRIOR_STEPS = 2  # a cell starts as if from so many, so that its first outcome does not rule it


class Miss(NamedTuple):
    """An observation that a simple predictor foresees better than the model does."""

    observation: str
    source: str
    """What it is predicted from, in words."""
    lag: int
    """How many steps back that reaches. 0 is the action that led to the observation."""
    rmse: float
    model_rmse: float
    """Both are over the held-out steps at which the observation and the source are known."""

    def __str__(self) -> str:
        return (
            f"{self.observation!r} is predicted from {self.source} with an RMSE of "
            f"{self.rmse:.3f}, where the model has {self.model_rmse:.3f}"
        )


class Rival(NamedTuple):
    source: str
    lag: int
    cells: np.ndarray
    """`[steps]`, `UNKNOWN` where it has nothing to go by."""


def misses(space: Space, steps: Steps, predictions: np.ndarray) -> tuple[Miss, ...]:
    """At most one for each observation, worst first. `predictions` is `[steps, observations]`."""
    alphabet = Alphabet(space)
    shown, start = (
        np.where(symbols == alphabet.size, UNKNOWN, symbols - alphabet.firsts)[:, :-1]
        for symbols in (steps.symbols, steps.start)
    )
    past = Past(np.asarray(steps.action, int), shown, np.asarray(steps.first), start)
    symbols = np.asarray(steps.symbols)[:, alphabet.factor_of[alphabet.lit]]
    outcomes = np.where(symbols == alphabet.size, np.nan, symbols == alphabet.lit)

    names = ["the action", *(repr(space.observations[bit]) for bit in alphabet.bits)]
    names += [f"the category ({printing.some(group)})" for group in space.one_hot]
    latest, histories = Rival("the latest action", 0, past.action), list(_history_rivals(past))
    tables = 1 + 2 * LONGEST_LAG * len(names) + len(histories)
    margin = np.log(2 * tables * len(space.observations) / FALSE_ALARMS) / 2

    found = []
    for index, singles in enumerate(_best_singles(past, names, outcomes, predictions)):
        best, worst = 0.0, None
        for rival in latest, *singles, *histories:
            for how, saved, errors in _wins(rival.cells, outcomes[:, index], predictions[:, index]):
                if saved > best + margin:  # so a simpler rival keeps its place in a near tie
                    best = saved
                    worst = Miss(space.observations[index], rival.source + how, rival.lag, *errors)
        if worst:
            found.append((best, worst))
    return tuple(miss for _, miss in sorted(found, reverse=True))


def _history_rivals(past: Past) -> Iterator[Rival]:
    every = list(range(past.moments.shape[1]))
    for name, columns in ("actions", [0]), ("observations", every[1:]), ("steps", every):
        for length, cells in past.histories(columns):
            source = f"the latest action and the {printing.counted(length, name[:-1])} before it"
            yield Rival(source, length, cells)


def _best_singles(
    past: Past, names: list[str], outcomes: np.ndarray, predictions: np.ndarray
) -> Iterator[list[Rival]]:
    """For each observation, the lags that promise most, without and with the latest action.

    Sums by matrix products rank all the lags, so that only these few are run step by step.
    """
    sizes = np.maximum(past.moments.max(0), 0) + 1
    lit = np.hstack([past.moments[:, [c]] == np.arange(size) for c, size in enumerate(sizes)])
    lit = np.vstack([lit, np.zeros_like(lit[0])])  # the row that `UNKNOWN` picks
    errors, firsts = outcomes - predictions, np.cumsum(sizes) - sizes
    terms = np.nan_to_num(np.hstack([~np.isnan(outcomes), outcomes, errors, errors**2]))
    groups = [np.flatnonzero(past.action == action) for action in np.unique(past.action)]
    parts = [(times, terms[times].astype(np.float32)) for times in groups]
    promise = np.zeros((2, 2, LONGEST_LAG, len(names), outcomes.shape[1]))
    for lag in range(1, LONGEST_LAG + 1):
        rows = past.back(lag)
        sums = np.array([lit.take(rows[at], 0).T.astype(np.float32) @ part for at, part in parts])
        for paired, table in enumerate([sums.sum(0, keepdims=True), sums]):
            count, ones, error, squares = np.split(table, 4, -1)
            count = np.maximum(count, 1)
            left = np.array([ones - ones**2 / count, squares - error**2 / count])
            saved = squares - left * (1 + np.log(count) / count)  # less the cost of learning a mean
            promise[paired, :, lag - 1] = np.add.reduceat(saved.sum(1), firsts, 1)

    def rival(paired: int, place: int) -> Rival:
        lag, column = divmod(place + len(names), len(names))
        cells = past.earlier(past.moments[:, column], lag)
        source = f"{names[column]} {printing.counted(lag, 'step')} earlier"
        if not paired:
            return Rival(source, lag, cells)
        cells = np.where(cells == UNKNOWN, UNKNOWN, cells * sizes[0] + past.action)
        return Rival(f"{source} and the latest action", lag, cells)

    for best in promise.reshape(2, 2, -1, outcomes.shape[1]).argmax(2).transpose(2, 0, 1).tolist():
        yield [rival(paired, place) for paired in (0, 1) for place in dict.fromkeys(best[paired])]


def _wins(
    cells: np.ndarray, outcomes: np.ndarray, predictions: np.ndarray
) -> Iterator[tuple[str, float, list[float]]]:
    """Where a table does noticeably better: how, the squared error saved, and both RMSEs."""
    times = np.flatnonzero((cells != UNKNOWN) & ~np.isnan(outcomes))
    if not len(times):
        return
    least = min(NOTICEABLE**2, RARE_SHARE * np.nanvar(outcomes) or np.inf)
    keys = cells[times].astype(np.min_scalar_type(cells.max()))  # small types sort far faster
    times = times[np.argsort(keys, kind="stable")]
    outcomes, predictions, places = outcomes[times], predictions[times], np.arange(len(times))
    firsts = np.maximum.accumulate(places * (np.diff(cells[times], prepend=UNKNOWN) != 0))
    model = np.mean((outcomes - predictions) ** 2)
    for how, base in ("", outcomes.mean()), (", together with the model,", predictions):
        before = np.cumsum(outcomes - base) - (outcomes - base)
        guesses = base + (before - before[firsts]) / (places - firsts + PRIOR_STEPS)
        own = np.mean((outcomes - guesses.clip(0, 1)) ** 2)
        if model - own > least:
            yield how, (model - own) * len(times), np.sqrt([own, model]).tolist()
