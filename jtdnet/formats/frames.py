"""Logs whose columns have types: a DataFrame, a dict of arrays, or a Parquet file."""

import base64
import contextlib
import datetime
import json
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from jtdnet.common.checks import InputError
from jtdnet.formats.source import Chunk, Column, Log, Type, folded

NULL = "NaN"
NULLS = {"None", "nan", "<NA>", "NaT"}


class Frame(Log):
    """An array of two axes gives several columns, such as `obs[0]` and `obs[1]`."""

    def __init__(self, frame: Any, names: Sequence[str] | None) -> None:
        super().__init__()
        self.title = self.name = "the log"
        self.header, self.arrays = [], []
        columns = list(frame.items())
        taken = {folded(str(key)) for key, _ in columns}
        levels = [
            (key, frame.index.get_level_values(level))
            for level, key in enumerate(getattr(getattr(frame, "index", None), "names", ()))
            if key is not None and folded(str(key)) not in taken
        ]
        for key, values in columns + levels:
            array = self._array(str(key), values)
            wide = array.ndim == 2 and array.shape[1] != 1
            for index, column in enumerate(array.T if array.ndim == 2 else [array]):
                self.types[len(self.header)] = _frame_type(values, column)
                self.header.append(f"{key}[{index}]" if wide else str(key))
                self.arrays.append(column)
        self.index.update(range(len(self.header) - len(levels), len(self.header)))
        self.select(names)
        lengths = {name: len(self.arrays[at]) for name, at in self.positions.items()}
        self.length = max(lengths.values(), default=0)
        for name, length in lengths.items():
            if length < self.length:
                raise self.error(0, name, f"{length} values, but another has {self.length}")

    def chunks(self, size: int) -> Iterator[Chunk]:
        for start in range(0, self.length, size):
            stop = min(start + size, self.length)
            columns = {
                name: _column(self.arrays[at][start:stop], name in self.in_seconds)
                for name, at in self.positions.items()
            }
            yield Chunk(np.arange(start, stop) + 1, columns)

    def _array(self, name: str, values: Any) -> np.ndarray:
        if np.ma.isMaskedArray(values):
            return np.where(np.ma.getmaskarray(values), np.array(None), values.data)
        try:
            array = np.asarray(values)
        except ValueError:  # its rows differ in length
            return np.fromiter(values, object)
        if array.ndim == 0:
            raise self.error(0, name, "give an array with a value for each row")
        return array.reshape(len(array), np.prod(array.shape[1:])) if array.ndim > 2 else array

    def _unknown(self, name: str) -> str:
        if f"{name}[0]" in self.header:
            return f"{name!r} has several values a row; name each, as '{name}[0]', '{name}[1]', ..."
        return super()._unknown(name)


class LiveRows(Log):
    """Rows that come one at a time, each as a dict."""

    def __init__(self, names: Sequence[str]) -> None:
        super().__init__()
        self.title, self.name, self.header, self.count = "the model", "the rows", list(names), 0
        self.select(names)

    def chunks(self, size: int) -> Iterator[Chunk]:
        return iter(())

    def chunk(self, row: Any) -> Chunk:
        if not hasattr(row, "items"):
            raise InputError(f"a row is a dict of cells by column, not {type(row).__name__}")
        self.count += 1
        cells = dict(row.items())
        if any(name not in cells for name in self.header):
            cells = {folded(name): cell for name, cell in _flattened(cells)}
            for name in self.header:
                if folded(name) not in cells:
                    raise self.error(self.count, name, "the row lacks this column")
            cells = {name: cells[folded(name)] for name in self.header}
        spans = {name: _seconds(cells[name]) for name in self.header}
        texts = {n: [_text(cells[n] if span is None else span)] for n, span in spans.items()}
        return Chunk(np.array([self.count]), dict[str, Column](texts))


def _flattened(cells: dict[Any, Any]) -> Iterator[tuple[str, Any]]:
    for name, cell in cells.items():
        if np.ndim(cell):
            yield from ((f"{name}[{at}]", value) for at, value in enumerate(np.ravel(cell)))
        else:
            yield str(name), cell


