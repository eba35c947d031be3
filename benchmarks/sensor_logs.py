"""The default for real observations over the two baselines: on any logs given, and made-up series.

The settings were chosen on other draws of the made-up series, with other parameters.
"""

import sys
import tempfile
from pathlib import Path

import numpy as np
from harness import header, row
from scipy.signal import lfilter

import jtdnet as jt

SPEC = {"question": {"kind": "discounted", "gamma": [0, 0.9, 0.99]}}


def made_up(rows=20_000):
    rng, time = np.random.default_rng(2026), np.arange(rows)

    def noise():
        return rng.normal(size=rows)

    return {
        "random walk": 4e6 + noise().cumsum(),
        "momentum": 1e-4 * lfilter([1], [1, -0.7], noise()).cumsum(),
        "noisy oscillation": np.sin(time / 9.7) + 0.5 * noise(),
        "slow level under noise": 0.01 * noise().cumsum() + 2 * noise(),
    }


def ratios(name, log):
    with tempfile.TemporaryDirectory() as out:
        scores = jt.fit(log, SPEC, out).scores
    errors = np.array([[s.rmse, s.persistence_rmse, s.running_mean_rmse] for s in scores])
    next_step, *longer = (errors[:, :1] / errors[:, 1:]).reshape(3, -1, 2)
    cells = ["; ".join(f"{ratio:.2f}" for ratio in each.mean(0)) for each in longer]
    row(name, f"{next_step[:, 0].mean():.3f}", f"{next_step[:, 0].max():.3f}", *cells)


if __name__ == "__main__":
    both = "over persistence; over the running mean"
    header("log", "next row, over persistence", "worst column", f"0.9: {both}", f"0.99: {both}")
    for path in map(Path, sys.argv[1:]):
        ratios(path.stem, path)
    for name, series in made_up().items():
        ratios(name, {"x": series})
