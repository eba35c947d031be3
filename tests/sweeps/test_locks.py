"""One writer to a folder, on file systems without `flock`."""

import errno
import fcntl
import socket
import subprocess
import sys

import pytest

import jtdnet as jt
from jtdnet.formats.output import sole_writer

HOLDER = """
import errno, fcntl, pathlib, sys
def flock(*_):
    raise OSError(errno.ENOLCK, "No locks available")
fcntl.flock = flock
from jtdnet.formats.output import sole_writer
with sole_writer(pathlib.Path(sys.argv[1])):
    print(flush=True)
    input()
"""


def fail_flock(monkeypatch, number):
    def flock(*_):
        raise OSError(number, "no locks")

    monkeypatch.setattr(fcntl, "flock", flock)


def write(folder):
    with sole_writer(folder):
        pass


@pytest.mark.parametrize("number", [errno.ENOLCK, errno.EOPNOTSUPP, errno.ENOSYS])
def test_one_writer_at_a_time(number, tmp_path, monkeypatch):
    write(tmp_path)
    fail_flock(monkeypatch, number)
    for _ in range(2):
        with sole_writer(tmp_path), pytest.raises(jt.InputError, match="another process"):
            write(tmp_path)


def test_another_failure_is_not_taken_for_a_lack_of_locks(tmp_path, monkeypatch):
    fail_flock(monkeypatch, errno.EIO)
    with pytest.raises(OSError, match="no locks"):
        write(tmp_path)


def test_a_crash_frees_the_folder_only_where_it_can_be_seen(tmp_path, monkeypatch):
    line, marker = [sys.executable, "-c", HOLDER, tmp_path], tmp_path / ".writing"
    with subprocess.Popen(line, stdin=subprocess.PIPE, stdout=subprocess.PIPE) as holder:
        holder.stdout.readline()
        with pytest.raises(jt.InputError, match="another process"):
            write(tmp_path)  # even though `flock` works for this process
        holder.kill()
    fail_flock(monkeypatch, errno.ENOLCK)
    left = marker.read_text()
    marker.write_text(left.replace(socket.gethostname(), "elsewhere"))
    with pytest.raises(jt.InputError, match=r"delete .*\.writing"):
        write(tmp_path)
    marker.write_text(left)
    write(tmp_path)
    assert not marker.exists()
