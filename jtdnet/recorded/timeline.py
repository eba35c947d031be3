"""Putting a log's rows in the order of time. Only a log that is out of order is held whole."""

import logging
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any

import numpy as np

from jtdnet.common.checks import InputError
from jtdnet.recorded.clocks import Pace, pace_of
from jtdnet.recorded.reading import Reading
from jtdnet.recorded.spool import Shelf
from jtdnet.recorded.steps import Rows
from jtdnet.recorded.tracks import Tracks, by_series

MOST_SAMPLED = 2**16  # steps, thinned evenly over the whole log
MANY_CLASHES = 0.05  # of the rows; a few stamps with two different rows are only slips
log = logging.getLogger("jtdnet")


class SeveralClocksError(InputError):
    """The stamps are not those of one series on one clock."""


class Steps:
    """What the times between each series' rows show, in one pass."""

    def __init__(self, chunks: Iterable[Rows]) -> None:
        self.rows = self.forward = self.back = self.clashes = self.restarts = 0
        self.in_order, self.sample = True, np.zeros(0)
        last: dict[int, Rows] = {}
        latest, thinning = -np.inf, 1
        for chunk in chunks:
            self.in_order &= bool((np.diff(chunk.time, prepend=latest) >= 0).all())
            latest = chunk.time[-1]
            for series, at in by_series(chunk.series):
                rows = chunk.at(at)
                rows = Rows.joined([last[series], rows]) if series in last else rows
                last[series] = rows.last()
                self.sample = np.append(self.sample, self._counted(rows)[::thinning])
            if len(self.sample) > MOST_SAMPLED:
                self.sample, thinning = self.sample[::2], 2 * thinning
            self.rows += len(chunk.number)
        self.coarse = self.clashes > MANY_CLASHES * self.rows + 1

    def _counted(self, rows: Rows) -> np.ndarray:
        elapsed, cells = np.diff(rows.time), rows.cells
        # A clock may start again with each episode.
        within = (np.diff(rows.episode) == 0) & ~rows.ends[:-1]
        self.restarts += int((~within & (elapsed < 0)).sum())
        self.clashes += int((within & (elapsed == 0) & (cells[1:] != cells[:-1]).any(1)).sum())
        elapsed = elapsed[within & (elapsed != 0)]
        self.forward += int((elapsed > 0).sum())
        self.back += int((elapsed < 0).sum())
        return elapsed