class Parquet(Log):
    def __init__(self, path: Path, names: Sequence[str] | None) -> None:
        super().__init__()
        self.path, self.title, self.name = path, str(path), path.name
        with self._open() as file:
            self.header = file.schema_arrow.names
            self._read_types(file)
        self.select(names)

    def chunks(self, size: int) -> Iterator[Chunk]:
        stored, done = {name: self.header[at] for name, at in self.positions.items()}, 0
        with self._open() as file:
            for batch in file.iter_batches(size, columns=list(stored.values())):
                columns = {}
                for name, field in stored.items():
                    values = batch.column(field)
                    if hasattr(values, "dictionary_decode"):
                        values = values.dictionary_decode()
                    array = values.to_numpy(zero_copy_only=False)
                    columns[name] = _column(array, name in self.in_seconds)
                if len(batch):
                    yield Chunk(np.arange(len(batch)) + done + 1, columns)
                done += len(batch)

    def _read_types(self, file: Any) -> None:
        import pyarrow

        # Only the schema as it was written tells of a dictionary of numbers.
        notes, schema = file.metadata.metadata or {}, file.schema_arrow
        if written := notes.get(b"ARROW:schema"):
            schema = pyarrow.ipc.read_schema(pyarrow.py_buffer(base64.b64decode(written)))
        try:
            pandas = json.loads(notes.get(b"pandas", "{}"))
            index = list(pandas.get("index_columns", ()))
            columns = {c.get("field_name", c["name"]): c for c in pandas.get("columns", ())}
        except (ValueError, AttributeError, KeyError, TypeError):
            raise self.error(0, None, "its pandas metadata is damaged; save it again") from None
        fields = {field.name: field for field in schema}
        for at, name in enumerate(self.header):
            field, noted = fields.get(name, file.schema_arrow[at]), columns.get(name, {})
            dictionary = pyarrow.types.is_dictionary(field.type)
            kind = str(field.type.value_type if dictionary else field.type)
            # An extension shows in the type once pandas has registered it, and else in the notes.
            period = "pandas.period" in f"{kind}{field.metadata}"
            if period or kind.startswith(("time", "date")):
                self.types[at] = "time"
            elif dictionary or noted.get("pandas_type") == "categorical":
                self.types[at] = "category"
            elif kind.startswith("duration"):
                self.types[at] = "span"
            if name in index:
                self.index.add(at)

    @contextlib.contextmanager
    def _open(self) -> Iterator[Any]:
        try:
            import pyarrow
            import pyarrow.parquet
        except ImportError:
            raise InputError(
                f"{self.path} is a Parquet file; to read it, pip install 'jtdnet[parquet]'"
            ) from None
        try:
            with self.path.open("rb") as file:
                yield pyarrow.parquet.ParquetFile(file)
        except (pyarrow.ArrowException, OSError, UnicodeError) as error:
            raise InputError(f"{self.path} cannot be read as Parquet: {error}") from None


def _frame_type(given: Any, values: np.ndarray) -> Type | None:
    first = next((v for v in values if _text(v) != NULL), None) if values.dtype.kind in "mMO" else 0
    is_period = type(first).__name__ == "Period"
    if is_period or isinstance(first, np.datetime64 | datetime.date | datetime.time):
        return "time"
    declared = str(getattr(given, "dtype", getattr(given, "type", "")))  # pandas' or Arrow's
    if declared.startswith(("category", "dictionary")):
        return "category"
    return "span" if values.dtype.kind == "m" or _seconds(first) is not None else None


def _seconds(value: Any) -> float | None:
    if isinstance(value, np.timedelta64) and np.datetime_data(value.dtype)[0] not in "YM":
        return float(value / np.timedelta64(1, "s"))
    return value.total_seconds() if isinstance(value, datetime.timedelta) else None


def _column(values: np.ndarray, in_seconds: bool) -> Column:
    if in_seconds:
        if values.dtype.kind == "m" and _seconds(values[0]) is not None:
            return values / np.timedelta64(1, "s")
        return [_text(value if (span := _seconds(value)) is None else span) for value in values]
    if values.dtype.kind in "biuf":
        return values
    if values.dtype.kind in "mM":  # `tolist` would turn nanoseconds into plain numbers
        return [_text(value) for value in values]
    return [value if type(value) is str else _text(value) for value in values.tolist()]


def _text(value: Any) -> str:
    text = value.decode(errors="replace") if isinstance(value, bytes) else str(value)
    return NULL if text in NULLS else text
