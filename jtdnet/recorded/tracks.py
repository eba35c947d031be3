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
        self.cells, self.number = np.zeros(0), 0

    @property
    def carry(self) -> dict[str, Any]:
        own = {name: getattr(self, name) for name in ("time", "episode", "ended")}
        return self.stepper.carry | own | {"clock": self.clock.carry}

    def steps(self, rows: Rows) -> tuple[LogSteps, np.ndarray] | None:
        """Also the place among `rows` of the one that each step goes with."""
        data, pace, counts = self.tracks.data, self.tracks.pace, self.tracks.counts
        kept = np.flatnonzero(~self._repeats(rows))
        if len(kept) < len(rows.number):
            rows = rows.at(kept)
        if not len(kept):
            return None
        elapsed = rows.time - np.append(self.time, rows.time[:-1])
        begins = np.append(self.ended, rows.ends[:-1]) | (elapsed < 0) & (data.sort is not False)
        begins |= rows.episode != np.append(self.episode, rows.episode[:-1])
        self.time, self.episode = float(rows.time[-1]), float(rows.episode[-1])
        self.ended, absent = bool(rows.ends[-1]), np.zeros(len(kept), int)
        if pace.period and data.fill_gaps is not False:
            lacking = np.where(begins, 0, np.maximum(np.round(elapsed / pace.period) - 1, 0))
            long = lacking > (LONGEST_GAP if data.longest_gap is None else data.longest_gap)
            absent, begins = np.where(long, 0, lacking).astype(int), begins | long
            counts.update(absent=int(absent.sum()), long=int(long.sum()))
            if counts["absent"] > self.tracks.most_absent:
                raise InputError(
                    f"over {self.tracks.most_absent:,} rows are absent, which is past the limit; "
                    "lower data.longest_gap, or set data.fill_gaps = false"
                )
        steps = self.stepper.steps(self._with_gaps(rows._replace(begins=begins), absent))
        own = np.maximum((steps.rows > 0).cumsum() - 1 + (steps.rows < 0), 0)
        return steps._replace(rows=np.maximum(steps.rows, 0)), kept[own]

    def _repeats(self, rows: Rows) -> np.ndarray:
        """Rows with the stamp and values of the one before. It must be of this log, too."""
        cells = rows.cells
        before = np.vstack([self.cells if self.number else cells[0] * np.nan, cells[:-1]])
        same = (rows.time == np.append(self.time, rows.time[:-1])) & (cells == before).all(1)
        same &= self.tracks.drops_repeats
        numbers = np.append(self.number, rows.number)
        firsts = numbers[np.maximum.accumulate(np.where(same, 0, np.arange(1, len(numbers))))]
        self.cells, self.number = cells[-1], firsts[-1]
        if same.any():
            self.tracks.counts.update(repeats=int(same.sum()))
            self.tracks.repeated.append((rows.number[same], firsts[same]))
        return same

    def _with_gaps(self, rows: Rows, absent: np.ndarray) -> Rows:
        """An absent row has the number -1."""
        if not absent.any():
            return rows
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
        time = np.empty(len(rows.number))
        for series, at in by_series(rows.series):
            time[at] = self[series].clock.steady(rows.time[at], rows.cells[at])
        return rows._replace(time=time)

    def steps(self, rows: Rows) -> LogSteps | None:
        parts, turns = [], []
        for series, at in by_series(rows.series):
            if found := self[series].steps(rows.at(at)):
                (experience, numbers), own = found
                if self.data.series:
                    experience = experience._replace(state=np.full(len(own), series, np.int32))
                parts.append(LogSteps(experience, numbers))
                turns.append(at[own])
        if len(parts) < 2:
            return parts[0] if parts else None
        order = np.concatenate(turns).argsort(kind="stable")
        return jax.tree.map(lambda *arrays: np.concatenate(arrays)[order], *parts)


def by_series(series: np.ndarray) -> Iterator[tuple[int, np.ndarray]]:
    """Each series, and its places in order."""
    order = series.argsort(kind="stable")
    alone = series[order[0]] == series[order[-1]]  # splitting would slow a live row down
    for at in [order] if alone else np.split(order, np.flatnonzero(np.diff(series[order])) + 1):
        yield int(series[at[0]]), at
