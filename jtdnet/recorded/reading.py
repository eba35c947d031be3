"""From a log's cells to checked rows of numbers, for a whole file or for one live row."""

import json
from typing import Any

import numpy as np

from jtdnet.common.checks import SUM_TOLERANCE
from jtdnet.formats import cells
from jtdnet.formats.source import Chunk, Log
from jtdnet.formats.stamps import is_epoch, stamps
from jtdnet.recorded.columns import ColumnReader, Decimals, factorized, read_flags, text_at
from jtdnet.recorded.episodes import Episodes
from jtdnet.recorded.schema import Data, Schema
from jtdnet.recorded.steps import Rows

MOST_SERIES = 4096  # each has a state of its own


class Reading:
    """Goes on from the `known` columns and the `carry` of a model, if there is one."""

    def __init__(
        self, source: Log, data: Data, known: Schema | None, carry: dict[str, Any]
    ) -> None:
        self.source, self.data = source, data
        self.marks: Decimals = {}
        source.in_seconds.update(name for name in data.times if source.type_of(name) == "span")
        self.readers = {
            name: ColumnReader(
                source, name, data, None if name == data.probability else known, self.marks
            )
            for name in filter(None, (data.action, *data.predicted, data.probability))
        }
        self.episodes = Episodes(source, data, carry.get("episode"), carry.get("ended", False))
        self.series = {label: at for at, label in enumerate(known.series if known else ())}
        self.gaps: dict[str, int] = {}
        """The number of missing values in each column that has any."""
        self.dated = False
        """Whether the stamps are in seconds, and not in some unit of the log's own."""
        self.readable = np.array([data.day_first is not False, data.day_first is not True])
        """Whether every date so far can be read day first, and month first."""

    def rows(self, chunk: Chunk) -> Rows:
        data, rows, error = self.data, chunk.rows, self.source.error
        time, series = self._stamps(chunk), self._series(chunk)
        values = {name: r.read(rows, chunk.columns[name]) for name, r in self.readers.items()}
        values |= {n: read_flags(self.source, n, rows, chunk.columns[n]) for n in data.flags}

        def column(name: str | None) -> np.ndarray:
            return values[name] if name else np.zeros(len(rows))

        terminal = column(data.terminal) == 1
        ends = terminal | (column(data.truncated) == 1)
        begins, episode = self.episodes.beginnings(chunk, ends)
        bare = self.episodes.settle_blanks(chunk, values, begins)
        for name in self.readers if data.missing is not None else ():
            gaps = np.isnan(values[name])
            if count := int((gaps if name in data.observations else gaps & ~bare).sum()):
                self.gaps[name] = self.gaps.get(name, 0) + count
        predicted = np.array([values[name] for name in data.predicted]).T.copy()
        action = np.where(bare, np.nan, column(data.action))
        chance = column(data.probability)
        if data.probability:
            wrong = ~np.isnan(action) & ~((chance > 0) & (chance <= 1 + SUM_TOLERANCE))
            for at in np.flatnonzero(wrong)[:1]:
                shown = text_at(chunk.columns[data.probability], at)
                rule = "the chance that an action had is above 0 and at most 1"
                raise error(rows[at], data.probability, f"{shown!r:.40} is no probability; {rule}")
        found = Rows(rows, begins, ends, terminal, action, predicted, chance)
        return found._replace(time=time, series=series, episode=episode) if data.arranged else found

    def _stamps(self, chunk: Chunk) -> np.ndarray:
        if not self.data.times:
            return np.zeros((len(chunk.rows), 3))
        texts = joined_texts(chunk, self.data.times)
        found = stamps(texts)
        readable = np.logical_and.accumulate(~np.isnan(found[:, :2])) & self.readable
        if not readable[-1].any():
            at = readable.any(1).argmin()
            advice = "if the row holds totals or notes, remove it"
            if not np.isnan(found[at, :2]).all():
                advice = "it has day and month in another order than data.day_first or earlier rows"
            message = f"{texts[at]!r:.40} cannot be read as a date and time; {advice}"
            raise self.source.error(chunk.rows[at], self.data.times[0], message)
        self.readable, number = readable[-1], cells.numeral(texts[0].strip())
        self.dated = number is None or number != found[0, 0] or is_epoch(number)
        return found

    def _series(self, chunk: Chunk) -> np.ndarray:
        if not (names := self.data.identifiers):
            return np.zeros(len(chunk.rows), np.int32)
        firsts, codes = factorized(joined_texts(chunk, names, "\0"))
        places = []
        for index in firsts:
            texts = [text_at(chunk.columns[name], index) for name in names]
            if "" in texts:
                message = "the value is missing; every row needs its series"
                raise self.source.error(chunk.rows[index], names[texts.index("")], message)
            label = json.dumps([cells.label(text) for text in texts], ensure_ascii=False)
            if label not in self.series and len(self.series) == MOST_SERIES:
                message = f"this is past the limit of {MOST_SERIES:,} series"
                raise self.source.error(chunk.rows[index], names[0], message)
            places.append(self.series.setdefault(label, len(self.series)))
        return np.array(places, np.int32)[codes]


def joined_texts(chunk: Chunk, names: list[str], between: str = " ") -> list[str]:
    columns = (chunk.columns[name] for name in names)
    texts = [each if isinstance(each, list) else list(map(str, each.tolist())) for each in columns]
    return texts[0] if len(texts) == 1 else list(map(between.join, zip(*texts, strict=True)))
