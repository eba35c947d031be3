"""Finding a text table's delimiter and header from its first lines."""

import contextlib
import csv
import itertools
import re
from collections import Counter
from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

from jtdnet.formats.cells import DATE_OR_TIME, NEARLY_A_NUMBER, NUMBER, is_missing, number
from jtdnet.formats.source import folded

DELIMITERS = "\t,;|"  # the first also serves a file of one column
HEADER_WITHIN = 100  # rows; room for any title or notes above it
LINES_SAMPLED = 200  # so that rows below the last possible header are seen too
MOST_NOTES = 3  # rows of units and the like, as data loggers write under the names
CLOCK = re.compile(
    r"(.*[ _.])?(t|ts|time|timestamps?|stamp|date|datetime|epoch|(time)?steps?|ticks?|frame"
    r"|index|idx|id|row|record|no|n|seq|sample|secs|seconds|millis|elapsed)([ _.(\[].*)?"
)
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


def filled(cells: list[str]) -> int:
    """How many cells there are without the empty ones at the end."""
    return max((index + 1 for index, cell in enumerate(cells) if cell.strip()), default=0)


def looks_like_data(layout: Layout) -> bool:
    """Whether the header has numbers, and has them wherever the next row does."""
    names = list(itertools.dropwhile(is_missing, layout.header))
    if not layout.header[0] and names == [str(n) for n in range(len(names))]:
        return False  # as pandas names columns by default
    pairs = zip(layout.header, layout.below[0] if layout.below else [], strict=False)
    return holds_numbers(layout.header) and all(
        holds_numbers([name]) or not holds_numbers([cell]) for name, cell in pairs
    )


def find_layout(lines: list[str], names: Sequence[str] | None) -> Layout | None:
    """The first row that holds the most `names`, or else the likeliest. None if there is none."""
    splits = {delimiter: _split(lines, delimiter) for delimiter in DELIMITERS + " "}
    wanted = set(map(folded, names or ()))
    named, best = None, (0, 0, False, 0)
    for delimiter, rows in splits.items():
        for row, cells in rows:
            for header in cells, _uncommented(cells):
                found = len(wanted.intersection(map(folded, header)))
                # Spaces come last, unless they show an index without a name.
                likely = 1 if delimiter != " " else 0 if cells[0] else 2
                rank = found, likely, header is cells, -row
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
    if delimiter == " ":
        _restore_empty_names(lines, rows)
    return rows


def _restore_empty_names(lines: list[str], rows: list[tuple[int, list[str]]]) -> None:
    """Between spaces, pandas' empty names show only as an indent that the next row lacks."""
    for (row, cells), (below, following) in itertools.pairwise(rows):
        if below <= len(lines) and lines[row - 1].startswith(" "):
            lacking = len(following) - len(cells)
            if lines[row - 1].startswith(" " * lacking) and lines[below - 1][0] not in " #":
                cells[:0] = [""] * lacking
            return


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
    below = [cells for place, cells in _split(lines, delimiter) if place > row]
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
    # A column that is mostly empty still shows in some row, which a last delimiter never does.
    least = 0 if counted and len(longer) == len(below) else len(longer) / 2
    if not header[-1].strip() or sum(bool(c[-1].strip()) for c in longer) <= least:
        return False
    no_decimal_comma = delimiter != "," or any("." in "".join(cells) for cells in longer)
    no_decimal_comma |= any(not cells[-1].strip() for cells in longer) and not least
    return bool(quoted) or (counted and no_decimal_comma)


def may_have_row_names(layout: Layout) -> bool:
    """Whether R's row names and an empty last column look just like a delimiter after each row."""
    if layout.row_names or len(layout.below) < 2 or CLOCK.fullmatch(folded(layout.header[0])):
        return False
    rows = enumerate(layout.below, 1)
    return all(len(c) == len(layout.header) + 1 and c[0] == str(n) and not c[-1] for n, c in rows)


