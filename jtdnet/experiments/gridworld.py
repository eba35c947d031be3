"""The 104-state, one-bit gridworld: a GRU solves it, and linear networks do not."""

from typing import Any

import jtdnet as jt
from jtdnet.display.tables import Section
from jtdnet.experiments.common import Request, compare

STREAMS, GRU_STEPS, BINS = 16, 300_000, 30
PROBLEM = {"world": {"kind": "gridworld"}, "question": {"kind": "tree", "depth": 5}}
# Chosen on seeds 100 to 102.
GRU_SPEC = {
    "steps": GRU_STEPS,
    "bin": GRU_STEPS // BINS,
    "answer": {"kind": "gru", "units": 64, "gate": "action"},
    "learner": {
        "kind": "bptt",
        "truncation": 32,
        "interval": 32,
        "streams": STREAMS,
        "lambda": 0.9,
        "optimizer": "adam",
        "alpha": 0.005,
        "clip": 1.0,
        "decay_steps": GRU_STEPS,
    },
}
LINEAR: dict[str, tuple[str, dict[str, Any], dict[str, Any]]] = {
    "2004": ("2004 rule", {}, {}),
    "traces": ("gated, lambda 1", {"gate": "pair"}, {"lambda": 1}),
    "history": ("gated, lambda 1, history 6", {"gate": "pair", "history": 6}, {"lambda": 1}),
}


def reproduce_gridworld(request: Request) -> Section:
    folder, problem = request.out / "gridworld", PROBLEM | {"seeds": request.seeds(3)}
    gru = jt.sweep(problem | GRU_SPEC, folder / "gru").rmse
    curves = {"GRU": gru.assign_coords(step=gru.step * STREAMS)}
    for name, (label, answer, learner) in LINEAR.items():
        spec = {
            "steps": GRU_STEPS * STREAMS,
            "bin": GRU_STEPS * STREAMS // BINS,
            "answer": {"kind": "linear", **answer},
            "learner": {"kind": "td", **learner},
            "sweep": {"learner.alpha": [0.02, 0.1, 0.5]},
        }
        rmse = jt.sweep(problem | spec, folder / name).rmse
        best = rmse[int(rmse[..., -1].mean("seed").values.argmin())]
        curves[f"{label}, alpha {float(best['learner.alpha'])}"] = best
    rows = [
        [label, ", ".join(f"{value:.4f}" for value in curve.values[:, -1])]
        for label, curve in curves.items()
    ]
    return Section(
        "The bit-to-bit gridworld",
        f"RMSE over all 62 nodes in the last bin of {GRU_STEPS * STREAMS:,} steps of experience, "
        f"which the GRU takes from {STREAMS} streams. Each linear network is at the best of three "
        "step sizes. The best published value is for another map, so it is no like-for-like test.",
        ["network", "final RMSE of each seed"],
        [*rows, ["published, on another 26-cell map", "0.249"]],
        [compare(folder / "comparison.png", {"Gridworld, 104 hidden states": curves})],
    )
