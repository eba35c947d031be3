"""What a sweep costs beside `run_many`, and how it scales with steps, runs and workers."""

import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

from baseline import ALPHAS
from harness import fastest, header, in_new_process, row
from main_job import DEPTHS, KEYS, SEEDS, many

from jtdnet.experiments.figure2 import SPEC
from jtdnet.sweeps.api import run_sweep
from jtdnet.sweeps.spec import Spec


def sweep(spec, **options):
    """Runs into a new folder, with checkpoints and results.nc but without the plots."""
    with tempfile.TemporaryDirectory() as folder:
        run_sweep(Spec(spec), Path(folder), report=False, **options)


def small(seeds, steps):
    """The main job at depth 3 alone, in 250 bins whatever its length."""
    swept = {"question.depth": [3], "learner.alpha": ALPHAS}
    return SPEC | {"steps": steps, "bin": steps // 250, "seeds": seeds, "sweep": swept}


def warm_seconds(spec):
    """The best of several, which leaves out the one that compiles."""
    return fastest([lambda: sweep(spec)], repeats=4)[0]


def compare(what, first, second, unit="s"):
    row(what, f"{first:.1f} {unit}", f"{second:.1f} {unit}", f"{second / first:.2f}")


def overhead():
    kernels = [many(depth, SPEC["steps"]) for depth in DEPTHS]
    programs = [lambda: [k(KEYS) for k in kernels], lambda: sweep(SPEC | {"seeds": SEEDS})]
    compare("Main job: run_many, sweep", *fastest(programs, repeats=3))


def scaling():
    (few_s, few_mb), (many_s, many_mb) = (
        in_new_process(warm_seconds, small(seeds, 25_000)) for seeds in (200, 2000)
    )
    compare("A step among 1,000 runs, among 10,000", few_s * 40, many_s * 4, "ns")
    compare("Peak memory with 1,000 runs, with 10,000", few_mb, many_mb, "MB")
    (short_s, short_mb), (long_s, long_mb) = (
        in_new_process(warm_seconds, small(50, steps)) for steps in (250_000, 2_500_000)
    )
    compare("250,000 steps, 2,500,000", short_s, long_s)
    compare("Peak memory with 250,000 steps, with 2,500,000", short_mb, long_mb, "MB")


def workers():
    from distributed import Client, LocalCluster

    spec = small(100, 200_000)
    one, two = fastest([lambda n=n: sweep(spec, workers=n) for n in (1, 2)], repeats=3)
    compare("Two threads, one", two, one)
    times = []
    for count in 2, 1:
        settings = {"threads_per_worker": 1, "host": "127.0.0.1", "dashboard_address": None}
        with LocalCluster(n_workers=count, **settings) as cluster, Client(cluster) as client:
            times.extend(fastest([lambda: sweep(spec, scheduler=client)], repeats=3))
    compare("Two Dask workers, one", *times)


def second_invocation():
    with tempfile.TemporaryDirectory() as folder:
        spec = Path(folder, "spec.toml")
        spec.write_text(
            'steps = 1000\nworld.kind = "random_walk"\nanswer.kind = "linear"\n'
            "sweep.question.depth = [2, 3, 4]"
        )
        times, programs = [], []
        for out in "first", "second":
            start = time.perf_counter()
            arguments = [sys.executable, "-m", "jtdnet", "sweep", spec, "--out", Path(folder, out)]
            environment = os.environ | {"JAX_COMPILATION_CACHE_DIR": f"{folder}/cache"}
            subprocess.run(arguments, env=environment, check=True, capture_output=True)
            times.append(time.perf_counter() - start)
            programs.append(len(list(Path(folder, "cache").iterdir())))
    compare("A short `jtdnet sweep`: first time, second time", *times)
    row("Programs compiled: first time, second time", programs[0], programs[1] - programs[0], "")


if __name__ == "__main__":
    header("comparison", "first", "second", "second / first")
    for benchmark in overhead, scaling, workers, second_invocation:
        benchmark()
