"""How the rows of a log become steps of experience."""

import itertools
from collections.abc import Iterable, Iterator
from typing import Any, NamedTuple

import jax
import numpy as np

from jtdnet.network.space import Experience
from jtdnet.recorded.schema import Data, Schema

PENDING = "action", "reward", "chance"  # of a row whose outcome is still to come


class Rows(NamedTuple):
    """Checked rows. NaN stands for no value, and a label's place stands for the label."""

    number: np.ndarray
    begins: np.ndarray
    ends: np.ndarray
    terminal: np.ndarray
    action: np.ndarray
    values: np.ndarray
    """`[rows, columns]`, for `Data.predicted`."""
    chance: np.ndarray
    """Of the action, if the log has such a column."""
    time: Any = None
    """`[rows, 3]`, each a `Stamp`; and once they are on one clock, `[rows]`."""
    series: Any = None
    episode: Any = None
    """A number for its label. These three are None unless the data is `arranged`."""

    @property
    def cells(self) -> np.ndarray:
        """All that makes one row differ from another, in numbers that equal themselves."""
        found = np.column_stack([self.values, self.action, self.ends, self.episode])
        return np.where(np.isnan(found), -np.inf, found)

    def at(self, places: Any) -> "Rows":
        return Rows(*(None if field is None else field[places] for field in self))  # type: ignore[arg-type]

    def last(self) -> "Rows":
        """To keep. It holds on to no others."""
        return self if len(self.number) == 1 else self.at(np.array([-1]))

    @staticmethod
    def joined(parts: list["Rows"]) -> "Rows":
        return Rows(*map(np.concatenate, zip(*parts, strict=True)))


class LogSteps(NamedTuple):
    experience: Experience
    rows: np.ndarray
    """Each step's row in the log, or 0 if it has none of its own."""


class Stepper:
    """Remembers from one chunk to the next what `carry` holds from one fit to the next."""

    def __init__(
        self, data: Data, schema: Schema, carry: dict[str, Any], gaps: bool = False
    ) -> None:
        self.data, self.schema = data, schema
        self.gaps_possible = gaps or data.missing is not None or data.extra_steps
        self.last = np.array(carry.get("last", [0] * len(data.predicted)), float)
        self.widths = [len(schema.channels(name)) for name in data.predicted]
        self.pending = np.array([carry.get(name) for name in PENDING], float)

    @property
    def carry(self) -> dict[str, Any]:
        values = (None if np.isnan(value) else value for value in self.pending.tolist())
        return dict(zip(PENDING, values, strict=True)) | {"last": self.last.tolist()}

    def steps(self, rows: Rows) -> LogSteps:
        data = self.data
        if data.observation_first:
            rows = self._action_first(rows)
        number, begins, _, terminal, action, values, chance, *_ = rows
        no_action = np.isnan(action)
        if data.reward:
            values[begins & no_action, -1] = 0
        missing = np.isnan(values)
        if missing.any():
            latest = np.where(missing, 0, np.arange(1, len(values) + 1)[:, None])
            known = np.vstack([self.last, values])
            values = np.take_along_axis(known, np.maximum.accumulate(latest), 0)
        values, self.last = np.concatenate([self.last[None], values]), values[-1]
        observation, stops = values.repeat(self.widths, 1), itertools.accumulate(self.widths)
        for name, stop, width in zip(data.predicted, stops, self.widths, strict=True):
            if name in self.schema.labels:
                group = observation[:, stop - width : stop]
                group[:] = group == np.arange(width)
        experience = Experience(
            np.where(no_action, 0, action).astype(np.int32),
            observation[1:],
            first=begins | no_action,
            probability=np.where(no_action, 1, chance) if data.probability else None,
            previous=observation[:-1] if data.probability else None,
            terminal=terminal if data.terminal else None,
            missing=missing.repeat(self.widths, 1) if self.gaps_possible else None,
        )
        return LogSteps(experience, number)

    def _action_first(self, rows: Rows) -> Rows:
        """Gives each row the action before it, and an episode's last action a row of its own."""
        rewarded, count = self.data.reward is not None, len(rows.number)
        # These have a place before the first row, for what is pending.
        action = np.append(self.pending[0], rows.action)
        reward = np.append(self.pending[1], rows.values[:, -1] if rewarded else np.zeros(count))
        chance = np.append(self.pending[2], rows.chance)
        terminal = np.append(False, rows.terminal)
        last = np.append(False, rows.ends) | np.append(rows.begins, False)
        extra = last & ~np.isnan(action) & (terminal | rewarded)
        self.pending = np.where(last[-1], np.nan, [action[-1], reward[-1], chance[-1]])

        place, is_extra = np.nonzero(np.stack([np.arange(count + 1) > 0, extra], 1))
        own, row, acted = is_extra == 0, place - 1, place - 1 + is_extra
        begins = own & rows.begins[row]
        values = np.where(own[:, None], rows.values[row], np.nan)
        if rewarded:
            values[:, -1] = reward[acted]
        # A terminal row with no action or reward shows the final observation itself.
        final = np.isnan(action) & (np.nan_to_num(reward) == 0)
        return Rows(
            np.where(own, rows.number[row], 0),
            begins,
            last[place] & ~(own & extra[place]),
            terminal[place] & (~own | final[place]),
            np.where(begins, np.nan, action[acted]),
            values,
            chance[acted],
        )


def in_sizes(batches: Iterable[LogSteps], size: int) -> Iterator[LogSteps]:
    """The same steps, `size` at a time."""

    def part(batch: LogSteps, start: int, stop: int | None) -> LogSteps:
        return jax.tree.map(lambda array: array[start:stop], batch)

    def joined() -> LogSteps:
        return jax.tree.map(lambda *arrays: np.concatenate(arrays), *held)

    held, count = [], 0
    for batch in batches:
        held.append(batch)
        if (count := count + len(batch.rows)) >= size:
            whole, used = joined(), count - count % size
            yield from (part(whole, start, start + size) for start in range(0, used, size))
            held, count = [part(whole, used, None)], count - used
    if count:
        yield joined()
