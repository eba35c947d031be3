"""A sweep's folder: the manifest `sweep.json`, and a file in `blocks/` for each block."""

import dataclasses
import json
import logging
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from jtdnet.common.checks import InputError
from jtdnet.formats.output import (
    DamagedFileError,
    library_versions,
    read_arrays,
    replacing,
    write_arrays,
)
from jtdnet.running.bins import Curves
from jtdnet.sweeps.compute import Progress
from jtdnet.sweeps.grid import Block, Grid, blocks_of

FORMAT_VERSION = 3
SWEEP_FILES: tuple[str, ...] = ("blocks", "results.nc", "summary.csv", "methods.csv")
SWEEP_FILES += ("curves.png", "sensitivity.png", "methods.png")
log = logging.getLogger("jtdnet")


class Folder:
    def __init__(self, path: Path, lasting: bool = True) -> None:
        """A folder that is not `lasting` is never extended, so finished blocks need no state."""
        self.path, self.manifest, self.lasting = path, path / "sweep.json", lasting
        self.history: list[Grid] = []
        self.spec: dict[str, Any] = {}
        self.versions: list[dict[str, str]] = []
        self.format_version = FORMAT_VERSION
        if self.manifest.exists():
            self._read_manifest()

    @property
    def grid(self) -> Grid:
        return self.history[-1]

    def _read_manifest(self) -> None:
        try:
            stored = json.loads(self.manifest.read_bytes())
            self.format_version = version = stored["format_version"]
            if known := version in range(1, FORMAT_VERSION + 1):
                self.history = [Grid(**grid) for grid in stored["grids"]]
                self.spec, self.versions = stored["spec"], stored["versions"]
        except (ValueError, KeyError, TypeError):
            raise InputError(
                f"{self.manifest} is damaged; restore it or use a new folder"
            ) from None
        if not known:
            raise InputError(f"{self.path} has format version {version}; upgrade jtdnet to open it")

    def check(self, grid: Grid) -> None:
        """Refuses a grid whose results would replace or mix with those in the folder."""
        if not self.history:
            for name in SWEEP_FILES:
                if (self.path / name).exists():
                    raise InputError(
                        f"{self.path} holds {name} but no sweep.json; use a new folder"
                    )
        elif conflict := self.grid.conflict(grid):
            raise InputError(
                f"{self.path} holds another sweep: {conflict}. "
                "Only steps, seeds and swept values can be added; use a new folder"
            )

    def record(self, grid: Grid, spec: dict[str, Any]) -> None:
        def content(grid: Grid) -> tuple:
            return list(grid.axes.items()), grid.seeds, [group.settings for group in grid.groups]

        if not self.history or content(self.grid) != content(grid):
            self.history.append(grid)
        # The newest go last.
        self.versions = [v for v in self.versions if v != library_versions()] + [library_versions()]
        self.spec = spec
        self._write_manifest()
        (self.path / "blocks").mkdir(exist_ok=True)

    def record_workers(self, versions: list[dict[str, str]]) -> None:
        """Adds the workers' library versions. The driver's own stay last."""
        if new := [v for v in versions if v not in self.versions]:
            self.versions[-1:-1] = new
            self._write_manifest()

    def _write_manifest(self) -> None:
        stored = {
            "format_version": FORMAT_VERSION,
            "spec": self.spec,
            "versions": self.versions,
            "grids": [dataclasses.asdict(grid) for grid in self.history],
        }
        with replacing(self.manifest) as temporary:
            temporary.write_text(json.dumps(stored), encoding="utf-8")

    def blocks(self) -> Iterator[Block]:
        for group in self.grid.groups:
            yield from blocks_of(self.history, group.name)

    def save(self, block: Block, progress: Progress) -> None:
        curves, state = progress
        if not self.lasting and curves.steps_done == block.steps:
            state = []
        header = {
            "format_version": FORMAT_VERSION,
            "identity": block.identity,
            "steps_done": curves.steps_done,
            "leaves": len(state),
        }
        arrays = {f"state_{index}": leaf for index, leaf in enumerate(state)}
        arrays |= {"values": curves.values, "open_bin": curves.open_bin}
        write_arrays(self._file(block), header, arrays)

    def load(self, block: Block, quietly: bool = False) -> Progress | None:
        """None if the block has not started, or its file cannot be trusted."""
        try:
            header, arrays = read_arrays(self._file(block))
            if header["identity"] == block.identity and header["steps_done"] <= block.steps:
                curves = Curves(header["steps_done"], arrays["values"], arrays["open_bin"])
                curves = curves.with_room_for(block.steps, block.group.settings["bin"])
                return Progress(curves, [arrays[f"state_{i}"] for i in range(header["leaves"])])
        except FileNotFoundError:
            return None
        except (DamagedFileError, KeyError):
            pass
        if not quietly:
            log.warning("%s is damaged; its runs will be computed again", self._file(block))
        return None

    def block_version(self, block: Block) -> int:
        """Of a block that loads."""
        return read_arrays(self._file(block))[0]["format_version"]

    def set_aside(self, block: Block) -> None:
        """Takes a block out of the sweep, and keeps its file."""
        (self.path / "superseded").mkdir(exist_ok=True)
        self._file(block).replace(self.path / "superseded" / self._file(block).name)

    def _file(self, block: Block) -> Path:
        return self.path / "blocks" / f"{block.name}.npz"
