"""The speed-up of a plain `jit(vmap(jtdnet.run))`, on one core, by depth and number of runs."""

import jax
import numpy as np
from baseline import jax_baseline
from harness import compiled, fastest, header, row
from main_job import tuned

RUNS = 1, 10, 30, 250, 2000


def speed_up(depth, runs):
    steps = int(np.clip(2e9 / (runs * (4 ** (depth + 1) + 500)) // 100 * 100, 100, 20_000))
    bin = 1000 if steps >= 1000 else steps
    steps -= steps % bin
    arguments = jax.random.split(jax.random.key(0), runs), np.full(runs, 0.1, np.float32)
    programs = [compiled(make(depth, steps, bin), *arguments)[1] for make in (jax_baseline, tuned)]
    baseline, ours = fastest(programs, *arguments, repeats=1 if runs * 4**depth > 4e6 else 3)
    return baseline / ours


if __name__ == "__main__":
    header("depth", *(f"{runs:,} run{'s' * (runs > 1)}" for runs in RUNS))
    for depth in range(1, 8):
        row(depth, *(f"{speed_up(depth, runs):.1f}" for runs in RUNS))
