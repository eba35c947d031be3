"""Experiment 3 of Sutton & Tanner (2004): the predictions serve as the hidden walk's state."""

import itertools
from typing import Any

import jtdnet as jt
from jtdnet.display.tables import Section, with_error
from jtdnet.experiments.common import Request, mean_and_error, reached

DEPTHS, ALPHAS = [2, 3, 4], [0.1, 0.25, 0.5, 0.75, 1.0]
SPEC: dict[str, Any] = {
    "steps": 250_000,
    "bin": 1000,
    "world": {"kind": "random_walk", "states": 7},
    "question": {"kind": "tree"},
    "answer": {"kind": "linear", "output": "logistic", "features": ["bias", "pair", "predictions"]},
    "learner": {"kind": "td"},
    "sweep": {"question.depth": DEPTHS, "learner.alpha": ALPHAS},
}


def figure2(request: Request) -> Section:
    folder, seeds = request.out / "figure2", request.seeds(50)
    results = jt.sweep(SPEC | {"seeds": seeds}, folder)
    rows = []
    for depth, alpha in itertools.product(DEPTHS, ALPHAS):
        runs = results.sel({"question.depth": depth, "learner.alpha": alpha})
        last = runs.isel(step=-1)
        errors = [with_error(*mean_and_error(e), 5) for e in (last.rmse, last.empirical_rmse)]
        rows.append([depth, alpha, *errors, reached(runs.rmse)])
    return Section(
        "Figure 2: learning a predictive state",
        f"Errors in the last 1,000 of 250,000 steps. {len(seeds):,} runs; ± is one standard error. "
        "The paper prints no values. It reports errors that approach zero, and a bump in the "
        "depth-4 curves at small step sizes.",
        ["depth", "alpha", "RMSE", "empirical RMSE", "steps to 0.05"],
        rows,
        [folder / "curves.png", folder / "sensitivity.png"],
    )
