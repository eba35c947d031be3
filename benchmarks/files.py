"""`fit` beside release 0.2 and as a log grows; and the default on any .pomdp files given."""

import sys
import tempfile
from pathlib import Path

import jax
import numpy as np
from harness import header, imported_from, in_new_process, release, row, seconds

import jtdnet as jt

SPEC = {"data": {"action": "action", "observations": ["bit"]}, "answer": {"kind": "linear"}}


def write_log(path, millions):
    lines = np.array(["L,0\n", "L,1\n", "R,0\n", "R,1\n"])
    with path.open("w") as file:
        file.write("action,bit\n")
        for seed in range(millions):
            action, bit, *_ = jt.sample(jt.random_walk(), jax.random.key(seed), 10**6)[1]
            file.write("".join(lines[2 * action + bit[:, 0].astype(int)]))


def fit(path):
    return seconds(jt.fit, path, SPEC, path.parent / "out")[0]


def released_fit(path, folder):
    with imported_from(folder) as old:
        return seconds(old.fit, path, SPEC, path.parent / "released")[0]


def default_fit(folder):
    level = np.random.default_rng(0).normal(size=10**6).cumsum()
    taken, report = seconds(jt.fit, {"level": level}, None, Path(folder, "default"))
    assert report.scores[0].rmse < 1.02 * report.scores[0].persistence_rmse
    return taken


def default_run(path):
    """100,000 steps, without compilation."""
    world = jt.pomdp_world(path)
    learner = jt.belief_td(jt.tree(world.space, 2))
    jt.run(world, learner, jax.random.key(0), steps=1)
    return seconds(lambda: jt.run(world, learner, jax.random.key(0), steps=100_000).rmse)[0]


def show(job, function, *arguments):
    found = in_new_process(function, *arguments)
    row(job, f"{found[0]:.1f}", f"{found[1]:.0f}")


if __name__ == "__main__":
    header("job", "seconds", "peak MB")
    with tempfile.TemporaryDirectory() as folder, release() as released:
        for millions in 1, 10:
            write_log(log := Path(folder, "log.csv"), millions)
            show(f"fit, {millions * 10**6:,} rows", fit, log)
            show("the same, release 0.2", released_fit, log, released)
        show("the default on a random walk of 1,000,000 rows", default_fit, folder)
    for path in sys.argv[1:]:
        show(f"the default on {Path(path).name}", default_run, path)
