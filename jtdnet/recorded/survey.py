"""A first pass over a log, which checks every cell before anything is learned."""

from typing import NamedTuple

from jtdnet import checks
from jtdnet.checks import InputError
from jtdnet.formats import cells
from jtdnet.formats.table import Table
from jtdnet.recorded.schema import Data, Schema

CHUNK = 8192
MOST_LABELS = 256
LARGEST = 1e30


class Cell(NamedTuple):
    row: int
    column: str
    text: str


class Survey:
    """Finds the schema, or holds the log to the one that a model already has."""

    def __init__(self, table: Table, data: Data, known: Schema | None = None) -> None:
        self.table, self.data, self.known = table, data, known
        self.fixed = known.labels if known else data.declared()
        self.labelled = {*self.fixed, *data.categories, data.action}
        self.labels: dict[str, dict[str, str]] = {name: {} for name in table.names}
        self.first: dict[tuple[str, str], Cell] = {}  # of each (column, kind) found
        self.marks: dict[tuple[str, bool], Cell] = {}  # of each (decimal mark, whether certain)
        self.rows, self.largest = 0, 1.0
        self.episodes, self.episode_count = ["", ""], 0
        for chunk in table.chunks(CHUNK):
            self.rows += len(chunk.rows)
            for name, column in chunk.columns.items():
                if name == data.episode:
                    self._check_episodes(name, chunk.rows, column)
                    continue
                # Each different text is looked at once, on the first row that has it.
                first_rows = dict(zip(reversed(column), reversed(chunk.rows), strict=True))
                for text in dict.fromkeys(column):
                    self._see(Cell(first_rows[text], name, cells.cleaned(text)))
        if not self.rows:
            raise InputError(f"{table.path} has no rows below its header")
        if self.episode_count == self.rows > 1:
            raise InputError(
                f"{table.path}, column {data.episode!r}: every row starts a new episode, so "
                "nothing can be learned; put each episode's rows together"
            )
        self._check_decimal_marks()
        self.schema = known or self._schema()

    def outside_unit(self, column: str) -> Cell | None:
        """The first value below 0 or above 1."""
        return self.first.get((column, "outside"))

    def _refuse(self, cell: Cell, message: str) -> InputError:
        return self.table.error(cell.row, cell.column, message)

    def _see(self, cell: Cell) -> None:
        _, column, text = cell
        if cells.label(text) in self.fixed.get(column, ()):
            return
        if cells.is_missing(text):
            shown = f" ({text!r})" if text else ""
            raise self._refuse(cell, f"the value is missing{shown}; fill it in or remove the row")
        if column in self.labelled:
            return self._see_label(cell)
        if (value := cells.number(text)) is not None:
            self._see_number(cell, value)
        elif self.known or column in self.data.real or cells.NEARLY_A_NUMBER.fullmatch(text):
            raise self._refuse(cell, f"{text!r:.40} is not a plain, finite number")
        else:
            self.first.setdefault((column, "text"), cell)
            self._see_label(cell)
        if (column, "text") in self.first and (column, "number") in self.first:
            word, number = self.first[column, "text"], self.first[column, "number"]
            raise self._refuse(
                word,
                f"{word.text!r:.40} is text, but row {number.row} has {number.text!r}; "
                "correct it, or list the column in data.categories",
            )

    def _see_number(self, cell: Cell, value: float) -> None:
        _, column, text = cell
        self.first.setdefault((column, "number"), cell)
        if value not in (0, 1):
            if self.known and column not in self.known.real:
                raise self._refuse(
                    cell,
                    f"{text} is not 0 or 1, and the model takes this column as a bit; "
                    "fit a new one with the column in data.real",
                )
            self.first.setdefault((column, "real"), cell)
        if not 0 <= value <= 1:
            if abs(value) > LARGEST:
                raise self._refuse(cell, f"{text:.40} is too large; rescale the column")
            self.first.setdefault((column, "outside"), cell)
            self.largest = max(self.largest, abs(value))
        for mark in ".,":
            if mark in text:
                self.marks.setdefault((mark, not cells.COULD_BE_THOUSANDS.fullmatch(text)), cell)

    def _see_label(self, cell: Cell) -> None:
        label, seen = cells.label(cell.text), self.labels[cell.column]
        is_action = cell.column == self.data.action
        what, key = ("action", "data.actions") if is_action else ("category", "data.categories")
        if cell.column in self.fixed:
            error = checks.unknown(what, label[:40], self.fixed[cell.column])
            advice = f"the model has never seen it. To learn it, fit anew with it in {key}"
            raise self._refuse(cell, f"{error} ({advice})" if self.known else str(error))
        if (other := seen.setdefault(cells.gist(label), label)) != label:
            raise self._refuse(
                cell,
                f"{label!r} differs from {other!r} only in case or form; "
                f"spell them alike, or list both in {key}",
            )
        if len(seen) > MOST_LABELS:
            raise self._refuse(
                cell, f"over {MOST_LABELS} different values; if meant, list them in {key}"
            )

    def _check_episodes(self, name: str, rows: list[int], column: tuple[str, ...]) -> None:
        above = None
        for row, raw in zip(rows, column, strict=True):
            if raw == above:
                continue
            above, text = raw, cells.cleaned(raw)
            if cells.is_missing(text):
                raise self.table.error(
                    row, name, "the value is missing; every row needs its episode"
                )
            if (label := cells.label(text)) == self.episodes[0]:
                raise self.table.error(
                    row,
                    name,
                    f"episode {label!r} comes back after another; this column must name each "
                    "episode, with its rows together, and not flag where one ends",
                )
            if label != self.episodes[1]:
                self.episodes = [self.episodes[1], label]
                self.episode_count += 1

    def _check_decimal_marks(self) -> None:
        certain = [mark for mark, sure in self.marks if sure]
        usual = (
            "."
            if self.table.delimiter != ";" and not any(m == "," for m, _ in self.marks)
            else None
        )
        decimal = self.data.decimal or (certain[0] if certain else usual)
        for (mark, _), cell in self.marks.items():
            if decimal is None:
                raise self._refuse(
                    cell,
                    f"{mark!r} in {cell.text} could mark decimals or thousands; "
                    f'set data.decimal = "{mark}", or save the file without thousands marks',
                )
            if mark != decimal:
                raise self._refuse(
                    cell,
                    f"{cell.text} has {mark!r}, but the file's decimal mark is {decimal!r}; "
                    "use one mark throughout, and none for thousands",
                )

    def _schema(self) -> Schema:
        found = {
            name: cells.in_order(set(seen.values())) for name, seen in self.labels.items() if seen
        }
        real = [
            n for n in self.data.observations if n in self.data.real or (n, "real") in self.first
        ]
        return Schema(found | self.fixed, real)
