"""Reading named columns from a CSV file as people save it, a chunk of rows at a time."""

import contextlib
import csv
import itertools
import logging
import operator
import unicodedata
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple

from jtdnet import checks
from jtdnet.checks import InputError
from jtdnet.formats.text import detect_encoding, open_text

DELIMITERS = "\t,;|"  # the first also serves a file of one column
HEADER_WITHIN = 100
END = "\uffff"  # put after the last line, where an unclosed quote swallows it
log = logging.getLogger("jtdnet")


class Chunk(NamedTuple):
    rows: list[int]
    """As a spreadsheet numbers them: titles, the header and blank rows count."""
    columns: dict[str, tuple[str, ...]]


def folded(name: str) -> str:
    return " ".join(unicodedata.normalize("NFC", name).casefold().split())


class Table:
    def __init__(self, path: Path, names: Sequence[str], encoding: str | None = None) -> None:
        if path.exists() and not path.is_file():
            raise InputError(f"{path} must be a regular file, since it is read twice")
        self.path, self.names, self.encoding = path, list(names), detect_encoding(path, encoding)
        self.delimiter, self.header_row, self.header = self._find_header()
        self.positions = [self._position(name) for name in names]
        self._warned = False

    def error(self, row: int, column: str | None, message: str) -> InputError:
        place = f"row {row}" + (f", column {column!r}" if column else "")
        return InputError(f"{self.path}, {place}: {message}")

    def chunks(self, size: int) -> Iterator[Chunk]:
        rows = self._rows()
        while taken := list(itertools.islice(rows, size)):
            cells = [cells for _, cells in taken]
            columns = (tuple(map(operator.itemgetter(p), cells)) for p in self.positions)
            yield Chunk([row for row, _ in taken], dict(zip(self.names, columns, strict=True)))

    def _rows(self) -> Iterator[tuple[int, list[str]]]:
        width, row, blank = len(self.header), self.header_row, 0
        with self._reader(self.delimiter) as reader:
            try:
                for row, cells in itertools.islice(enumerate(reader, 1), self.header_row, None):
                    text = "".join(cells)
                    if text == END:
                        return
                    # In a file of one column, a quoted empty cell is a missing value.
                    if not text.strip() and (width > 1 or cells != [""]):
                        blank = row
                        continue
                    if width == 1 and blank and not self._warned:
                        self._warned = True
                        log.warning("%s, row %d is blank, and is skipped", self.path, blank)
                    if len(cells) != width or cells == self.header or "\n" in text or "\r" in text:
                        self._check_shape(row, cells)
                    yield row, cells
            except csv.Error as error:
                raise self.error(row + 1, None, f"{error}; look for a stray quote") from None

    def _check_shape(self, row: int, cells: list[str]) -> None:
        width = len(self.header)
        named = max(index for index, name in enumerate(self.header) if name.strip()) + 1
        if cells == self.header:
            raise self.error(row, None, "the header again; remove this row")
        if cells[-1].endswith(END):
            raise self.error(row, None, "a quote is never closed")
        for line in (line for cell in cells for line in cell.splitlines()[1:]):
            if line.count(self.delimiter) >= named - 1:
                raise self.error(row, None, "a quote here takes in the rows below; remove it")
        for name, position in zip(self.names, self.positions, strict=True):
            if position >= len(cells):
                raise self.error(row, name, "the value is missing, as the row is cut short")
        if len(cells) < named or "".join(cells[width:]).strip():
            raise self.error(
                row,
                None,
                f"{len(cells)} cells, but the header has {width}; give each column a cell, "
                f"and put quotes around any value that holds {self.delimiter!r}",
            )

    @contextlib.contextmanager
    def _reader(self, delimiter: str) -> Iterator[Any]:
        with open_text(self.path, self.encoding, newline="") as file:
            yield csv.reader(
                itertools.chain(file, ["\n", END]), delimiter=delimiter, skipinitialspace=True
            )

    def _find_header(self) -> tuple[str, int, list[str]]:
        """The first row that holds every name, under the delimiter that splits it so."""
        wanted, candidates = set(map(folded, self.names)), []
        for delimiter in DELIMITERS:
            with self._reader(delimiter) as reader, contextlib.suppress(csv.Error):
                for row, cells in enumerate(itertools.islice(reader, HEADER_WITHIN), 1):
                    if not cells or cells == [END]:
                        continue
                    found = wanted & set(map(folded, cells))
                    candidates.append(
                        (len(found), len(cells) * (not found), -row, delimiter, cells)
                    )
        if not candidates:
            raise InputError(f"{self.path} is empty")
        *_, row, delimiter, cells = max(candidates, key=lambda candidate: candidate[:3])
        return delimiter, -row, cells

    def _position(self, name: str) -> int:
        matches = [i for i, cell in enumerate(self.header) if folded(cell) == folded(name)]
        exact = [i for i in matches if self.header[i].strip() == name]
        if len(matches) == 1 or len(exact) == 1:
            return (exact or matches)[0]
        if matches:
            raise self.error(self.header_row, name, "this name heads several columns; rename one")
        error = checks.unknown("column", name, [cell.strip()[:40] for cell in self.header])
        hint = "" if self.encoding.startswith("utf") else " (or set data.encoding)"
        raise self.error(self.header_row, None, f"{error}{hint}")
