"""Timing, peak memory and printing for the benchmarks."""

import math
import multiprocessing
import os
import re
import resource
import sys
import time
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from pathlib import Path

import jax
import numpy as np

from jtdnet.tuned.xla import compiler_options

CORES = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()


def seconds(function, *arguments):
    start = time.perf_counter()
    result = jax.block_until_ready(function(*arguments))
    return time.perf_counter() - start, result


def compiled(function, *arguments, **options):
    """The seconds spent tracing and compiling, and the program."""
    return seconds(lambda: jax.jit(function, **options).lower(*arguments).compile())


def on_all_cores(function, keys, alphas):
    """Like `compiled`, but as a sweep does it: blocks of up to 64 runs, a thread for each core."""
    size = math.ceil(len(keys) / max(math.ceil(len(keys) / 64), CORES))
    compile_seconds, program = compiled(
        function, keys[:size], alphas[:size], compiler_options=compiler_options()
    )
    rows = [np.minimum(np.arange(i, i + size), len(keys) - 1) for i in range(0, len(keys), size)]
    blocks = [(keys[block], alphas[block]) for block in rows]

    def run(*_):
        with ThreadPoolExecutor(CORES) as pool:
            parts = pool.map(lambda block: jax.device_get(program(*block)), blocks)
            return jax.tree.map(lambda *leaves: np.concatenate(leaves)[: len(keys)], *parts)

    return compile_seconds, run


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
