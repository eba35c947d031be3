"""`model.npz`: plain arrays and a JSON header, from which the learner is built again."""

import dataclasses
import shutil
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import jax
import numpy as np

from jtdnet.common.arrays import PyTree
from jtdnet.common.checks import InputError
from jtdnet.formats.output import (
    DamagedFileError,
    library_versions,
    read_arrays,
    replacing,
    write_arrays,
)
from jtdnet.formats.states import added_since
from jtdnet.recorded.schema import Schema

MODEL_FORMAT = 3
FILE, PREVIOUS = "model.npz", "model.previous.npz"


@dataclass
class FittedModel:
    settings: dict[str, Any]
    """The whole spec, defaults included."""
    schema: Schema
    rows: int = 0
    carry: dict[str, Any] | None = None
    """Where the log stopped, for a resumed one to go on from: see `Survey.carry`."""
    arrays: dict[str, np.ndarray] = dataclasses.field(default_factory=dict)
    version: int = MODEL_FORMAT
    """That of the file that it was read from."""

    def save(self, folder: Path) -> None:
        header = {
            "format_version": MODEL_FORMAT,
            "versions": library_versions(),
            "settings": self.settings,
            "schema": dataclasses.asdict(self.schema),
            "rows": self.rows,
            "carry": self.carry,
        }
        if (folder / FILE).exists():
            with replacing(folder / PREVIOUS) as temporary:
                shutil.copyfile(folder / FILE, temporary)
        write_arrays(folder / FILE, header, self.arrays, compressed=True)

    @classmethod
    def load(cls, given: Path) -> "FittedModel":
        path = given if given.is_file() else given / FILE
        if not path.is_file():
            raise InputError(f"{given} holds no {FILE}; give the --out folder of a fit")
        header, arrays = read_arrays(path)
        if (version := header.get("format_version", 0)) not in range(1, MODEL_FORMAT + 1):
            raise InputError(f"{path} has format version {version}; upgrade jtdnet to open it")
        try:
            schema = Schema(**header["schema"])
            carry = {"episode": header["episode"]} if version == 1 else header["carry"]
            return cls(header["settings"], schema, header["rows"], carry, arrays, version)
        except (KeyError, TypeError):
            raise DamagedFileError(f"{path} is not a model written by jtdnet fit") from None

    def restore(self, name: str, template: PyTree) -> PyTree:
        """The stored tree `name`, which has the structure and shapes of `template`."""

        def stored(path: Any, leaf: Any) -> np.ndarray:
            key = _array_name(name, path)
            if added_since(self.version, path):
                return leaf
            if key not in self.arrays or self.arrays[key].shape != leaf.shape:
                raise DamagedFileError(f"the model's array {key} is missing or of the wrong shape")
            return self.arrays[key].astype(leaf.dtype)

        return jax.tree.map_with_path(stored, template)

    def store(self, name: str, tree: PyTree) -> None:
        for path, leaf in jax.tree.leaves_with_path(tree):
            self.arrays[_array_name(name, path)] = np.asarray(leaf)


def _array_name(name: str, path: Any) -> str:
    return f"{name}.{jax.tree_util.keystr(path, simple=True, separator='.')}".rstrip(".")
