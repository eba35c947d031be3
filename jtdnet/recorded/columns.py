"""Checking the cells of one column, and turning them into numbers."""

import contextlib
import itertools
import re
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from jtdnet.common import checks
from jtdnet.common.checks import InputError
from jtdnet.formats import cells
from jtdnet.formats.source import Column, Log, Type
from jtdnet.recorded.schema import Data, Schema

MOST_LABELS = 256  # more is likelier free text than categories
FEW_VALUES = 10  # so few whole numbers may be symbols
LARGEST = 1e30  # leaves float32 room for sums
GAP, BLANK = np.nan, -np.inf
"""A value that data.missing lists; and one that it does not, on a row that may need none."""
ANY_MARK = re.compile(r"^.*[.,]", re.MULTILINE)
SURE_MARK = re.compile(rf"^(?! *{cells.COULD_BE_THOUSANDS.pattern} *$).*[.,]", re.MULTILINE)


class LogCell(NamedTuple):
    row: int
    column: str
    text: str


Decimals = dict[tuple[str, bool], LogCell]
"""The first cell with each (decimal mark, whether it cannot be one for thousands)."""


def text_at(column: Column, index: int) -> str:
    return cells.cleaned(str(column[index]))


def factorized(column: Column) -> tuple[list[int], np.ndarray]:
    """Where each different cell first is, in order; and for each cell, which of those it is."""
    if isinstance(column, list) and len(column[0]) == 1:
        # Bits and many actions are one character each, which NumPy can compare.
        text = "".join(column)
        if len(text) == len(column) and text.isascii() and all(column):
            column = np.frombuffer(text.encode(), np.uint8)
    if isinstance(column, np.ndarray):
        _, firsts, inverse = np.unique(column, return_index=True, return_inverse=True)
        places = firsts[inverse]
    else:
        seen: dict[str, int] = {}
        places = np.fromiter(map(seen.setdefault, column, itertools.count()), int, len(column))
    is_first = places == np.arange(len(places))
    return np.flatnonzero(is_first).tolist(), (is_first.cumsum() - 1)[places]


def missing_value(source: Log, cell: LogCell, advice: str | None = None) -> InputError:
    shown = f" ({cell.text!r})" if cell.text else ""
    advice = advice or f'fill it in, or to read it as a gap, list "{cell.text}" in data.missing'
    return source.error(cell.row, cell.column, f"the value is missing{shown}; {advice}")


def read_flags(source: Log, name: str, rows: np.ndarray, column: Column) -> np.ndarray:
    firsts, codes = factorized(column)
    values = []
    for index in firsts:
        text = text_at(column, index)
        value = BLANK if cells.is_missing(text) else cells.number(text)
        if value not in (0, 1, BLANK):
            message = f"{text!r:.40} is not a flag; use 0 and 1, or true and false"
            raise source.error(rows[index], name, message)
        values.append(value)
    return np.array(values, float)[codes]