def rows_of_units(layout: Layout, places: set[int], markers: Sequence[Any]) -> int:
    """How many rows under the header hold only words, where the rows below them hold numbers."""
    absent = {"", *(str(marker).strip().casefold() for marker in markers)}

    def has_a_value(cells: list[str]) -> bool:
        values = [cell.strip() for cell in cells if cell.strip() != "1"]  # the unit of a ratio
        spoilt = any(NEARLY_A_NUMBER.fullmatch(cell) for cell in values if cell[:2] != "1/")
        return spoilt or holds_numbers(values) or any(map(DATE_OR_TIME.match, values))

    count = next((n for n, cells in enumerate(layout.below) if has_a_value(cells)), 0)
    count = count or next((n for n, cells in enumerate(layout.below) if holds_numbers(cells)), 0)
    data = layout.below[count:]
    measured = [
        at
        for at in places
        if sum(holds_numbers(cells[at : at + 1]) for cells in data) > len(data) / 2
    ]
    for notes, cells in enumerate(layout.below[: min(count, MOST_NOTES + 1)]):
        words = [cells[at].strip() for at in measured if at < len(cells)]
        words = [word for word in words if word.casefold() not in absent and not is_missing(word)]
        if has_a_value(cells) or all(word == "1" or number(word) is not None for word in words):
            return notes
    return count if count <= MOST_NOTES else 0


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

    def unlikeness(row: tuple[int, list[str]]) -> tuple[int, int, bool]:
        cells = _uncommented(row[1])
        names, index = [cell for cell in cells if cell.strip()], _unnamed_index(cells, length)
        return abs(index + len(names) - length), index, holds_numbers(names)

    candidates = list(itertools.takewhile(is_above_data, rows))
    plain = [row for row in candidates if not row[1][0].startswith("#") and len(row[1]) == length]
    # Where names stand between the notes and the numbers, no note is the header.
    if (
        0 < len(plain) <= MOST_NOTES
        and len(candidates) < len(rows)
        and _titles(plain[0][1], rows[len(candidates)][1])
    ):
        candidates = [row for row in candidates if not row[1][0].startswith("#")]
    fullest = min(candidates, key=unlikeness, default=rows[0])
    # A row of text is fuller than a header that leaves a column without a name.
    at = rows.index(fullest)
    below = [cells for _, cells in rows[at + 1 :] if cells != fullest[1]]
    above = [row for row in rows[:at] if len(row[1]) == length] or rows[:at][-1:]
    above.sort(key=lambda row: (-sum(map(bool, row[1])), -filled(row[1])))
    return next((row for row in above if _heads(row[1], fullest[1], below)), fullest)


def _titles(names: list[str], row: list[str]) -> bool:
    """Whether there is a word above each number of the row."""
    pairs = zip(names, row, strict=True)
    return not any(is_missing(name.strip()) for name, cell in pairs if holds_numbers([cell]))


def _unnamed_index(cells: list[str], length: int) -> int:
    """How many empty cells come before names that run to the end of a row of this length."""
    empty = [not cell.strip() for cell in cells]
    return sum(empty) if len(cells) == length and empty == sorted(empty, reverse=True) else 0


def _heads(names: list[str], row: list[str], below: list[list[str]]) -> bool:
    """Whether `names` is the header and `row` is data, rather than a title and the header."""
    if row[0].startswith("#"):
        return False
    dated = recurs = titled = False
    for cell, *column in zip(row, *(c for c in below if len(c) == len(row)), strict=True):
        values = [value.strip() for value in column if not is_missing(value.strip())]
        if values and not is_missing(cell := cell.strip()):
            dated |= all(map(DATE_OR_TIME.match, [cell, *values]))
            recurs |= cell in values
            measured = all(NUMBER.fullmatch(v) or DATE_OR_TIME.match(v) for v in values)
            titled |= measured and not NEARLY_A_NUMBER.fullmatch(cell)  # a word above numbers
    data = dated or (recurs and not titled)
    if len(names) != len(row):  # the header may have no cell at all for the index
        return data and 1 < len(names) == filled(names) == len(row) - 1
    unnamed = _unnamed_index(names, len(row)) > 0 and not titled
    return dated or unnamed or (data and filled(names) >= filled(row))
