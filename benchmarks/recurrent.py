"""`bptt` with a GRU gated by action, against release 0.2.

Give the paths of any .pomdp files to add a job with one stream on each.
"""

import functools
import sys
from pathlib import Path

import jax
import optax
from harness import compiled, fastest, header, imported_from, release, row

import jtdnet

OPTIONS = {"xla_cpu_prefer_vector_width": 512}  # as in a sweep
KEY = jax.random.key(0)


def job(jt, world, depth, units, steps, **sizes):
    optimizer = optax.chain(optax.clip_by_global_norm(1.0), optax.adam(0.005))
    answer = jt.gru_answer(units, gate="action")
    learner = jt.bptt(jt.tree(world.space, depth), answer, optimizer=optimizer, **sizes)

    def rmse(key):
        return jt.run(world, learner, key, steps=steps, lam=0.9).rmse[-1]

    return steps, *compiled(rmse, KEY, compiler_options=OPTIONS)


def gridworld(jt):
    return job(jt, jt.gridworld(), 5, 64, 5000, truncation=32, interval=32, streams=16)


def from_file(path, jt):
    return job(jt, jt.pomdp_world(path), 1, 32, 10_000, truncation=32, interval=16)


if __name__ == "__main__":
    jobs = {"gridworld, 16 streams": gridworld}
    for path in sys.argv[1:]:
        jobs[f"{Path(path).stem}, 1 stream"] = functools.partial(from_file, path)
    with release() as folder, imported_from(folder) as released:
        before = [make(released) for make in jobs.values()]
    header("job", "microseconds a step: 0.2; now", "speed-up", "seconds to compile", "last RMSE")
    for (name, make), old in zip(jobs.items(), before, strict=True):
        (steps, _), compiling, programs = zip(old, make(jtdnet), strict=True)
        times = fastest(programs, KEY, repeats=9)
        row(
            name,
            "; ".join(f"{t / steps * 1e6:.1f}" for t in times),
            f"{times[0] / times[1]:.2f}",
            "; ".join(f"{t:.1f}" for t in compiling),
            "; ".join(f"{program(KEY):.6f}" for program in programs),
        )
