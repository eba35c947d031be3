"""Experiment 3 of Sutton & Tanner (2004): the predictions serve as the hidden walk's state."""

from typing import Any

import h5py
import numpy as np

from jtdnet.common.intervals import half_interval
from jtdnet.display.tables import Claim, Section, with_error
from jtdnet.experiments.common import REACHED, Request, steps_text
from jtdnet.network.builders import tree
from jtdnet.sweeps.api import run_sweep
from jtdnet.sweeps.results import Results, Statistic
from jtdnet.sweeps.spec import Spec
from jtdnet.worlds.walks import random_walk

DEPTHS, STEP_SIZES = [2, 3, 4], [0.1, 0.25, 0.5, 0.75, 1.0]
SPEC: dict[str, Any] = {
    "steps": 250_000,
    "bin": 1000,
    "world": {"kind": "random_walk", "states": 7},
    "question": {"kind": "tree"},
    "answer": {"kind": "linear", "output": "logistic", "features": ["bias", "pair", "predictions"]},
    "learner": {"kind": "td"},
    "sweep": {"question.depth": DEPTHS, "learner.alpha": STEP_SIZES},
}


def reproduce_figure2(request: Request) -> Section:
    folder, seeds = request.out / "figure2", request.seeds(50)
    spec = Spec(SPEC | {"seeds": seeds})
    run_sweep(spec, folder)
    from jtdnet.display.questions import draw

    draw(tree(random_walk().space, max(DEPTHS)), questions := folder / "questions.png")
    rows, curves = [], {}
    # `jt.sweep` would give the same through xarray, which takes a second to load.
    with h5py.File(folder / "results.nc", locking=False) as file:
        results = Results(file, spec.grid)
        for setting in results.settings():
            labels = results.labels(setting)
            exact, empirical = (results.statistic(setting, m) for m in ("rmse", "empirical_rmse"))
            errors = [with_error(e.mean[-1], e.se[-1], 5) for e in (exact, empirical)]
            curves[labels["question.depth"], labels["learner.alpha"]] = exact
            reached = steps_text(results.steps, exact.mean)
            rows.append([labels["question.depth"], labels["learner.alpha"], *errors, reached])
    return Section(
        "Figure 2: learning a predictive state",
        f"Errors in the last 1,000 of 250,000 steps. {len(seeds):,} runs; ± is one standard error. "
        "The paper prints no values. It reports errors that approach zero, and a bump in the "
        "depth-4 curves at small step sizes. The first picture is the question network of depth 4.",
        ["depth", "alpha", "RMSE", "empirical RMSE", "steps to 0.05"],
        rows,
        [questions, folder / "curves.png", folder / "sensitivity.png"],
        claims_of(curves, results.steps),
    )


def claims_of(curves: dict[tuple, Statistic], steps: np.ndarray) -> list[Claim]:
    """The paper's two findings, from the RMSE at each depth and step size."""
    finals = np.array([curve.mean[-1] for curve in curves.values()])
    low = finals < REACHED
    ours = f"{low.sum()} of {len(low)} end below {REACHED}; the highest at {finals.max():.3f}"
    solved = Claim("Every error approaches zero", ours, bool(low.all()))

    alpha = min(STEP_SIZES)
    curve = curves[max(DEPTHS), alpha]
    peak = int(np.argmax(curve.mean - np.minimum.accumulate(curve.mean)))
    dip, half = int(np.argmin(curve.mean[: peak + 1])), half_interval(curve.se, curve.runs)
    ours = f"at alpha {alpha} the error never rises"
    if peak > dip:
        ours = f"at alpha {alpha} it rises from {curve.mean[dip]:.3f} to {curve.mean[peak]:.3f}"
        ours += f" by step {steps[peak]:,}"
    foot = curve.mean[peak] - half[peak]  # it must stand clear of what comes before and after
    clear = all(foot > curve.mean[at] + half[at] for at in (dip, -1))
    bump = True if clear else None if peak > dip else False
    return [solved, Claim("The depth-4 error has a bump at small step sizes", ours, bump)]
