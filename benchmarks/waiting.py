"""The wait for a first result in a new process, compilation included, beside release 0.2.

Each job runs with no cache, and then again in the same process, by which time it is compiled.
Two further processes share a compilation cache, and the second of them is timed.
"""

import argparse
import json
import os
import subprocess
import sys
import tempfile

import jax
import numpy as np
from baseline import ALPHAS, jax_baseline
from harness import ROOT, header, release, row, seconds

SEEDS = np.array([(0, seed) for seed in range(50)], np.uint32)


def walks(jt, depths, steps):
    world = jt.random_walk(7)
    learners = (jt.td(jt.tree(world.space, depth)) for depth in depths)
    return [jt.run_many(world, rule, SEEDS, steps=steps, alpha=ALPHAS).rmse for rule in learners]


def plain_walks(depths, steps):
    keys, alphas = np.tile(SEEDS, (len(ALPHAS), 1)), np.repeat(np.float32(ALPHAS), len(SEEDS))
    return [jax.jit(jax_baseline(depth, steps, 1000))(keys, alphas) for depth in depths]


def belief(jt):
    world = jt.gridworld("#####\n#S..#\n#####", noise=0.1)
    return jt.run_many(world, jt.belief_td(jt.tree(world.space, 2)), SEEDS[:1], steps=10_000).rmse


def fit(jt):
    columns = np.random.default_rng(0).normal(size=(3, 1000)).cumsum(1)
    with tempfile.TemporaryDirectory() as folder:
        return jt.fit(dict(zip("abc", columns, strict=True)), out=folder).rows


JOBS = {
    "readme": lambda jt: walks(jt, [4], 25_000),
    "belief": belief,
    "main_job": lambda jt: walks(jt, [2, 3, 4], 250_000),
    "fit": fit,
    "plain": lambda jt: plain_walks([4], 25_000),
}
KEPT = "readme", "belief"


def in_this_process(job, calls):
    import jtdnet as jt

    jt.run_many, jt.random_walk  # noqa: B018 (importing is not timed)
    print(json.dumps([seconds(JOBS[job], jt)[0] for _ in range(calls)]))


def in_new_process(job, source, calls=1, cache=None):
    environment = {k: v for k, v in os.environ.items() if k != "JAX_COMPILATION_CACHE_DIR"}
    environment |= {"PYTHONPATH": str(source)} | (
        {"JAX_COMPILATION_CACHE_DIR": cache} if cache else {}
    )
    line = [sys.executable, __file__, job, "--calls", str(calls)]
    return json.loads(subprocess.run(line, env=environment, check=True, capture_output=True).stdout)


def main(jobs, repeats):
    header("job", "first call, s: 0.2; now", "share", "from a cache, share", "compiled, share")
    with release() as released:
        for job in jobs:
            if job == "plain":
                taken = np.median([in_new_process(job, ROOT) for _ in range(repeats)])
                row("readme, as a plain jit(vmap(scan))", f"{taken:.1f}", "", "", "")
                continue
            calls = 2 if job == "main_job" else 6
            turns = [
                [in_new_process(job, s, calls) for s in (released, ROOT)] for _ in range(repeats)
            ]
            before, now = np.median(np.array(turns)[..., 0], 0)
            compiled_before, compiled = np.min(np.array(turns)[..., 1:], (0, 2))
            kept = ""
            if job in KEPT:
                with tempfile.TemporaryDirectory() as cache:
                    taken = [in_new_process(job, ROOT, cache=cache) for _ in range(repeats + 1)]
                kept = f"{np.median(taken[1:]) / before:.2f}"
            times, share = f"{before:.1f}; {now:.1f}", f"{compiled / compiled_before:.2f}"
            row(job, times, f"{now / before:.2f}", kept, share)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("jobs", nargs="*", default=list(JOBS), help=f"any of {', '.join(JOBS)}")
    parser.add_argument("--repeats", type=int, default=3)
    parser.add_argument("--calls", type=int, help="time this many calls of one job, here")
    given = parser.parse_args()
    in_this_process(*given.jobs, given.calls) if given.calls else main(given.jobs, given.repeats)
