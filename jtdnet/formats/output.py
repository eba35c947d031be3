"""Writing files so that a reader finds the old one or the whole new one, never a part."""

import contextlib
import csv
import errno
import io
import json
import os
import zipfile
from collections.abc import Iterable, Iterator, Mapping, Sequence
from importlib import metadata
from pathlib import Path
from typing import Any

import filelock
import numpy as np

from jtdnet.common.checks import InputError

NO_LOCKS = errno.ENOLCK, errno.EOPNOTSUPP, errno.ENOTSUP, errno.ENOSYS


@contextlib.contextmanager
def replacing(path: Path) -> Iterator[Path]:
    """A temporary path, which takes the place of `path` if the block succeeds."""
    temporary = path.with_name(f".{path.name}.{os.getpid()}.partial")
    try:
        yield temporary
        with temporary.open("rb+") as file:
            os.fsync(file.fileno())
        temporary.replace(path)
    except OSError as error:
        if error.errno and not error.filename:  # a failed write does not say where
            error.filename = str(path)
        raise
    finally:
        temporary.unlink(missing_ok=True)


def make_folder(path: Path) -> None:
    try:
        path.mkdir(parents=True, exist_ok=True)
    except (FileExistsError, NotADirectoryError, PermissionError) as error:
        raise InputError(f"cannot make the folder {path}: {error.strerror}") from None


@contextlib.contextmanager
def sole_writer(folder: Path) -> Iterator[None]:
    """Makes the folder and keeps other writers out."""
    make_folder(folder)
    with contextlib.ExitStack() as held:
        marker = folder / ".writing"
        if not _lock(folder, held) or marker.exists():
            _mark(marker, held)
        for leftover in [*folder.glob(".*.partial"), *folder.glob("blocks/.*.partial")]:
            leftover.unlink(missing_ok=True)
        yield


def _lock(folder: Path, held: contextlib.ExitStack) -> bool:
    """Takes a lock that ends with the process. False if the file system has no such locks."""
    try:
        held.enter_context(filelock.FileLock(folder / ".lock", timeout=0, fallback_to_soft=False))
    except filelock.Timeout:
        raise InputError(
            f"another process is writing to {folder}; wait for it, or choose another folder"
        ) from None
    except OSError as error:
        if error.errno not in NO_LOCKS:
            raise
        return False
    return True


def _mark(marker: Path, held: contextlib.ExitStack) -> None:
    """Takes a file that names this process. One that a crash left on this host is taken over.

    Age proves nothing, since a queue may suspend a job, so another host's file is left to the user.
    """
    for _ in range(2):  # the first try may only clear a dead process's file away
        with contextlib.suppress(filelock.Timeout):
            held.enter_context(filelock.SoftFileLock(marker, timeout=0))
            return
    raise InputError(
        f"another process is writing to {marker.parent}; wait for it, or choose another folder. "
        f"If it was killed on another machine, delete {marker}"
    )


def cell(value: Any) -> Any:
    """A value for a CSV file. An apostrophe stops a spreadsheet running text as a formula."""
    if isinstance(value, str) and value.lstrip().startswith(("=", "+", "-", "@")):
        return f"'{value}"
    if isinstance(value, float | np.floating):
        return "" if np.isnan(value) else f"{value:.9g}"
    return value


def write_csv(path: Path, header: Sequence[str], rows: Iterable[Sequence[Any]]) -> None:
    with replacing(path) as temporary, temporary.open("w", encoding="utf-8", newline="") as file:
        writer = csv.writer(file, lineterminator="\n")
        writer.writerow(map(cell, header))
        writer.writerows(map(cell, row) for row in rows)


def write_arrays(
    path: Path, header: Mapping[str, Any], arrays: Mapping[str, Any], compressed: bool = False
) -> None:
    """An .npz file of plain arrays, with a JSON header."""
    encoded = np.frombuffer(json.dumps(header).encode(), np.uint8)
    with replacing(path) as temporary, temporary.open("wb") as file:
        (np.savez_compressed if compressed else np.savez)(file, header=encoded, **arrays)


class DamagedFileError(InputError):
    pass


def read_arrays(path: Path) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
    """What `write_arrays` wrote, after checking the archive's checksums."""
    content = path.read_bytes()  # a file that cannot be read is not thereby damaged
    try:
        with zipfile.ZipFile(io.BytesIO(content)) as archive:
            arrays = {
                name.removesuffix(".npy"): np.load(
                    io.BytesIO(archive.read(name)), allow_pickle=False
                )
                for name in archive.namelist()
            }
        return dict(json.loads(arrays.pop("header").tobytes())), arrays
    except Exception as error:  # damage can surface as almost any error of zipfile or NumPy
        raise DamagedFileError(f"{path} is damaged, or was not written by jtdnet") from error


def library_versions() -> dict[str, str]:
    return {name: metadata.version(name) for name in ("jtdnet", "jax", "jaxlib", "optax", "numpy")}
