"""Rows in the order of time become steps, each series by itself: less repeats, and with gaps."""

from collections import Counter
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np

from jtdnet.common.checks import InputError
from jtdnet.recorded.clocks import Clock, Pace
from jtdnet.recorded.schema import Data, Schema
from jtdnet.recorded.steps import LogSteps, Rows, Stepper

LONGEST_GAP = 1000  # steps; a longer absence outlasts every cycle that is looked for


class Track:
    """One series."""

    def __init__(self, tracks: "Tracks", carry: dict[str, Any]) -> None:
        self.tracks, self.stepper = tracks, Stepper(tracks.data, tracks.schema, carry, tracks.gaps)
        self.clock = Clock(tracks.pace, **carry.get("clock", {}))
        self.time, self.episode = (float(carry.get(name, "nan")) for name in ("time", "episode"))
        self.ended = carry.get("ended", True)
        self.latest: Rows | None = None

    @property
    def carry(self) -> dict[str, Any]:
        own = {name: getattr(self, name) for name in ("time", "episode", "ended")}
        return self.stepper.carry | own | {"clock": self.clock.carry}

    def steps(self, rows: Rows) -> tuple[LogSteps, np.ndarray] | None:
        """Also the place among `rows` of the one that each step goes with."""
        kept, elapsed = np.arange(len(rows.number)), rows.time - _before(self.time, rows.time)
        if not elapsed.all():
            kept = np.flatnonzero(~self._repeats(rows, elapsed))
            rows, elapsed = rows.at(kept), elapsed[kept]
        if not len(kept):
            return None
        begins = _before(self.ended, rows.ends) | (
            rows.episode != _before(self.episode, rows.episode)
        )
        if self.tracks.data.sort is not False:
            begins |= elapsed < 0
        self.time, self.episode = float(rows.time[-1]), float(rows.episode[-1])
        self.ended, self.latest = bool(rows.ends[-1]), rows.last()
        rows = rows._replace(begins=begins)
        period = self.tracks.data.fill_gaps is not False and self.tracks.pace.period
        if period and (elapsed >= 1.5 * period).any():
            rows = self._with_gaps(rows, elapsed / period)
        experience, numbers = self.stepper.steps(rows)
        if len(numbers) != len(kept):
            kept = kept[np.maximum((numbers > 0).cumsum() - 1 + (numbers < 0), 0)]
        return LogSteps(experience, np.maximum(numbers, 0)), kept

    def _repeats(self, rows: Rows, elapsed: np.ndarray) -> np.ndarray:
        """Rows with the stamp and values of the one before. It must be of this log, too."""
        cells, last = rows.cells, self.latest
        before = np.vstack([last.cells[-1] if last else cells[0] * np.nan, cells[:-1]])
        same = (elapsed == 0) & (cells == before).all(1) & self.tracks.drops_repeats
        if same.any():
            numbers = np.append(last.number[-1] if last else 0, rows.number)
            firsts = numbers[np.maximum.accumulate(np.where(same, 0, np.arange(1, len(numbers))))]
            self.tracks.counts.update(repeats=int(same.sum()))
            self.tracks.repeated.append((rows.number[same], firsts[same]))
        return same

    def _with_gaps(self, rows: Rows, periods: np.ndarray) -> Rows:
        """An absent row has the number -1."""
        longest, counts = self.tracks.data.longest_gap, self.tracks.counts
        lacking = np.where(rows.begins, 0, np.maximum(np.round(periods) - 1, 0))
        long = lacking > (LONGEST_GAP if longest is None else longest)
        absent = np.where(long, 0, lacking).astype(int)
        counts.update(absent=int(absent.sum()), long=int(long.sum()))
        if counts["absent"] > self.tracks.most_absent:
            raise InputError(
                f"over {self.tracks.most_absent:,} rows are absent, which is past the limit; "
                "lower data.longest_gap, or set data.fill_gaps = false"
            )
        rows = rows._replace(begins=rows.begins | long)
        rows = rows.at(np.repeat(np.arange(len(absent)), absent + 1))
        gap = np.ones(len(rows.number), bool)
        gap[(absent + 1).cumsum() - 1] = False
        rows.number[gap], rows.values[gap] = -1, np.nan
        rows.ends[gap] = rows.terminal[gap] = False
        if self.tracks.data.action:
            rows.action[gap] = np.nan
        return rows


class Tracks:
    """Every series. A step's `state` is the number of its series, if the log has several."""

    def __init__(
        self, data: Data, schema: Schema, carry: dict[str, Any], pace: Pace, gaps: bool = True
    ) -> None:
        self.data, self.schema, self.pace, self.gaps = data, schema, pace, gaps
        self.drops_repeats = bool(data.time) and data.drop_repeats is not False and not pace.coarse
        self.counts: Counter[str] = Counter()
        self.repeated: list[tuple[np.ndarray, np.ndarray]] = []
        """Numbers of dropped rows, and of those that they repeat, until they are taken."""
        self.most_absent = np.inf
        self._tracks = {int(at): Track(self, each) for at, each in carry.get("tracks", {}).items()}

    def __getitem__(self, series: int) -> Track:
        if series not in self._tracks:
            self._tracks[series] = Track(self, {})
        return self._tracks[series]

    @property
    def carry(self) -> dict[str, Any]:
        tracks = {str(at): track.carry for at, track in self._tracks.items()}
        return {"pace": self.pace._asdict(), "tracks": tracks}

    @property
    def changes(self) -> int:
        """How often the clocks were changed."""
        return max(track.clock.changes for track in self._tracks.values())

    def on_one_clock(self, rows: Rows) -> Rows:
        """With one reading of each stamp, and any change of the clocks undone."""
        if not self.data.series:
            return rows._replace(time=self[0].clock.steady(rows))
        time = np.empty(len(rows.number))
        for series, at in by_series(rows.series):
            time[at] = self[series].clock.steady(rows.at(at))
        return rows._replace(time=time)

    def steps(self, rows: Rows) -> LogSteps | None:
        if not self.data.series:
            return found[0] if (found := self[0].steps(rows)) else None
        parts, turns = [], []
        for series, at in by_series(rows.series):
            if found := self[series].steps(rows.at(at)):
                (experience, numbers), own = found
                experience = experience._replace(state=np.full(len(own), series, np.int32))
                parts.append(LogSteps(experience, numbers))
                turns.append(at[own])
        if len(parts) < 2:
            return parts[0] if parts else None
        order = np.concatenate(turns).argsort(kind="stable")
        return jax.tree.map(lambda *arrays: np.concatenate(arrays)[order], *parts)


def _before(first: Any, values: np.ndarray) -> np.ndarray:
    """Each value's forerunner."""
    return np.concatenate([[first], values[:-1]])


def by_series(series: np.ndarray) -> Iterator[tuple[int, np.ndarray]]:
    """Each series, and its places in order."""
    order = series.argsort(kind="stable")
    alone = series[order[0]] == series[order[-1]]  # splitting would slow a live row down
    for at in [order] if alone else np.split(order, np.flatnonzero(np.diff(series[order])) + 1):
        yield int(series[at[0]]), at