class ColumnReader:
    """Gives a number for each cell: its value, or its label's place in `self.places`."""

    def __init__(
        self, source: Log, name: str, data: Data, known: Schema | None, marks: Decimals
    ) -> None:
        self.source, self.name, self.data, self.known, self.marks = source, name, data, known, marks
        self.fixed = (known.labels if known else data.declared()).get(name)
        self.labelled = self.fixed is not None or name in (*data.categories, data.action)
        self.real = name in (*data.real, data.reward, data.probability)
        self.unit = (data.units or {}).get(name)
        self.real |= bool(self.unit)
        if not self.labelled:
            self._heed(source.type_of(name))
        self.places = {cells.label(label): at for at, label in enumerate(self.fixed or ())}
        self.gists: dict[str, str] = {}
        self.first: dict[str, LogCell] = {}  # of each kind found
        self.largest = 1.0
        self.few: set[float] | None = set()
        """Its values, so long as they are a few whole numbers."""
        markers = [cells.cleaned(str(marker)) for marker in data.missing or ()]
        if source.delimiter is None and data.missing is not None:
            markers.append("NaN")
        self.gap_texts = {*markers, *map(str.casefold, markers)}
        self.gap_numbers = [value for value in map(cells.numeral, markers) if value is not None]

    def _heed(self, kind: Type | None) -> None:
        """The log's own type for the column, which yields to the spec and to a model."""
        if kind == "span":
            self.source.in_seconds.add(self.name)
        if self.known or self.real:
            return
        if kind == "time":
            advice = "leave it out, turn it into numbers, or list it in data.categories"
            raise self.source.error(0, self.name, f"it holds time stamps; {advice}")
        self.labelled, self.real = kind == "category", kind == "span"

    def read(self, rows: np.ndarray, column: Column) -> np.ndarray:
        if self.unit and isinstance(column, list):
            column = [
                c.strip().removeprefix(self.unit).removesuffix(self.unit).strip() for c in column
            ]
        if len(rows) == 1 and self.known:  # a live row, for which NumPy would only be slower
            return np.array(
                [self._see(LogCell(int(rows[0]), self.name, text_at(column, 0)))], float
            )
        values = found = None
        if not self.labelled and "text" not in self.first and not self.few:
            values = found = self._read_plain_numbers(rows, column)
        if values is None or found is None:  # each different cell is looked at once
            firsts, codes = factorized(column)
            seen = [self._see(LogCell(int(rows[i]), self.name, text_at(column, i))) for i in firsts]
            found = np.array(seen, float)
            values = found[codes]
        if self.few is not None:
            self.few.update(np.unique(found[np.isfinite(found)]).tolist())
            if len(self.few) > FEW_VALUES or any(value % 1 for value in self.few):
                self.few = None
        return values

    def _read_plain_numbers(self, rows: np.ndarray, column: Column) -> np.ndarray | None:
        """All at once, with only the cells that could tell something new going through `_see`."""
        telling: list[int] = []
        if isinstance(column, np.ndarray):
            values = column.astype(float)
            gaps = np.array(self.gap_numbers, column.dtype if column.dtype.kind == "f" else float)
        elif parsed := self._parsed(column):
            (values, telling), gaps = parsed, np.array(self.gap_numbers)
        else:
            return None
        if np.isinf(values).any():
            return None
        absent = np.isnan(values)
        if len(gaps):
            values[np.isin(values, gaps)] = GAP
        seen, sizes = ~np.isnan(values), np.abs(values)
        real, outside = seen & (values != 0) & (values != 1), (values < 0) | (values > 1)
        kinds = absent, seen, real, outside, sizes > LARGEST
        for index in sorted({*telling, *(int(kind.argmax()) for kind in kinds if kind.any())}):
            value = self._see(LogCell(int(rows[index]), self.name, text_at(column, index)))
            if value == BLANK:
                values[absent] = BLANK
        self.largest = float(sizes.max(initial=self.largest, where=seen))
        return values

    def _parsed(self, column: list[str]) -> tuple[np.ndarray, list[int]] | None:
        """The values, and where decimal marks show. None unless all are plain numbers or gaps."""
        if self.gap_texts and not self.gap_texts.isdisjoint(column):
            present = ~np.fromiter(map(self.gap_texts.__contains__, column), bool, len(column))
            if not (parsed := self._parsed(list(itertools.compress(column, present.tolist())))):
                return None
            values = np.full(len(column), GAP)
            values[present] = parsed[0]
            return values, np.flatnonzero(present)[parsed[1]].tolist()
        text = "\n".join(column)
        # Of these characters, `float` takes just what `cells.number` does.
        if not text.isascii() or text.encode().translate(None, b"0123456789+-.,eE \n"):
            return None
        if ("." in text and "," in text) or text.count("\n") != len(column) - 1:
            return None
        mark, telling = "," if "," in text else ".", []
        if mark in text and (mark, True) not in self.marks:
            found = ANY_MARK.search(text), SURE_MARK.search(text)
            telling = [text.count("\n", 0, match.start()) for match in found if match]
        texts: Sequence[str] = column if mark == "." else text.replace(",", ".").split("\n")
        with contextlib.suppress(ValueError):
            values = np.fromiter(map(float, texts), float, len(texts))
            # A marker's decimal mark says nothing of the others'.
            if not np.isin(values[telling], self.gap_numbers).any():
                return values, telling
        return None

    def _refuse(self, cell: LogCell, message: str) -> InputError:
        return self.source.error(cell.row, cell.column, message)

    def _see(self, cell: LogCell) -> float:
        text, value = cell.text, cells.number(cell.text)
        if text.casefold() in self.gap_texts or (
            value in self.gap_numbers and cells.NUMBER.fullmatch(text)
        ):
            return GAP
        if self.fixed and (place := self.places.get(cells.label(text))) is not None:
            return place
        if cells.is_missing(text):
            if self.name in (self.data.action, self.data.reward):
                return BLANK
            raise missing_value(self.source, cell)
        if self.labelled:
            return self._see_label(cell)
        if value is not None:
            self._see_number(cell, value)
        elif cells.VECTOR.match(text):
            raise self._refuse(
                cell, "the cell holds an array; save each of its numbers in a column of its own"
            )
        elif self.known or self.real or cells.NEARLY_A_NUMBER.fullmatch(text):
            advice = "; if every cell has that unit, give it in data.units" * bool(cells.unit(text))
            advice = f"; the column's unit is {self.unit!r}" if self.unit else advice
            raise self._refuse(cell, f"{text!r:.40} is not a plain, finite number{advice}")
        else:
            self.first.setdefault("text", cell)
            value = self._see_label(cell)
        if "text" in self.first and "number" in self.first:
            word, number = self.first["text"], self.first["number"]
            raise self._refuse(
                word,
                f"{word.text!r:.40} is text, but row {number.row} has {number.text!r}; correct "
                "or remove it, list the column in data.categories, or the text in data.missing",
            )
        return value

    def _see_number(self, cell: LogCell, value: float) -> None:
        text = cell.text
        self.first.setdefault("number", cell)
        if value not in (0, 1):
            if self.known and self.name not in self.known.real:
                raise self._refuse(
                    cell,
                    f"{text} is not 0 or 1, and the model takes this column as a bit; fit a new "
                    "one with the column in data.real, or if it marks a gap, set data.missing",
                )
            self.first.setdefault("real", cell)
        if not 0 <= value <= 1:
            if abs(value) > LARGEST:
                raise self._refuse(cell, f"{text:.40} is too large; rescale the column")
            self.first.setdefault("outside", cell)
            self.largest = max(self.largest, abs(value))
        for mark in ".,":
            if mark in text:
                self.marks.setdefault((mark, not cells.COULD_BE_THOUSANDS.fullmatch(text)), cell)

    def _see_label(self, cell: LogCell) -> int:
        label, is_action = cells.label(cell.text), self.name == self.data.action
        what, key = ("action", "data.actions") if is_action else ("category", "data.categories")
        if self.fixed is not None:
            error = checks.unknown(what, label[:40], self.fixed)
            advice = f"the model has never seen it. To learn it, fit anew with it in {key}"
            gap = "If it marks a gap, list it in data.missing"
            raise self._refuse(cell, f"{error} ({f'{advice}. ' if self.known else ''}{gap})")
        if (other := self.gists.setdefault(cells.gist(label), label)) != label:
            raise self._refuse(
                cell,
                f"{label!r} differs from {other!r} only in case or form; "
                f"spell them alike, or list both in {key}",
            )
        if len(self.gists) > MOST_LABELS:
            advice = f"if meant, list them in {key}"
            if is_action and cells.numeral(label) is not None:
                advice = (
                    "actions are discrete, so list a continuous one in data.observations instead"
                )
            elif cells.unit(label):
                advice = f"give any unit of theirs in data.units, or else list them in {key}"
            raise self._refuse(cell, f"over {MOST_LABELS} different values; {advice}")
        return self.places.setdefault(label, len(self.places))


def check_decimal_marks(source: Log, marks: Decimals, given: str | None) -> None:
    if source.delimiter is None and all(mark == "." for mark, _ in marks):
        return  # as numbers that were never text are spelt
    certain = [mark for mark, sure in marks if sure]
    usual = "." if source.delimiter != ";" and not any(m == "," for m, _ in marks) else None
    decimal = given or (certain[0] if certain else usual)
    for (mark, _), cell in marks.items():
        if decimal is None:
            message = (
                f"{mark!r} in {cell.text} could mark decimals or thousands; "
                f'set data.decimal = "{mark}", or save the file without thousands marks'
            )
        elif mark != decimal:
            message = (
                f"{cell.text} has {mark!r}, but the file's decimal mark is {decimal!r}; "
                "use one mark throughout, and none for thousands"
            )
        else:
            continue
        raise source.error(cell.row, cell.column, message)
