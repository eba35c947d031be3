"""A first pass over a log, which checks every cell before anything is learned."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from jtdnet.common.checks import SUM_TOLERANCE, InputError
from jtdnet.formats import cells
from jtdnet.formats.logs import open_log
from jtdnet.formats.source import Chunk
from jtdnet.recorded.columns import (
    ColumnReader,
    Decimals,
    LogCell,
    check_decimal_marks,
    read_flags,
    text_at,
)
from jtdnet.recorded.episodes import Episodes
from jtdnet.recorded.schema import Data, Schema
from jtdnet.recorded.spool import Spool
from jtdnet.recorded.steps import LogSteps, Rows, Stepper, in_sizes

ROWS_AT_ONCE = 8192
MOST_CELLS = 2**18  # at once, so that a wide log takes no more memory


class Survey:
    """Finds the schema, or holds the log to the one that a model already has.

    The values go to a temporary file, so the log is parsed once and memory stays flat.

    Attributes:
        rows: How many the log has.
        steps: How many `batches` yields: one for each row, and some for episodes' last actions.
        gaps: The number of missing values in each column that has any.
        largest: The greatest size of any number, and at least 1.
        carry: After the last batch, what a later survey needs to go on from this one.
    """

    def __init__(
        self, log: Any, data: Data, known: Schema | None = None, carry: dict[str, Any] | None = None
    ) -> None:
        keep_blank = "" in (data.missing or ()) and not data.episodes and not data.flags
        self.source = source = open_log(log, data.columns, data.encoding, keep_blank)
        self.data, self.name, self.error = data, source.name, source.error
        self.carry = self._start = carry or {}
        marks: Decimals = {}
        self.readers = {
            name: ColumnReader(
                source, name, data, None if name == data.probability else known, marks
            )
            for name in filter(None, (data.action, *data.predicted, data.probability))
        }
        self.episodes = Episodes(
            source, data, self._start.get("episode"), self._start.get("ended", False)
        )
        self.rows, self._spool = 0, Spool()
        self.gaps: dict[str, int] = {}
        for chunk in source.chunks(max(1, min(ROWS_AT_ONCE, MOST_CELLS // len(data.columns)))):
            self._spool.append(self._checked(chunk))
            self.rows += len(chunk.rows)
        if not self.rows:
            raise InputError(f"{source.title} has no rows below its header")
        if self.episodes.count == self.rows > 1 and not data.extra_steps:
            raise self.error(
                0,
                (data.episodes or data.flags)[0],
                "every row starts a new episode, so nothing can be learned; "
                "put each episode's rows together",
            )
        check_decimal_marks(source, marks, data.decimal)
        self.largest = max(reader.largest for reader in self.readers.values())
        self.schema = known or self._schema()
        self.steps = self.rows
        if data.extra_steps:
            stepper = Stepper(data, self.schema, self._start)
            self.steps = sum(len(stepper.steps(rows).rows) for rows in self._spooled())

    def batches(self, size: int) -> Iterator[LogSteps]:
        """Every step, `size` at a time, as NumPy arrays."""
        stepper = Stepper(self.data, self.schema, self._start)
        yield from in_sizes(map(stepper.steps, self._spooled()), size)
        self.carry = {"episode": self.episodes.label, "ended": self.episodes.ended} | stepper.carry

    def outside_unit(self, column: str) -> LogCell | None:
        """The first value below 0 or above 1."""
        return self.readers[column].first.get("outside") if column in self.readers else None

    def _checked(self, chunk: Chunk) -> Rows:
        data, rows = self.data, chunk.rows
        values = {name: r.read(rows, chunk.columns[name]) for name, r in self.readers.items()}
        values |= {n: read_flags(self.source, n, rows, chunk.columns[n]) for n in data.flags}

        def column(name: str | None) -> np.ndarray:
            return values[name] if name else np.zeros(len(rows))

        terminal = column(data.terminal) == 1
        ends = terminal | (column(data.truncated) == 1)
        begins = self.episodes.beginnings(chunk, ends)
        bare = self.episodes.settle_blanks(chunk, values, begins)
        for name in self.readers:
            gaps = np.isnan(values[name])
            if count := int((gaps if name in data.observations else gaps & ~bare).sum()):
                self.gaps[name] = self.gaps.get(name, 0) + count
        predicted = np.stack([values[name] for name in data.predicted], 1)
        action = np.where(bare, np.nan, column(data.action))
        chance = column(data.probability)
        if data.probability:
            wrong = ~np.isnan(action) & ~((chance > 0) & (chance <= 1 + SUM_TOLERANCE))
            for at in np.flatnonzero(wrong)[:1]:
                shown = text_at(chunk.columns[data.probability], at)
                rule = "the chance that an action had is above 0 and at most 1"
                raise self.error(
                    rows[at], data.probability, f"{shown!r:.40} is no probability; {rule}"
                )
        return Rows(rows, begins, ends, terminal, action, predicted, chance)

    def _spooled(self) -> Iterator[Rows]:
        # Labels were numbered as they came, and the schema has them sorted.
        orders = {
            name: np.array([*map(labels.index, self.readers[name].places), np.nan])
            for name, labels in self.schema.labels.items()
            if self.readers[name].fixed is None
        }
        for rows in self._spool:
            columns = dict(zip(self.data.predicted, rows.values.T, strict=True))
            for name, order in orders.items():
                column = columns.get(name, rows.action)
                column[:] = order[np.where(np.isnan(column), -1, column).astype(int)]
            yield rows

    def _schema(self) -> Schema:
        labels = {}
        readers = [(name, r) for name, r in self.readers.items() if name != self.data.probability]
        for name, reader in readers:
            if reader.fixed or reader.places:
                labels[name] = reader.fixed or cells.in_order(set(reader.places))
            elif "number" not in reader.first and not reader.real:
                raise self.error(0, name, "every value is missing; leave the column out")
        return Schema(labels, [name for name, r in readers if r.real or "real" in r.first])
