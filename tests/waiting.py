import contextlib
import time

import pytest

from jtdnet.formats.output import read_arrays
from jtdnet.sweeps import compute
from jtdnet.sweeps.folder import Folder


def steps_saved(folder):
    return sum(read_arrays(path)[0]["steps_done"] for path in folder.glob("blocks/*.npz"))


def wait_until(condition):
    deadline = time.monotonic() + 120
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.02)


@contextlib.contextmanager
def stopped_after_a_chunk(monkeypatch):
    """The sweep inside fails once it has saved its first checkpoint."""
    save = Folder.save

    def save_and_fail(*arguments):
        save(*arguments)
        raise OSError("stopped")

    with monkeypatch.context() as patch, pytest.raises(OSError, match="stopped"):
        patch.setattr(compute, "CHECKPOINT_SECONDS", 0)
        patch.setattr(Folder, "save", save_and_fail)
        yield
