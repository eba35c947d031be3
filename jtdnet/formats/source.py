"""What every kind of log offers: named columns, a chunk of rows at a time."""

import abc
import unicodedata
from collections.abc import Iterator, Sequence
from typing import Literal, NamedTuple

import numpy as np

from jtdnet.common import checks
from jtdnet.common.checks import InputError

Column = list[str] | np.ndarray
"""Cells as text, or as numbers where the log stores them so."""
Type = Literal["category", "span", "time"]


class Chunk(NamedTuple):
    rows: np.ndarray
    """From 1. In a text file, as in a spreadsheet: titles, the header and blank rows count."""
    columns: dict[str, Column]


def folded(name: str) -> str:
    return " ".join(unicodedata.normalize("NFC", name).casefold().split())


class Log(abc.ABC):
    title: str
    """What messages call it."""
    name: str
    header: list[str]
    delimiter: str | None = None
    """None unless it is a text file."""
    encoding = "utf-8"

    def __init__(self) -> None:
        self.types: dict[int, Type | None] = {}
        """What the log itself says of the column at each position."""
        self.index: set[int] = set()
        """The positions of a frame's index."""
        self.in_seconds: set[str] = set()
        """The columns of time spans to give as numbers, and not as text."""

    def type_of(self, name: str) -> Type | None:
        return self.types.get(self.positions[name])

    @abc.abstractmethod
    def chunks(self, size: int) -> Iterator[Chunk]: ...

    def select(self, names: Sequence[str] | None) -> None:
        """Chooses the columns to read. None stands for all that have a name."""
        if names is None:
            names = [cell.strip() for cell in self.header if cell.strip()]
        self.positions = {name: self._position(name) for name in names}

    def error(self, row: int, column: str | None, message: str) -> InputError:
        """Row 0 stands for none."""
        place = (f", row {row}" if row else "") + (f", column {column!r}" if column else "")
        return InputError(f"{self.title}{place}: {message}")

    def _position(self, name: str) -> int:
        matches = [i for i, cell in enumerate(self.header) if folded(cell) == folded(name)]
        exact = [i for i in matches if self.header[i].strip() == name]
        if len(matches) == 1 or len(exact) == 1:
            return (exact or matches)[0]
        if matches:
            raise self._header_error(name, "this name heads several columns; rename one")
        raise self._header_error(None, self._unknown(name))

    def _header_error(self, column: str | None, message: str) -> InputError:
        return self.error(0, column, message)

    def _unknown(self, name: str) -> str:
        return str(checks.unknown("column", name, [cell.strip()[:40] for cell in self.header]))
