"""Opening a log of any kind. A file is known by its content, not by its name."""

import os
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from jtdnet.common.checks import InputError
from jtdnet.formats.frames import Frame, Parquet
from jtdnet.formats.source import Log
from jtdnet.formats.table import ANYTHING, Expected, TextLog


def open_log(
    log: Any,
    names: Sequence[str] | None,
    encoding: str | None = None,
    expected: Expected = ANYTHING,
) -> Log:
    """The columns `names` of a file, DataFrame or dict; with None, all of them."""
    if not isinstance(log, str | os.PathLike):
        if not hasattr(log, "items"):
            raise InputError(
                f"a log is a path, a pandas DataFrame or a dict of arrays, not {type(log).__name__}"
            )
        return Frame(log, names)
    path = Path(log)
    if path.exists() and not path.is_file():
        raise InputError(f"{path} must be a regular file, since its start is read twice")
    try:
        with path.open("rb") as file:
            head = file.read(5)
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror}") from None
    # What follows the mark tells it from a column named PAR1.
    if head.startswith(b"PAR1") and head[4:] < b" " and head[4:] not in b"\t\r\n":
        return Parquet(path, names)
    return TextLog(path, names, encoding, expected)
