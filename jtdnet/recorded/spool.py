"""Holding a log's chunks in a temporary file, so that memory does not grow with the log."""

import os
import tempfile
import weakref
from collections.abc import Sequence
from typing import Any

import jax
import numpy as np

from jtdnet.common.arrays import PyTree


class Spool(Sequence[PyTree]):
    """A list of trees of arrays. Each reading gives a new copy."""

    def __init__(self) -> None:
        self._file = tempfile.TemporaryFile()  # noqa: SIM115
        weakref.finalize(self, self._file.close)
        self._entries: list[tuple[int, jax.tree_util.PyTreeDef]] = []

    def append(self, tree: PyTree) -> None:
        leaves, structure = jax.tree.flatten(tree)
        self._entries.append((self._file.seek(0, os.SEEK_END), structure))
        for leaf in leaves:
            np.save(self._file, leaf)

    def __len__(self) -> int:
        return len(self._entries)

    def __getitem__(self, index: Any) -> PyTree:
        offset, structure = self._entries[index]
        self._file.seek(offset)
        return structure.unflatten([np.load(self._file) for _ in range(structure.num_leaves)])


class Shelf:
    """A tree of arrays whose rows are written and read in any order. Those never written are 0."""

    def __init__(self) -> None:
        self._file = tempfile.TemporaryFile()  # noqa: SIM115
        weakref.finalize(self, self._file.close)
        self.length = 0

    def __setitem__(self, places: np.ndarray, tree: PyTree) -> None:
        leaves, self._structure = jax.tree.flatten(tree)
        self._dtype = np.dtype([("", leaf.dtype, leaf.shape[1:]) for leaf in leaves])
        self.length = max(self.length, int(places.max(initial=0)) + 1)
        rows = self._mapped()
        for name, leaf in zip(self._dtype.names or (), leaves, strict=True):
            rows[name][places] = leaf

    def __getitem__(self, places: Any) -> PyTree:
        rows = self._mapped()[places]
        leaves = [np.array(rows[name]) for name in self._dtype.names or ()]
        return jax.tree.unflatten(self._structure, leaves)

    def _mapped(self) -> np.ndarray:
        """Anew each time, or the pages that were touched would stay in memory."""
        return np.memmap(self._file, self._dtype, "r+", shape=(self.length,))
