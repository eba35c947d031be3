"""A loaded model's time for one row, beside `predict` on that row; and `fit` as a log grows."""

import tempfile
from pathlib import Path

import numpy as np
import pandas as pd
from harness import header, in_new_process, row, seconds

import jtdnet as jt


def walks(rows, columns):
    levels = np.random.default_rng(0).normal(size=(rows, columns)).cumsum(0).round(3)
    times = pd.date_range("2020", periods=rows, freq="min").astype(str)
    return pd.DataFrame(levels).add_prefix("level").assign(time=times)


def one_row(folder, name, log):
    jt.fit(log[:1000], None, folder / "model")
    model, rows = jt.load(folder / "model"), iter(log[1000:].to_dict("records"))
    live = [
        np.median([seconds(model.step, next(rows), learn)[0] for _ in range(1000)])
        for learn in (False, True)
    ]
    whole = [seconds(jt.predict, log[-1:], folder / "model", folder / "out")[0] for _ in range(3)]
    row(name, *(f"{1000 * each:.2f}" for each in (*live, min(whole))))


def fit(path):
    return seconds(jt.fit, path, None, path.parent / "out")[0]


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder:
        header("columns", "ms a row", "with learning", "predict")
        for columns in 1, 4, 16:
            one_row(Path(folder), columns, walks(3000, columns))
        door = np.random.default_rng(0).choice(["open", "shut"], 3000)
        one_row(Path(folder), "3 and a category", walks(3000, 3).assign(door=door))
        header("rows", "seconds", "peak MB")
        for rows in 200_000, 2_000_000:
            walks(rows, 1).to_csv(log := Path(folder, "log.csv"), index=False)
            row(f"{rows:,}", *(f"{each:.1f}" for each in in_new_process(fit, log)))
