"""Writing an HDF5 file so that a failure is an ordinary exception.

HDF5 does not recover from a failed write. It goes on calling the file while the exception is
pending, which ends in a SystemError or a crash. So it is given a file that never fails.
"""

import contextlib
import io
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any


class ShieldedFile(io.FileIO):
    """Keeps its first failure for `check` to raise, and from then on writes nothing."""

    failure: BaseException | None = None

    def check(self) -> None:
        if self.failure:
            raise self.failure

    def write(self, data: Any) -> int:
        rest = whole = memoryview(data).cast("B")
        with self._keeping_failure():
            while rest and not self.failure:
                rest = rest[super().write(rest) :]
        return len(whole)

    def truncate(self, size: int | None = None) -> int:
        size = self.tell() if size is None else size
        with self._keeping_failure():
            if not self.failure:
                super().truncate(size)
        return size

    def readinto(self, buffer: Any) -> int:
        """What was never written reads as zeros."""
        view, count = memoryview(buffer).cast("B"), 0
        with self._keeping_failure():
            count = super().readinto(view) or 0
        view[count:] = bytes(len(view) - count)
        return len(view)

    @contextlib.contextmanager
    def _keeping_failure(self) -> Iterator[None]:
        try:
            yield
        except OSError as error:
            # A traceback would keep HDF5's buffers within reach after it has freed them.
            self.failure = self.failure or error.with_traceback(None)


def write_shielded(path: Path, write: Callable[[ShieldedFile], None]) -> None:
    """Calls `write` on a new file. It should call `check` between its steps, to stop early."""
    # Ctrl-C is raised on the main thread alone, so on another it cannot land inside HDF5.
    with ShieldedFile(path, "w+") as file, ThreadPoolExecutor(1) as thread:
        try:
            thread.submit(write, file).result()
        except BaseException as error:
            file.failure = file.failure or error
    file.check()
