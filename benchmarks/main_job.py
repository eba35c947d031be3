"""Experiment 3 (50 seeds x 5 step sizes x 3 depths): jtdnet, the JAX baseline and NumPy."""

import argparse

import jax
import numpy as np
from baseline import ALPHAS, jax_baseline, numpy_loop
from harness import compiled, header, in_new_process, on_all_cores, row, seconds

import jtdnet as jt

DEPTHS, SEEDS, BIN, NUMPY_STEPS = (2, 3, 4), 50, 1000, 4000
RUNS = SEEDS * len(ALPHAS)


def tuned(depth, steps, bin=BIN):
    world = jt.random_walk()
    learner = jt.td(jt.tree(world.space, depth))

    def errors(key, alpha):
        result = jt.run(world, learner, key, steps=steps, bin=bin, alpha=alpha)
        return result.rmse, result.empirical_rmse

    return jax.vmap(errors)


def measure(variant, depth, steps):
    """Seconds to compile, seconds to run, and the mean final RMSE."""
    alphas = np.repeat(np.float32(ALPHAS), SEEDS)
    if variant == "NumPy loop":
        return 0, seconds(numpy_loop, depth, NUMPY_STEPS, alphas)[0] * steps / NUMPY_STEPS, np.nan
    keys = jax.vmap(jax.random.key)(np.arange(RUNS) % SEEDS)
    if variant == "baseline":
        compile_seconds, program = compiled(jax_baseline(depth, steps, BIN), keys, alphas)
    else:
        compile_seconds, program = on_all_cores(tuned(depth, steps), keys, alphas)
    run_seconds, (rmse, _) = seconds(program, keys, alphas)
    return compile_seconds, run_seconds, float(rmse[:, -1].mean())


def main(steps):
    variants = "baseline", "jtdnet", "NumPy loop"
    totals = {variant: np.zeros(2) for variant in variants}
    header("depth", "variant", "ns a step", "run s", "compile s", "peak MB", "RMSE", "speed-up")
    for depth in DEPTHS:
        for variant in variants:
            (compile_s, run_s, rmse), peak = in_new_process(measure, variant, depth, steps)
            if variant == "baseline":
                baseline_s = run_s
            totals[variant] += compile_s, run_s
            figures = f"{run_s / RUNS / steps * 1e9:.0f}", f"{run_s:.1f}", f"{compile_s:.1f}"
            error = "" if np.isnan(rmse) else f"{rmse:.4f}"
            row(depth, variant, *figures, f"{peak:.0f}", error, f"{baseline_s / run_s:.1f}")
    for variant, (compile_s, run_s) in totals.items():
        figures = f"{run_s / RUNS / steps / 3 * 1e9:.0f}", f"{run_s:.1f}", f"{compile_s:.1f}"
        row("all", variant, *figures, "", "", f"{totals['baseline'][1] / run_s:.1f}")
    print(f"\nWith compilation: {totals['baseline'].sum() / totals['jtdnet'].sum():.1f} times.")
    print(f"The NumPy loop is timed over {NUMPY_STEPS:,} steps and scaled.")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--steps", type=int, default=250_000, help="a multiple of 1,000")
    main(parser.parse_args().steps)
