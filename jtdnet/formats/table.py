"""Reading named columns from a text table as people save it, a chunk of rows at a time."""

import csv
import functools
import itertools
import logging
import operator
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from jtdnet.common.checks import InputError
from jtdnet.formats.layout import (
    END,
    LINES_SAMPLED,
    filled,
    find_layout,
    looks_like_data,
    may_have_row_names,
    reader,
    rows_of_units,
    usual_length,
)
from jtdnet.formats.source import Chunk, Column, Log, folded
from jtdnet.formats.text import detect_encoding, open_text

AT_ONCE = 512  # rows; held any longer, their lists would keep the garbage collector busy
log = logging.getLogger("jtdnet")


class Expected(NamedTuple):
    """What a spec says may stand in the rows."""

    keep_blank: bool = False
    """Whether a row of empty cells is a row of gaps, and is not passed over."""
    markers: Sequence[Any] = ()
    labelled: Sequence[str | None] = ()
    """Columns whose words may be mixed with numbers."""


ANYTHING = Expected()


class TextLog(Log):
    delimiter: str

    def __init__(
        self,
        path: Path,
        names: Sequence[str] | None,
        encoding: str | None = None,
        expected: Expected = ANYTHING,
    ) -> None:
        super().__init__()
        self.path, self.title, self.name = path, str(path), path.name
        self.keep_blank = expected.keep_blank
        self.encoding = detect_encoding(path, encoding, "; if that is wrong, set data.encoding")
        with open_text(path, self.encoding, newline="") as file:
            layout = find_layout(list(itertools.islice(file, LINES_SAMPLED)), names)
        if layout is None:
            raise InputError(f"{path} is empty")
        self.layout, self.delimiter = layout, layout.delimiter
        self.header = [""] * layout.row_names + layout.header
        found = set(map(folded, names or ())) & set(map(folded, self.header))
        if not found and looks_like_data(layout):
            raise self._header_error(
                None,
                "the file seems to have no header, since this row holds numbers; "
                "add a first row that names the columns",
            )
        self.select(names)
        labelled = {at for name, at in self.positions.items() if name in expected.labelled}
        self.notes = rows_of_units(
            layout, set(self.positions.values()) - labelled, expected.markers
        )
        """How many rows under the header are passed over."""
        self.layout = layout = layout._replace(below=layout.below[self.notes :])
        if may_have_row_names(layout):
            log.warning(
                "%s: each row counts from 1 and ends in an empty cell. The names are matched from "
                "the left; if the first cell is a row name, as R writes it, give its column a name",
                path,
            )
        self._usual = usual_length(layout.below)
        self._named = filled(self.header)
        # A column with no name that all rows but one fill is a column all the same.
        widths = sorted(map(filled, layout.below))
        self._needed = max(self._named, min(widths[1], len(self.header)) if widths[2:] else 0)
        if names and self._needed > self._named and self._usual > len(self.header):
            log.warning(
                "%s: the rows hold more values than the header has names. The names are matched "
                "from the left; if the first cell is a row name, give its column a name",
                path,
            )
        self._blank: list[int] = []
        self._warned = False

    def chunks(self, size: int) -> Iterator[Chunk]:
        """Each has at least `size` rows, but for the last, and under twice as many."""
        pieces = self._pieces(min(size, AT_ONCE))
        while True:
            rows, count = [], 0
            columns: dict[str, list[str]] = {name: [] for name in self.positions}
            for numbers, piece in pieces:
                rows.append(numbers)
                for column, cells in zip(columns.values(), piece, strict=True):
                    column += cells
                if (count := count + len(numbers)) >= size:
                    break
            if not count:
                return
            yield Chunk(np.concatenate(rows), dict[str, Column](columns))

    def _pieces(self, size: int) -> Iterator[tuple[np.ndarray, list[list[str]]]]:
        """Row numbers, and the cells of each chosen column."""
        done, self._blank = self.layout.row, []
        with open_text(self.path, self.encoding, newline="") as file:
            rows = itertools.islice(reader(file, self.delimiter), done, None)
            notes = self.notes
            while notes:
                notes, done = notes - bool("".join(next(rows)).strip()), done + 1
            while True:
                piece: list[list[str]] = []
                try:
                    piece.extend(itertools.islice(rows, size))
                except csv.Error as error:
                    row = done + len(piece) + 1
                    raise self.error(row, None, f"{error}; look for a stray quote") from None
                if not piece:
                    return
                if columns := self._regular_columns(piece):
                    yield np.arange(done + 1, done + 1 + len(piece)), columns
                elif kept := list(self._sifted(piece, done + 1)):
                    columns = [[cells[at] for _, cells in kept] for at in self.positions.values()]
                    yield np.array([row for row, _ in kept]), columns
                done += len(piece)

    def _regular_columns(self, piece: list[list[str]]) -> list[list[str]] | None:
        """The chosen columns if `_sifted` would pass every row, with no loop over the rows."""
        length, named = self._usual, self._named
        if self._blank or length < self._needed or set(map(len, piece)) != {length}:
            return None
        cells = functools.reduce(operator.iadd, piece, list[str]())
        whole, columns = "".join(cells), [cells[at::length] for at in range(length)]
        regular = (
            not any(mark in whole for mark in "\n\r" + END + "#" * self.layout.commented)
            and not any(map(any, columns[len(self.header) :]))
            and (self.header[named - 1] not in whole or self.layout.header not in piece)
            and (all(map(str.strip, columns[0])) or all(map(str.strip, map("".join, piece))))
        )
        return [columns[at] for at in self.positions.values()] if regular else None

    def _sifted(self, piece: list[list[str]], first: int) -> Iterator[tuple[int, list[str]]]:
        width = len(self.header)
        for row, cells in enumerate(piece, first):
            text = "".join(cells)
            if text == END:
                return
            # In a file of one column, a quoted empty cell is a missing value.
            empty_cells = len(cells) >= width and (self.keep_blank or cells == [""])
            if not text.strip() and not empty_cells:
                if width == 1 and (self.keep_blank or not self._blank):
                    self._blank.append(row)
                continue
            if self.layout.commented and cells[0].partition(" ")[0] == "#":
                continue
            if self.keep_blank:
                yield from ((blank, [""]) for blank in self._blank)
            elif self._blank and not self._warned:
                self._warned = True
                log.warning(
                    '%s, row %d is blank, and is skipped; if it is a gap, list "" in data.missing',
                    self.path,
                    self._blank[0],
                )
            self._blank = []
            plain = len(cells) == width == self._usual and "\n" not in text and "\r" not in text
            if not plain or cells == self.layout.header:
                self._check_shape(row, cells)
            yield row, cells

    def _check_shape(self, row: int, cells: list[str]) -> None:
        width, named, count = len(self.header), self._named, len(cells)
        if cells == self.layout.header:
            raise self.error(row, None, "the header again; remove this row")
        if cells[-1].endswith(END):
            raise self.error(row, None, "a quote is never closed")
        for line in (line for cell in cells for line in cell.splitlines()[1:]):
            if line.count(self.delimiter) >= named - 1:
                raise self.error(row, None, "a quote here takes in the rows below; remove it")
        for name, position in self.positions.items():
            if position >= count:
                raise self.error(row, name, "the value is missing, as the row is cut short")
        advice = (
            f"give each column a cell, and put quotes around any value that holds "
            f"{self.delimiter!r}"
        )
        if count < self._needed or filled(cells) > width:
            raise self.error(row, None, f"{count} cells, but the header has {width}; {advice}")
        # Empty cells at the end of each row can hide one too few, or one too many.
        short = count < self._usual and self._usual > named and not cells[named - 1].strip()
        if short or (count > max(self._usual, width) and filled(cells) > self._needed):
            raise self.error(row, None, f"{count} cells, but most have {self._usual}; {advice}")

    def _header_error(self, column: str | None, message: str) -> InputError:
        return self.error(self.layout.row, column, message)

    def _unknown(self, name: str) -> str:
        hint = "" if self.encoding.startswith("utf") else " (or set data.encoding)"
        return super()._unknown(name) + hint
