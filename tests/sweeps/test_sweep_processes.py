"""Sweeps in processes that are interrupted, killed or short of disk."""

import contextlib
import os
import pty
import shutil
import signal
import subprocess
import sys
import threading

import numpy as np
import pytest
import xarray
from helpers import COMMAND, DATA, call, command
from waiting import steps_saved, wait_until

import jtdnet as jt
from jtdnet.sweeps import compute, executors

# A sweep here must be long enough to be caught part-way, which takes fast code.
pytestmark = pytest.mark.optimised

SPEC = """
steps = 600_000
seeds = 4
world.kind = "random_walk"
answer.kind = "linear"
sweep.learner.alpha = [0.1, 0.5]
"""
# The real command, but with a checkpoint after every call, and slowed so that it can be caught.
EAGER = """
import signal, sys, time
from jtdnet.cli import main
from jtdnet.sweeps import compute, folder
compute.CHECKPOINT_SECONDS, save = 0, folder.Folder.save
folder.Folder.save = lambda *arguments: (save(*arguments), time.sleep(0.15))
signal.signal(signal.SIGINT, signal.default_int_handler)
sys.exit(main())
"""
# A limit on file size fails writes as a full disk does.
CRAMPED = """
import resource, sys
from jtdnet.cli import main
resource.setrlimit(resource.RLIMIT_FSIZE, (int(sys.argv[1]),) * 2)
sys.exit(main(sys.argv[2:]))
"""


@pytest.fixture(scope="module")
def spec(tmp_path_factory):
    (path := tmp_path_factory.mktemp("spec") / "spec.toml").write_text(SPEC)
    return path


@pytest.fixture(scope="module")
def unbroken(spec):
    return jt.sweep(spec)


@pytest.mark.dear
def test_interrupts_kills_and_a_full_disk_lose_nothing(spec, unbroken, tmp_path, capsys):
    arguments = ["sweep", spec, "--out", tmp_path]
    for how, code in (signal.SIGKILL, -9), (signal.SIGINT, 130):
        before = steps_saved(tmp_path)
        with subprocess.Popen(
            [sys.executable, "-c", EAGER, *arguments], stderr=subprocess.PIPE
        ) as process:
            wait_until(lambda before=before: steps_saved(tmp_path) > before)
            second = call(capsys, *arguments)
            process.send_signal(how)
            assert b"Traceback" not in process.communicate()[1] and process.returncode == code
        assert second[0] == 2 and "another process" in second[2]
    assert not (tmp_path / "results.nc").exists()

    for limit in "20000", "100000":  # too small for a block, then for results.nc
        line = [sys.executable, "-c", CRAMPED, limit, *arguments]
        full = subprocess.run(line, capture_output=True, text=True)
        assert full.returncode == 1 and "too large" in full.stderr, full.stderr
        assert len(full.stderr.splitlines()) == 1 and str(tmp_path) in full.stderr, full.stderr
    assert call(capsys, *arguments)[0] == 0
    assert xarray.load_dataset(tmp_path / "results.nc").equals(unbroken)
    assert not list(tmp_path.rglob("*.partial"))


@pytest.mark.dear
def test_results_fail_plainly_wherever_the_disk_fills(tmp_path):
    script = """
import errno, resource, sys
from pathlib import Path
from jtdnet.sweeps.folder import Folder
from jtdnet.sweeps.results import write_results
folder, path = Folder(Path(sys.argv[1])), Path(sys.argv[2])
write_results(folder, path)
whole, most = path.read_bytes(), resource.getrlimit(resource.RLIMIT_FSIZE)[1]
for limit in [*range(0, len(whole), len(whole) // 40), len(whole) - 1]:
    resource.setrlimit(resource.RLIMIT_FSIZE, (limit, most))
    try:
        write_results(folder, path)
    except OSError as error:
        assert error.errno == errno.EFBIG, error
    else:
        sys.exit(f"no error at {limit}")
resource.setrlimit(resource.RLIMIT_FSIZE, (len(whole), most))
write_results(folder, path)
assert path.read_bytes() == whole
"""
    folder = shutil.copytree(DATA / "sweep_v1", tmp_path / "sweep")
    line = [sys.executable, "-c", script, folder, tmp_path / "results.nc"]
    done = subprocess.run(line, capture_output=True, text=True)
    assert (done.returncode, done.stderr) == (0, "")


