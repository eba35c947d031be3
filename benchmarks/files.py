"""How `fit` scales with the rows of a log; and, given a .pomdp file, what loading it takes."""

import sys
import tempfile
from pathlib import Path

import jax
import numpy as np
from harness import header, in_new_process, row, seconds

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


def load(path):
    return seconds(jt.pomdp_world, path)[0]


if __name__ == "__main__":
    header("job", "seconds", "peak MB")
    with tempfile.TemporaryDirectory() as folder:
        found = []
        for millions in 1, 10:
            write_log(log := Path(folder, "log.csv"), millions)
            found.append(in_new_process(fit, log))
            row(f"fit, {millions * 10**6:,} rows", *(f"{value:.1f}" for value in found[-1]))
        row("ratio", *(f"{ratio:.2f}" for ratio in np.divide(found[1], found[0])))
    for path in sys.argv[1:]:
        row(f"load {Path(path).name}", *(f"{value:.1f}" for value in in_new_process(load, path)))
