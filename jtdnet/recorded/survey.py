"""A first pass over a log, which checks every cell before anything is learned."""

import dataclasses
from collections import Counter
from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np

from jtdnet.common.checks import InputError
from jtdnet.formats import cells
from jtdnet.formats.logs import open_log
from jtdnet.formats.table import Expected
from jtdnet.recorded.clocks import Pace
from jtdnet.recorded.columns import LogCell, check_decimal_marks
from jtdnet.recorded.reading import Reading
from jtdnet.recorded.schema import Data, Schema
from jtdnet.recorded.sentinels import Extremes
from jtdnet.recorded.spool import Spool
from jtdnet.recorded.steps import LogSteps, Rows, Stepper, in_sizes
from jtdnet.recorded.timeline import Timeline
from jtdnet.recorded.tracks import Tracks

GAPS_FOR_A_ROW, GAPS_ANYWAY = 10, 10_000  # more would take long, and teach nothing
ROWS_AT_ONCE = 8192
MOST_CELLS = 2**18  # at once, so that a wide log takes no more memory


class Survey:
    """Finds the schema, or holds the log to the one that a model already has.

    The values go to a temporary file, so the log is parsed once and memory stays flat.

    Attributes:
        rows: How many the log has.
        steps: How many `batches` yields: a row's, an absent row's, or an episode's last action.
        counts: Of rows that were "absent" or "repeats", "long" absences, and "clocks" changed.
        repeated: The numbers of rows that were dropped, each with that of the row it repeats.
        gaps: The number of missing values in each column that has any.
        largest: The greatest size of any number, and at least 1.
        carry: After the last batch, what a later survey needs to go on from this one.
    """

    def __init__(
        self, log: Any, data: Data, known: Schema | None = None, carry: dict[str, Any] | None = None
    ) -> None:
        keep_blank = "" in (data.missing or ()) and not data.episodes and not data.flags
        labelled = [*data.categories, data.action, *data.episodes, *data.identifiers]
        labelled += known.labels if known else ()
        expected = Expected(keep_blank and not data.time, data.missing or (), labelled)
        self.source = source = open_log(log, data.columns, data.encoding, expected)
        self.data, self.name, self.error = data, source.name, source.error
        self.carry = self._start = carry or {}
        self.reading = reading = Reading(source, data, known, self._start)
        self.readers, self.episodes, self.gaps = reading.readers, reading.episodes, reading.gaps
        self.rows, self._spool, self.repeated = 0, Spool(), Spool()
        self.extremes = [Extremes() for _ in data.predicted]
        for chunk in source.chunks(max(1, min(ROWS_AT_ONCE, MOST_CELLS // len(data.columns)))):
            self._spool.append(rows := reading.rows(chunk))
            self.rows += len(chunk.rows)
            for extremes, values in zip(self.extremes, rows.values.T, strict=True):
                extremes.add(values)
        if not self.rows:
            raise InputError(f"{source.title} has no rows below its header")
        if self.episodes.count == self.rows > 1 and not data.extra_steps and not data.series:
            raise self.error(
                0,
                (data.episodes or data.flags)[0],
                "every row starts a new episode, so nothing can be learned; "
                "put each episode's rows together",
            )
        check_decimal_marks(source, reading.marks, data.decimal)
        self.largest = max(reader.largest for reader in self.readers.values())
        self.schema = dataclasses.replace(known or self._schema(), series=list(reading.series))
        self.steps, self.timeline, self.counts = self.rows, None, Counter[str]()
        if data.arranged:
            pace = Pace(**self._start["pace"]) if self._start.get("pace") else None
            self.timeline = Timeline(self._spool, reading, self._tracks, pace)
        if data.arranged or data.extra_steps:
            self.steps = sum(len(steps.rows) for steps in self._all_steps(counting=True))

    def batches(self, size: int) -> Iterator[LogSteps]:
        """Every step, `size` at a time, as NumPy arrays."""
        return in_sizes(self._all_steps(), size)

    def _tracks(self, pace: Pace) -> Tracks:
        return Tracks(self.data, self.schema, self._start, pace, self.counts["absent"] > 0)

    def _all_steps(self, counting: bool = False) -> Iterator[LogSteps]:
        ends = {"episode": self.episodes.label, "ended": self.episodes.ended}
        if self.timeline is None:
            stepper = Stepper(self.data, self.schema, self._start)
            yield from map(stepper.steps, self._relabelled(self._spool))
            self.carry = ends | stepper.carry
            return
        tracks = self._tracks(self.timeline.pace)
        tracks.most_absent = GAPS_FOR_A_ROW * self.rows + GAPS_ANYWAY
        for rows in self._relabelled(self.timeline.rows(tracks)):
            if (steps := tracks.steps(rows)) is not None:
                yield steps
            for pairs in tracks.repeated if counting else ():
                self.repeated.append(pairs)
            tracks.repeated.clear()
        self.carry = ends | tracks.carry
        self.counts = tracks.counts + Counter(clocks=tracks.changes)

    def outside_unit(self, column: str) -> LogCell | None:
        """The first value below 0 or above 1."""
        return self.readers[column].first.get("outside") if column in self.readers else None

    def _relabelled(self, chunks: Iterable[Rows]) -> Iterator[Rows]:
        # Labels were numbered as they came, and the schema has them sorted.
        orders = {
            name: np.array([*map(labels.index, self.readers[name].places), np.nan])
            for name, labels in self.schema.labels.items()
            if self.readers[name].fixed is None
        }
        for rows in chunks:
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
