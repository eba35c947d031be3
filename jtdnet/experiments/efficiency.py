"""How few steps, from one stream, solve the hidden walk of the 2004 paper."""

import math
from typing import Any

import jtdnet as jt
from jtdnet.display.tables import Section
from jtdnet.experiments.common import Request, compare, first_below, steps_text

WALK = {"bin": 500, "world": {"kind": "random_walk"}, "question": {"kind": "tree", "depth": 4}}
TUNING_SEEDS = 10

# A folder, a label, the step sizes to choose from, and the rest of the spec.
METHODS: list[tuple[str, str, list[float], dict[str, Any]]] = [
    (
        "2004",
        "2004 rule",
        [0.5, 1, 1.5, 2, 3],
        {"steps": 30_000, "answer": {"kind": "linear"}, "learner": {"kind": "td"}},
    ),
    (
        "traces",
        "gated, lambda 1",
        [0.5, 1, 2, 3, 4],
        {
            "steps": 10_000,
            "answer": {"kind": "linear", "gate": "pair"},
            "learner": {"kind": "td", "lambda": 1},
        },
    ),
    (
        "bptt",
        "gated, lambda 1, BPTT",
        [0.02, 0.04, 0.08],
        {
            "steps": 2000,
            "answer": {"kind": "linear", "gate": "pair", "loss": "cross_entropy"},
            "learner": {"kind": "bptt", "truncation": 128, "interval": 2, "lambda": 1},
        },
    ),
]


def reproduce_efficiency(request: Request) -> Section:
    folder, seeds = request.out / "efficiency", request.seeds(30)
    rows, curves = [], {}
    for name, label, alphas, method in METHODS:
        trial = {"seeds": request.tuning_seeds(TUNING_SEEDS), "sweep": {"learner.alpha": alphas}}
        tuning = jt.sweep(WALK | method | trial, folder / f"{name}-tuning").rmse
        best = min(tuning, key=_slowness)
        alpha = float(best["learner.alpha"])
        chosen = {"seeds": seeds, "learner": method["learner"] | {"alpha": alpha}}
        curves[label] = curve = jt.sweep(WALK | method | chosen, folder / name).rmse
        rows.append([label, f"{alpha:g}", steps_text(curve.step, curve.mean("seed"))])
    return Section(
        "Data efficiency on the hidden walk",
        "Steps until the mean RMSE of a 500-step bin is below 0.05, at depth 4 with one stream. "
        f"Step sizes are chosen on {TUNING_SEEDS} seeds, and results are from {len(seeds):,} "
        "others. The paper publishes no such figure; its own rule is the first row.",
        ["method", "alpha", "steps to 0.05"],
        rows,
        [compare(folder / "comparison.png", {"Hidden walk, depth 4": curves})],
    )


def _slowness(curve: Any) -> tuple[float, float]:
    return first_below(curve.step, curve.mean("seed")) or math.inf, float(curve.mean())
