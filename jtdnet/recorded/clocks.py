"""How often a log's rows come, and the hour that a wall clock skips or repeats."""

import datetime
from typing import Any, NamedTuple

import numpy as np

from jtdnet.formats.stamps import DAY, EPOCH, HOUR
from jtdnet.recorded.steps import Rows

JITTER = 0.3  # of a period; of stamps at random times, only 0.6 would come so near a multiple
ON_TIME, SINGLE = 0.9, 0.5  # the shares of steps that must be whole periods, and one period
RARE_ABSENCES = 0.005  # with more, an hour without rows is likelier an absence than the clocks
FEWEST_STEPS, NIGHT_ENDS = 3, 4 * HOUR
# The month and days of the Sunday on which clocks go forward, and the hours that they skip: in
# North America, Europe, New Zealand and Australia.
SPRINGS = (3, range(8, 15), [2]), (3, range(25, 32), [1, 2, 3]), (9, range(24, 31), [2])
SPRINGS += ((10, range(1, 8), [2]),)  # type: ignore[assignment]


class Pace(NamedTuple):
    period: float | None = None
    """None if the stamps are irregular."""
    coarse: bool = False
    """Whether different rows often share a stamp, so that two alike need be no repeat."""
    day_first: bool = True
    springs: bool = False
    falls: bool = False
    """Whether to look for clocks that go forward, and back."""


def pace_of(elapsed: np.ndarray) -> Pace:
    """From a sample of the times between one series' rows, without the zeros."""
    if len(elapsed) < FEWEST_STEPS:
        return Pace()
    # The lower quartile is a single step if half of them are, and the mean evens out jitter.
    usual = np.quantile(elapsed, SINGLE / 2, method="nearest")
    for _ in range(2):
        single = abs(elapsed / usual - 1) < 0.5
        usual = float(elapsed[single].mean()) if usual > 0 and single.any() else np.nan
    periods = elapsed / usual
    on_time = (abs(periods - np.maximum(periods.round(), 1)) < JITTER).mean() >= ON_TIME
    if not on_time or single.mean() < SINGLE:
        return Pace()
    return Pace(usual, springs=bool((periods > 1.5).sum() <= 1 + RARE_ABSENCES * len(periods)))


class Clock:
    """Follows one series in the log's own order."""

    def __init__(self, pace: Pace, last: Any = (np.nan, np.nan), offset: float = 0) -> None:
        self.pace, self.last, self.offset = pace, np.array(last, float), offset
        self.latest: Rows | None = None
        self.changes = 0

    @property
    def carry(self) -> dict[str, Any]:
        return {"last": self.last.tolist(), "offset": self.offset}

    def steady(self, rows: Rows) -> np.ndarray:
        """Seconds on a clock that does not change."""
        pace, period, stamps = self.pace, self.pace.period, rows.time
        wall = stamps[:, 0 if pace.day_first else 1]
        times, earlier = np.concatenate([self.last, wall]), self.latest
        self.last, self.latest = times[-2:].copy(), rows.last()
        if not period or period > HOUR * (1 + JITTER) or not (pace.falls or pace.springs):
            return wall + self.offset
        steps, near = times[1:] - times[:-1], JITTER * period
        if not (by_an_hour := abs(abs(steps[1:] - period) - HOUR) < near).any():
            return wall + self.offset
        jumps, cells = np.zeros(len(wall)), rows.cells
        before = np.vstack([earlier.cells if earlier else cells[0] * np.nan, cells[:-1]])
        for at in np.flatnonzero(by_an_hour):
            if not stamps[at, 2]:
                continue
            if steps[at + 1] > period:
                jumps[at] = -HOUR * (pace.springs and _is_spring(times[at + 1] + period + near))
            elif pace.falls and abs(steps[at] - period) < near:
                hour = (wall[at] + near) % DAY
                alike = (cells[at] == before[at]).all()
                at_night = hour < NIGHT_ENDS and hour % HOUR < period + near
                jumps[at] = HOUR * (at_night and not (alike and steps[at + 1] == 0))
        offsets = self.offset + jumps.cumsum()
        self.offset = float(offsets[-1])
        self.changes += int(np.count_nonzero(jumps))
        return wall + offsets


def _is_spring(skipped: float) -> bool:
    moment = EPOCH + datetime.timedelta(seconds=skipped)
    return moment.isoweekday() == 7 and any(
        moment.month == month and moment.day in days and moment.hour in hours
        for month, days, hours in SPRINGS
    )
