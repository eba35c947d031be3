"""Experiment 3 (50 seeds x 5 step sizes x 3 depths), beside the baseline and release 0.2."""

import argparse
import functools

import jax
import numpy as np
from baseline import ALPHAS, jax_baseline, numpy_loop
from harness import compiled, header, imported_from, in_new_process, release, row, seconds

import jtdnet

DEPTHS, SEEDS, BIN, NUMPY_STEPS = (2, 3, 4), 50, 1000, 2000
KEYS = np.array([(0, seed) for seed in range(SEEDS)], np.uint32)
EACH_KEY, EACH_ALPHA = np.tile(KEYS, (len(ALPHAS), 1)), np.repeat(np.float32(ALPHAS), SEEDS)


def one_run(jt, depth, steps, bin=BIN):
    world = jt.random_walk()
    learner = jt.td(jt.tree(world.space, depth))

    def errors(key, alpha):
        result = jt.run(world, learner, key, steps=steps, bin=bin, alpha=alpha)
        return result.rmse, result.empirical_rmse

    return errors


def many(depth, steps, jt=jtdnet):
    world = jt.random_walk()
    learner = jt.td(jt.tree(world.space, depth))
    return lambda keys: [jt.run_many(world, learner, keys, steps=steps, alpha=ALPHAS).rmse]


def own_vmap(jt, depth, steps):
    nested = jax.vmap(jax.vmap(one_run(jt, depth, steps), (None, 0)), (0, None))
    _, program = compiled(nested, KEYS, np.float32(ALPHAS))
    return lambda: program(KEYS, np.float32(ALPHAS))


def programs(depth, steps, folder):
    with imported_from(folder) as old:
        released = functools.partial(many(depth, steps, old), KEYS), own_vmap(old, depth, steps)
        released[0]()  # compiles
    _, baseline = compiled(jax_baseline(depth, steps, BIN), EACH_KEY, EACH_ALPHA)
    todays = functools.partial(many(depth, steps), KEYS)
    todays()  # compiles
    return {
        "baseline": lambda: baseline(EACH_KEY, EACH_ALPHA),
        "release 0.2, run_many": released[0],
        "run_many": todays,
        "release 0.2, own vmap": released[1],
        "own vmap": own_vmap(jtdnet, depth, steps),
    }


def whole_job(steps):
    return seconds(lambda: [many(depth, steps)(KEYS) for depth in DEPTHS])[0]


def main(steps, repeats):
    times, errors = {}, {}
    with release() as folder:
        for depth in DEPTHS:
            each, found = programs(depth, steps, folder), {}
            for _ in range(repeats):  # in turn, so that a busy moment favours none
                for name, program in each.items():
                    taken, (rmse, *_) = seconds(program)
                    found.setdefault(name, []).append(taken)
                    errors[name] = f"{rmse[..., -1].mean():.4f}"
            found["NumPy loop"] = [
                seconds(numpy_loop, depth, NUMPY_STEPS, EACH_ALPHA)[0] * steps / NUMPY_STEPS
            ]
            for name, taken in found.items():
                times.setdefault(name, []).append(np.median(taken))
    header("call", *(f"depth {d}, s" for d in DEPTHS), "all, s", "speed-up", "RMSE at depth 4")
    for name, taken in times.items():
        speed_up = sum(times["baseline"]) / sum(taken)
        row(
            name,
            *(f"{t:.2f}" for t in (*taken, sum(taken))),
            f"{speed_up:.1f}",
            errors.get(name, ""),
        )
    gain = sum(times["release 0.2, own vmap"]) / sum(times["own vmap"])
    print(f"\nYour own vmap is {gain:.2f} times as fast as in release 0.2.")
    print(f"The NumPy loop is timed over {NUMPY_STEPS:,} steps and scaled.")
    cold, peak = in_new_process(whole_job, steps)
    print(f"In a new process, run_many takes {cold:.1f} s with compilation, in {peak:.0f} MB.")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--steps", type=int, default=250_000, help="a multiple of 1,000")
    parser.add_argument("--repeats", type=int, default=3)
    main(**vars(parser.parse_args()))
