"""Logs whose columns have types: a DataFrame, a dict of arrays, or a Parquet file."""

import contextlib
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from jtdnet.checks import InputError
from jtdnet.formats.source import Chunk, Column, Source

NULL = "NaN"
NULLS = {"None", "nan", "<NA>", "NaT"}


class Frame(Source):
    """An array of two axes gives several columns, such as `obs[0]` and `obs[1]`."""

    def __init__(self, frame: Any, names: Sequence[str] | None) -> None:
        self.title = self.name = "the log"
        self.header, self.arrays = [], []
        for key, values in frame.items():
            array = self._array(str(key), values)
            wide = array.ndim == 2 and array.shape[1] != 1
            for index, column in enumerate(array.T if array.ndim == 2 else [array]):
                self.header.append(f"{key}[{index}]" if wide else str(key))
                self.arrays.append(column)
        self.select(names)
        lengths = {name: len(self.arrays[at]) for name, at in self.positions.items()}
        self.length = max(lengths.values(), default=0)
        for name, length in lengths.items():
            if length < self.length:
                raise self.error(0, name, f"{length} values, but another has {self.length}")

    def chunks(self, size: int) -> Iterator[Chunk]:
        for start in range(0, self.length, size):
            stop = min(start + size, self.length)
            columns = {n: _column(self.arrays[at][start:stop]) for n, at in self.positions.items()}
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


class Parquet(Source):
    def __init__(self, path: Path, names: Sequence[str] | None) -> None:
        self.path, self.title, self.name = path, str(path), path.name
        with self._open() as file:
            self.header = file.schema_arrow.names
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
                    columns[name] = _column(values.to_numpy(zero_copy_only=False))
                if len(batch):
                    yield Chunk(np.arange(len(batch)) + done + 1, columns)
                done += len(batch)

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


def _column(values: np.ndarray) -> Column:
    if values.dtype.kind in "biuf":
        return values
    if values.dtype.kind in "mM":  # `tolist` would turn nanoseconds into plain numbers
        return [_text(value) for value in values]
    return [value if type(value) is str else _text(value) for value in values.tolist()]


def _text(value: Any) -> str:
    text = value.decode(errors="replace") if isinstance(value, bytes) else str(value)
    return NULL if text in NULLS else text