@pytest.mark.dear
def test_the_cache_is_used_and_mended_and_a_terminal_shows_progress(spec, tmp_path):
    environment = os.environ | {"XDG_CACHE_HOME": str(tmp_path), "TERM": "xterm"}
    del environment["JAX_COMPILATION_CACHE_DIR"]
    del environment["JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS"]
    assert command("sweep", spec, "--out", tmp_path / "a", env=environment).returncode == 0
    programs = set((tmp_path / "jtdnet").iterdir())
    cut = min(path for path in programs if "learn" in path.name)
    cut.write_bytes(cut.read_bytes()[:100])
    whole = {path: path.stat().st_mtime_ns for path in programs - {cut}}
    ours, theirs = pty.openpty()
    arguments, screen = [*COMMAND, "sweep", spec, "--out", tmp_path / "b"], b""
    with subprocess.Popen(arguments, env=environment, stdout=theirs, stderr=theirs):
        os.close(theirs)
        with contextlib.suppress(OSError):
            while data := os.read(ours, 4096):
                screen += data
    assert programs and programs == set((tmp_path / "jtdnet").iterdir())
    assert whole == {path: path.stat().st_mtime_ns for path in whole}
    assert cut.stat().st_size > 100 and b"compilation cache" not in screen
    assert b"%" in screen and b"left" in screen and b"steps to 0.05" in screen


@pytest.mark.slow
def test_every_device_is_used(unbroken, tmp_path):
    # A group of 16 runs is never divided, so three devices need three groups.
    (spec := tmp_path / "spec.toml").write_text(SPEC.replace("seeds = 4", "seeds = 24"))
    script = """
import sys, jtdnet
from jtdnet.running.runs import WorldRuns
used, through_chunk = set(), WorldRuns.through_chunk
def spy(*arguments):
    learned = through_chunk(*arguments)
    used.update(learned[0].sums.devices())
    return learned
WorldRuns.through_chunk = spy
jtdnet.sweep(*sys.argv[1:])
assert len(used) == 3, used
"""
    flags = f"{os.environ['XLA_FLAGS']} --xla_force_host_platform_device_count=3"
    environment = os.environ | {"XLA_FLAGS": flags}
    subprocess.run([sys.executable, "-c", script, spec, tmp_path], env=environment, check=True)
    results = xarray.load_dataset(tmp_path / "results.nc")
    np.testing.assert_allclose(results.rmse.sel(seed=unbroken.seed), unbroken.rmse, atol=1e-5)


def test_sigterm_saves_what_has_been_computed_since_the_last_checkpoint(
    spec, unbroken, tmp_path, monkeypatch, capsys
):
    def terminated(*task, on_call):
        def after_a_call(steps):
            for _ in range(2):  # as to a process, and then to its group
                if signal.getsignal(signal.SIGTERM) != signal.SIG_DFL:
                    signal.pthread_kill(threading.main_thread().ident, signal.SIGTERM)
                wait_until(lambda: not on_call(0))
            return False

        return compute.advance_block(*task, on_call=after_a_call)

    with monkeypatch.context() as patch:
        patch.setattr(executors, "advance_block", terminated)
        code, _, error = call(capsys, "sweep", spec, "--out", tmp_path, "--workers", 1)
    assert code == 143 and "Interrupted" in error and 0 < steps_saved(tmp_path) < 600_000
    assert signal.getsignal(signal.SIGTERM) == signal.SIG_DFL
    np.testing.assert_allclose(jt.sweep(spec, tmp_path).rmse, unbroken.rmse, atol=1e-5)
