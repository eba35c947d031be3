"""Finding a text table's delimiter and header from its first lines."""

import contextlib
import csv
import itertools
import re
from collections import Counter
from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

from jtdnet.formats.cells import NUMBER
from jtdnet.formats.source import folded

DELIMITERS = "\t,;|"  # the first also serves a file of one column
HEADER_WITHIN = 100
SAMPLE = 200
END = "\uffff"  # put after the last line, where an unclosed quote swallows it
QUOTED_ROW_NAME = re.compile(r'"[^"]*"([ \t,;|])\S')


class Layout(NamedTuple):
    delimiter: str
    row: int
    """That of the header."""
    header: list[str]
    below: list[list[str]]
    """The first rows under it that are not blank."""
    commented: bool = False
    """Whether the header began with #, as NumPy writes it."""
    row_names: bool = False
    """Whether rows begin with a cell that the header lacks, as R writes them."""


def reader(lines: Iterable[str], delimiter: str) -> Any:
    if delimiter == " ":
        lines = (line.strip() + "\n" for line in lines)
    lines = itertools.chain(lines, ["\n", END])
    return csv.reader(lines, delimiter=delimiter, skipinitialspace=True)


def usual_length(rows: list[list[str]]) -> int:
    counts = Counter(map(len, rows))
    return max(counts, key=lambda length: (counts[length], length), default=0)


def holds_numbers(cells: list[str]) -> bool:
    return any(NUMBER.fullmatch(cell.strip()) for cell in cells)


def looks_like_data(layout: Layout) -> bool:
    """Whether the header has numbers, and has them wherever the next row does."""
    pairs = zip(layout.header, layout.below[0] if layout.below else [], strict=False)
    return holds_numbers(layout.header) and all(
        holds_numbers([name]) or not holds_numbers([cell]) for name, cell in pairs
    )


def find_layout(lines: list[str], names: Sequence[str] | None) -> Layout | None:
    """The first row that holds the most `names`, or else the likeliest. None if there is none."""
    splits = {delimiter: _split(lines, delimiter) for delimiter in DELIMITERS + " "}
    wanted = set(map(folded, names or ()))
    named, best = None, (0, False, False, 0)
    for delimiter, rows in splits.items():
        for row, cells in rows:
            for header in cells, _uncommented(cells):
                found = len(wanted.intersection(map(folded, header)))
                rank = found, delimiter != " ", header is cells, -row
                if found and row <= HEADER_WITHIN and rank > best:
                    layout = _layout(lines, delimiter, row, header, header is not cells)
                    if delimiter != " " or _fits(layout):  # a title has spaces too
                        named, best = layout, rank
    return named or _likeliest(lines, splits)


def _split(lines: list[str], delimiter: str) -> list[tuple[int, list[str]]]:
    rows = []
    with contextlib.suppress(csv.Error):
        for row, cells in enumerate(reader(lines, delimiter), 1):
            if "".join(cells).strip() and cells != [END]:
                rows.append((row, cells))
    return rows


def _uncommented(cells: list[str]) -> list[str]:
    if not cells[0].startswith("#"):
        return cells
    first = cells[0].lstrip("# ")
    return [first, *cells[1:]] if first or len(cells) == 1 else cells[1:]


def _layout(lines: list[str], delimiter: str, row: int, header: list[str], comment: bool) -> Layout:
    in_quotes = row < len(lines) and lines[row - 1].startswith('"')
    quoted = QUOTED_ROW_NAME.match(lines[row]) if in_quotes else None
    if quoted and len(header) == 1:
        delimiter = quoted[1]  # a header of one name does not show it
    below = [cells for number, cells in _split(lines, delimiter) if number > row]
    row_names = _has_row_names(header, below, delimiter, quoted)
    return Layout(delimiter, row, header, below, comment, row_names)


def _has_row_names(
    header: list[str], below: list[list[str]], delimiter: str, quoted: re.Match[str] | None
) -> bool:
    """A delimiter at the end of each row, or a decimal comma, would also make it longer."""
    longer = [cells for cells in below if len(cells) == len(header) + 1]
    if len(longer) <= len(below) / 2 or len({cells[0] for cells in longer}) < len(longer):
        return False
    counted = [cells[0] for cells in below] == [str(n + 1) for n in range(len(below))]
    if counted and quoted and not quoted[0].endswith('"'):  # no other number is quoted
        return True
    if not header[-1].strip() or sum(bool(c[-1].strip()) for c in longer) <= len(longer) / 2:
        return False
    no_decimal_comma = delimiter != "," or any("." in "".join(cells) for cells in longer)
    return bool(quoted) or (counted and no_decimal_comma)


def _fits(layout: Layout) -> bool:
    return usual_length(layout.below) == len(layout.header) + layout.row_names


def _likeliest(lines: list[str], splits: dict[str, list[tuple[int, list[str]]]]) -> Layout | None:
    """The fullest row above the numbers, under the delimiter that makes the rest most like it."""
    candidates = []
    for delimiter, rows in splits.items():
        if not rows:
            continue
        length = usual_length([cells for _, cells in rows])
        row, cells = _likeliest_row(rows[:HEADER_WITHIN], length)
        header = _uncommented(cells)
        layout = _layout(lines, delimiter, row, header, header is not cells)
        several = len(header) + layout.row_names > 1 and length > 1
        if delimiter != " " or (several and _fits(layout)):
            candidates.append(((several, delimiter != " ", _fits(layout), len(header)), layout))
    return max(candidates, key=lambda candidate: candidate[0])[1] if candidates else None


def _likeliest_row(rows: list[tuple[int, list[str]]], length: int) -> tuple[int, list[str]]:
    def is_above_data(row: tuple[int, list[str]]) -> bool:
        cells = row[1]
        return cells[0].startswith("#") or len(cells) != length or not holds_numbers(cells)

    def unlikeness(row: tuple[int, list[str]]) -> tuple[int, bool]:
        names = [cell for cell in _uncommented(row[1]) if cell.strip()]
        return abs(len(names) - length), holds_numbers(names)

    return min(itertools.takewhile(is_above_data, rows), key=unlikeness, default=rows[0])
