"""Scoring a log's predictions against what they turned out to be worth, beside two baselines.

Returns are worked out from the end of the log, so the predictions wait in a temporary file.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jtdnet.network.intake import checked_step
from jtdnet.network.questions import LinearQuestion, Question
from jtdnet.network.roots import Roots
from jtdnet.network.space import Experience
from jtdnet.recorded.baseline import RunningMean, if_unchanged, series_of
from jtdnet.recorded.series import places_for
from jtdnet.recorded.spool import Spool
from jtdnet.running.outcomes import UNSETTLED, Worth, worked_back
from jtdnet.running.runs import padded

HORIZONS_DRAWN = 6  # of the longest, so that its returns are seen to rise and fall
ROWS_DRAWN = 150, 600  # the fewest that show a pattern, and the most that can be read


class Score(NamedTuple):
    """Errors against the actual returns; NaN if the log settled none."""

    name: str
    horizon: str
    rmse: float
    persistence_rmse: float
    running_mean_rmse: float


class Stretch(NamedTuple):
    """A part of the log, to draw."""

    rows: np.ndarray
    observations: np.ndarray
    predictions: np.ndarray
    returns: np.ndarray


class Scorer:
    def __init__(self, baseline: RunningMean, series: int) -> None:
        self.question, self.roots, self._shared = baseline.question, baseline.roots, baseline.shared
        self._chunk = baseline.chunk
        self._spool, self._counts = Spool(), np.zeros(max(series, 1), int)
        self._series = np.int32(0)
        self.nothing_later = Worth.unknown(len(self.question))
        if series:
            rows = places_for(series), len(self.question)
            self.nothing_later = Worth(*(np.broadcast_to(x, rows) for x in self.nothing_later))  # type: ignore[arg-type]

    def _drawn(self) -> range:
        """Of the last row's series, the last steps in which the longest returns are settled."""
        longest = min(np.abs(np.nan_to_num(self.roots.discounts)).max(), 0.999)
        length = int(np.clip(HORIZONS_DRAWN / (1 - longest), *ROWS_DRAWN))
        unsettled = math.ceil(math.log(UNSETTLED) / math.log(max(longest, 0.1)))
        end = max(self._counts[self._series] - unsettled, length)
        return range(end - length, end)

    def add(
        self, experience: Experience, rows: np.ndarray, y: np.ndarray, means: np.ndarray
    ) -> None:
        self._series = series_of(experience)[-1]
        self._counts += np.bincount(series_of(experience), minlength=len(self._counts))
        self._spool.append((experience, rows, y, means))

    def scored(
        self, experience: Experience, y: np.ndarray, means: np.ndarray, later: Worth
    ) -> tuple[Worth, Array, Array]:
        steps, *guesses = padded((experience, y, means), self._chunk)
        steps.first[len(y) :] = True  # so no return reaches past the log
        return _scored(*self._shared, steps, *guesses, later)

    def finish(self) -> tuple[np.ndarray, Stretch]:
        """By node, the squared errors of the network and of both baselines, and their count."""
        sums, later = np.zeros((4, len(self.question))), self.nothing_later
        first, drawn, parts = self._counts[self._series], self._drawn(), []
        for experience, rows, y, means in reversed(self._spool):
            later, actual, errors = self.scored(experience, y, means, later)
            sums += np.asarray(errors)
            own = np.flatnonzero(series_of(experience) == self._series)
            first -= len(own)
            if len(at := own[max(drawn.start - first, 0) : max(drawn.stop - first, 0)]):
                gaps = False if experience.missing is None else experience.missing
                signal = np.where(gaps, np.nan, experience.observation)
                parts.append([x[at] for x in (rows, signal, y, np.asarray(actual))])
        return sums, Stretch(*map(np.concatenate, zip(*parts[::-1], strict=True)))


@jax.jit
def _scored(
    question: Question,
    roots: Roots,
    experience: Experience,
    y: Array,
    means: Array,
    later: Worth,
) -> tuple[Worth, Array, Array]:
    experience = checked_step(question.space, experience, experience.action.shape)
    later, actual = worked_back(question, roots, experience, later)
    mean = if_unchanged(question, roots, means)
    counted = ~jnp.isnan(actual) & ~jnp.isnan(mean)
    guesses = y, if_unchanged(question, roots, experience.observation), mean
    errors = [jnp.where(counted, (guess - actual) ** 2, 0).sum(0) for guess in guesses]
    return later, actual, jnp.stack([*errors, counted.sum(0, dtype=float)])


def horizons(question: LinearQuestion, roots: Roots) -> list[str]:
    """A few words on how far ahead each node looks."""
    return [
        f"gamma {gamma:.15g}".replace("nan", "by symbol")
        if node in parents
        else "further"
        if parents
        else "next step"
        for node, (parents, gamma) in enumerate(zip(question.parents, roots.discounts, strict=True))
    ]


def pooled(sums: np.ndarray, labels: list[tuple[str, str]]) -> list[Score]:
    """A score for each different (name, horizon) among the nodes' labels."""
    totals: dict[tuple[str, str], np.ndarray] = {}
    for label, column in zip(labels, sums.T, strict=True):
        totals[label] = totals.get(label, 0) + column
    with np.errstate(invalid="ignore"):
        return [Score(*label, *np.sqrt(t[:3] / t[3]).tolist()) for label, t in totals.items()]
