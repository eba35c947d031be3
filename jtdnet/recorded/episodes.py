"""Where a log's episodes begin, and which of its rows may go without an action."""

import json
import logging
import zlib

import numpy as np

from jtdnet.formats import cells
from jtdnet.formats.source import Chunk, Log
from jtdnet.recorded.columns import BLANK, GAP, LogCell, factorized, missing_value, text_at
from jtdnet.recorded.schema import Data


class Episodes:
    """Follows a log from its first row. `label` and `ended` are those of the row before."""

    def __init__(self, source: Log, data: Data, label: str | None, ended: bool) -> None:
        self.source, self.data, self.ended, self.count = source, data, ended, 0
        self.label = cells.label(label) if label else label
        self._recent: list[str | None] = [None, None]  # this log's last two labels
        self._rows = self._since = 0
        self._warned = False
        self._open: LogCell | None = None  # a blank, which is a fault if its episode goes on

    def beginnings(self, chunk: Chunk, ends: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """In the log's own order. Also a number for each row's label."""
        begins, numbers = np.concatenate([[self.ended], ends[:-1]]), []
        if self.label == "" and not self.data.episodes and not self.data.flags and not self.ended:
            return begins, np.zeros(len(ends))  # one episode goes on
        changes = np.arange(len(ends)) == 0
        coded = [self._labels(name, chunk) for name in self.data.episodes]
        for _, codes in coded:
            changes[1:] |= codes[1:] != codes[:-1]
        for index in np.flatnonzero(changes).tolist():
            parts = [labels[codes[index]] for labels, codes in coded]
            label = json.dumps(parts) if len(parts) > 1 else "".join(parts)
            numbers.append(zlib.crc32(label.encode(errors="replace")))
            if label != self._recent[1] and not self.data.series:
                if label == self._recent[0]:
                    self._check_return(int(chunk.rows[index]), self._rows + index - self._since)
                self._recent, self._since = [self._recent[1], label], self._rows + index
            begins[index] |= label != self.label
            self.label = label
        self.ended, self._rows = bool(ends[-1]), self._rows + len(ends)
        self.count += int(begins.sum())
        return begins, np.array(numbers, float)[changes.cumsum() - 1]

    def settle_blanks(
        self, chunk: Chunk, values: dict[str, np.ndarray], begins: np.ndarray
    ) -> np.ndarray:
        """Finds the rows that only show an observation, and refuses a blank on any other.

        They are an episode's first, from the reset; or under observation_first, its last.
        """
        data = self.data
        if self._open and not begins[0]:
            raise missing_value(self.source, self._open)
        self._open = None
        edge = np.append(begins[1:], True) if data.observation_first else begins
        if data.action or data.reward:
            bare = edge & ~np.isfinite(values[data.action or data.reward or ""])
        else:
            bare = np.zeros_like(edge)
        for name in filter(None, (data.action, data.reward, data.probability, *data.flags)):
            blank, column = values[name] == BLANK, chunk.columns[name]
            if (wrong := blank & ~bare).any():
                index = int(wrong.argmax())
                cell = LogCell(int(chunk.rows[index]), name, text_at(column, index))
                raise missing_value(self.source, cell, "write 0 or 1" * (name in data.flags))
            if data.observation_first and blank[-1] and not self._open:
                self._open = LogCell(int(chunk.rows[-1]), name, text_at(column, -1))
            values[name][blank] = GAP
        return bare

    def _labels(self, name: str, chunk: Chunk) -> tuple[list[str], np.ndarray]:
        firsts, codes = factorized(chunk.columns[name])
        texts = [text_at(chunk.columns[name], index) for index in firsts]
        for index, text in zip(firsts, texts, strict=True):
            if cells.is_missing(text):
                message = "the value is missing; every row needs its episode"
                raise self.source.error(chunk.rows[index], name, message)
        return list(map(cells.label, texts)), codes

    def _check_return(self, row: int, rows_between: int) -> None:
        """Blocks may be numbered afresh, but a flag or interleaved rows look much the same."""
        name, label = self.data.episodes[-1], self._recent[0]
        if rows_between == 1 or {cells.number(str(text)) for text in self._recent} == {0, 1}:
            raise self.source.error(
                row,
                name,
                f"episode {label!r} comes back after another; this column must name each "
                "episode, with its rows together. If it flags where one ends, give it as "
                "data.terminal or data.truncated; if it takes several columns to name one, list "
                "them in data.episode",
            )
        if not self._warned:
            self._warned = True
            message = (
                f"episode {label!r} comes back after another, and is read as a new one; "
                "if it takes several columns to name one, list them in data.episode"
            )
            logging.getLogger("jtdnet").warning("%s", self.source.error(row, name, message))
