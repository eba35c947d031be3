"""`jit(vmap(jtdnet.run))` by depth and runs: its speed-up over the baseline (and release 0.2)."""

import sys

import jax
import numpy as np
from baseline import jax_baseline
from harness import compiled, fastest, header, imported_from, release, row
from main_job import one_run

import jtdnet

RUNS = 1, 10, 30, 250, 2000


def speed_ups(depth, runs, folder):
    steps = int(np.clip(5e8 / (runs * (4 ** (depth + 1) + 500)) // 100 * 100, 100, 20_000))
    bin = 1000 if steps >= 1000 else steps
    steps -= steps % bin
    arguments = jax.random.split(jax.random.key(0), runs), np.full(runs, 0.1, np.float32)
    with imported_from(folder) as old:
        _, released = compiled(jax.vmap(one_run(old, depth, steps, bin)), *arguments)
    _, ours = compiled(jax.vmap(one_run(jtdnet, depth, steps, bin)), *arguments)
    _, baseline = compiled(jax_baseline(depth, steps, bin), *arguments)
    large = runs * 4**depth > 4e6
    before, now = fastest([released, ours], *arguments, repeats=2 if large else 9)
    return f"{fastest([baseline], *arguments, repeats=2 - large)[0] / now:.1f} ({before / now:.2f})"


if __name__ == "__main__":
    header("depth", *(f"{runs:,} run{'s' * (runs > 1)}" for runs in RUNS))
    with release() as folder:
        for depth in map(int, sys.argv[1:] or range(1, 8)):
            row(depth, *(speed_ups(depth, runs, folder) for runs in RUNS))
            jax.clear_caches()