class Timeline:
    """`tracks(pace)` makes new `Tracks`, which go on from a model's if there is one.

    Attributes:
        order: "reversed" or "sorted", if the rows had to be.
    """

    def __init__(
        self,
        chunks: Sequence[Rows],
        reading: Reading,
        tracks: Callable[[Pace], Tracks],
        known: Pace | None,
    ) -> None:
        self.chunks, self.data, self.source = chunks, reading.data, reading.source
        self.order, self.pace, self._tracks, self._flipped = "", Pace(), tracks, False
        self._sorted: tuple[Shelf, np.ndarray] | None = None
        if not self.data.time:
            return
        self.pace = Pace(day_first=self._day_first(reading.readable, known))
        steps, sorting = self._steps(), self.data.sort is not False
        if sorting and steps.back > steps.forward:
            self._flipped, self.order = True, "reversed"
            steps = self._steps()
        plain, as_given = self.pace, self._pace(steps, known)
        self.pace = as_given._replace(falls=True)
        if as_given.period and (steps := self._steps()).back:
            self.pace = plain  # the clocks are not what is wrong
        if sorting and (steps.back or not (steps.in_order or steps.restarts)):
            disorder = steps.back
            self._sort()
            if disorder:
                self.order, steps = "sorted", self._steps()
                self._check_one_clock(steps, as_given)
        found = self._pace(steps, known)
        # Springs that were undone are no absences, and the clocks must be read as they were.
        self.pace = found._replace(springs=self.pace.springs, falls=self.pace.falls)

    @property
    def moves_rows(self) -> bool:
        return self._flipped or self._sorted is not None

    def rows(self, tracks: Tracks) -> Iterator[Rows]:
        if self._sorted is None:
            flipped = (chunk.at(np.s_[::-1]) for chunk in reversed(self.chunks))
            yield from map(tracks.on_one_clock, flipped if self._flipped else self.chunks)
            return
        shelf, order = self._sorted
        for series, clock in self._clocks.items():
            tracks[series].clock = clock
        size = len(self.chunks[0].number)
        yield from (shelf[order[start : start + size]] for start in range(0, len(order), size))

    def _steps(self) -> Steps:
        return Steps(self.rows(self._tracks(self.pace)))

    def _pace(self, steps: Steps, known: Pace | None) -> Pace:
        found = Pace(coarse=True) if steps.coarse else pace_of(steps.sample)
        found = known if known and known.period else found
        return found._replace(day_first=self.pace.day_first)

    def _day_first(self, readable: np.ndarray, known: Pace | None) -> bool:
        """Of two readings, the right one is nearly always the shorter."""
        if not readable.all():
            return bool(readable[0])
        ends = np.array([[f(c.time[:, :2], 0) for f in (np.min, np.max)] for c in self.chunks])
        spans = ends[:, 1].max(0) - ends[:, 0].min(0)
        if np.isclose(spans[0], spans[1], rtol=1e-12):
            return known.day_first if known else True
        log.warning(
            "%s: the dates can be read day first or month first, and are read %s first, which "
            "makes the log shorter; to be sure, set data.day_first",
            self.source.title,
            "day" if spans[0] < spans[1] else "month",
        )
        return bool(spans[0] < spans[1])

    def _sort(self) -> None:
        shelf, keys, done = Shelf(), [], 0
        for rows in self.rows(tracks := self._tracks(self.pace)):
            shelf[done + np.arange(len(rows.number))] = rows
            keys.append((rows.time, rows.episode, rows.series, hashed(rows.cells)))
            done += len(rows.number)
        time, episode, series, values = map(np.concatenate, zip(*keys, strict=True))
        # Each episode's rows stay together, even if their clocks overlap.
        _, episode = np.unique(episode, return_inverse=True)
        began = np.full(episode.max() + 1, np.inf)
        np.minimum.at(began, episode, time)
        # Rows of one stamp keep their order, but each repeat follows the first of its kind.
        _, firsts, kinds = np.unique(np.c_[time, series, values], True, True, axis=0)
        turn = firsts[kinds.ravel()] if not self._steps().coarse else np.arange(done)
        order = np.lexsort((turn, time, episode, began[episode]))
        self._clocks = {at: tracks[at].clock for at in np.unique(series).tolist()}
        self._sorted = shelf, order

    def _check_one_clock(self, ordered: Steps, as_given: Pace) -> None:
        """Sorting would shuffle together what are really several series, or a clock's restarts."""
        if (ordered.coarse and not as_given.coarse) or (
            as_given.period and not pace_of(ordered.sample).period
        ):
            message = (
                "the time goes back, and covers the same stretch again with other values. If the "
                "log holds several series, name their column in data.series; if the clock starts "
                "again, set data.episode; to take the rows as they come, set data.sort = false"
            )
            raise SeveralClocksError(str(self.source.error(0, self.data.times[0], message)))


def hashed(cells: np.ndarray) -> np.ndarray:
    """A number for each row, which rows that differ are most unlikely to share."""
    weights: Any = np.random.RandomState(0).randint(2**63, size=cells.shape[1], dtype=np.uint64)
    words = np.ascontiguousarray(cells + 0.0).view(np.uint64)
    mixed = ((words ^ words >> np.uint64(32)) * (weights | 1)).sum(1)
    return (mixed >> np.uint64(11)).astype(float)  # as many bits as a float holds
