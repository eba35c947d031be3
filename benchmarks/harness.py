"""Timing, peak memory and printing for the benchmarks."""

import contextlib
import io
import multiprocessing
import os
import re
import resource
import subprocess
import sys
import tarfile
import tempfile
import time
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import jax
import numpy as np

RELEASE, ROOT = "61a2e10", Path(__file__).parent.parent
CORES = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()


def seconds(function, *arguments):
    start = time.perf_counter()
    result = jax.block_until_ready(function(*arguments))
    return time.perf_counter() - start, result


def compiled(function, *arguments, **options):
    """The seconds spent tracing and compiling, and the program."""
    return seconds(lambda: jax.jit(function, **options).lower(*arguments).compile())


@contextlib.contextmanager
def release():
    """The folder from which release 0.2 imports, taken from this repository's history."""
    archive = subprocess.check_output(["git", "-C", ROOT, "archive", RELEASE, "jtdnet"])
    with tempfile.TemporaryDirectory() as folder, tarfile.open(fileobj=io.BytesIO(archive)) as tar:
        tar.extractall(folder, filter="data")
        yield folder


@contextlib.contextmanager
def imported_from(folder):
    """That folder's jtdnet. Programs compiled inside can be timed in turn with today's."""

    def unload():
        return {name: sys.modules.pop(name) for name in list(sys.modules) if "jtdnet" in name}

    todays = unload()
    sys.path.insert(0, folder)
    try:
        yield __import__("jtdnet")
    finally:
        sys.path.remove(folder)
        unload()
        sys.modules.update(todays)


def fastest(programs, *arguments, repeats=5):
    """Each program's best time. They take turns, so that a busy moment does not favour one."""
    return np.min([[seconds(p, *arguments)[0] for p in programs] for _ in range(repeats)], axis=0)


def in_new_process(function, *arguments):
    """The function's result, and its process's peak memory in MB."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(_with_peak, function, *arguments).result()


def _with_peak(function, *arguments):
    result = function(*arguments)
    if sys.platform == "linux":  # where ru_maxrss starts from the parent's peak
        status = Path("/proc/self/status").read_text()
        return result, int(re.search(r"VmHWM:\s*(\d+)", status)[1]) / 2**10
    return result, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20


def row(*cells):
    print("| " + " | ".join(map(str, cells)) + " |", flush=True)


def header(*cells):
    print(f"\njax {jax.__version__}, {CORES} cores\n")
    row(*cells)
    print("|---" * len(cells) + "|")
