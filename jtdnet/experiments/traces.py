"""Traces, gating and history on rings and cycles (Tanner & Sutton, 2005)."""

from typing import Any

import jtdnet as jt
from jtdnet.display.tables import Section, with_error
from jtdnet.experiments import published
from jtdnet.experiments.common import Request, compare, mean_and_error, steps_text

RING_5 = {"world": {"kind": "ring", "states": 5}, "question": {"kind": "tree", "depth": 3}}
RING_8 = {
    "world": {"kind": "ring", "states": 8},
    "question": {"kind": "chain", "depth": 8, "actions": ["L", "R"]},
}
CYCLE_6 = {"world": {"kind": "cycle", "states": 6}, "question": {"kind": "chain", "depth": 5}}
GATED, LAMBDA = {"gate": "pair"}, "learner.lambda"

# A folder, a title, the world and questions, the answer network, and what is swept.
CASES: list[tuple[str, str, dict[str, Any], dict[str, Any], str, list[float]]] = [
    ("ring5", "Ring 5, gated", RING_5, GATED, LAMBDA, [0.0, 0.5, 1.0]),
    ("ring5-ungated", "Ring 5, not gated", RING_5, {}, LAMBDA, [0.0, 0.5, 1.0]),
    ("ring8", "Ring 8, gated", RING_8, GATED, LAMBDA, [0.0, 0.5, 1.0]),
    ("cycle6", "Cycle 6, gated", CYCLE_6, GATED, LAMBDA, [0.0, 0.25, 0.5, 0.75, 1.0]),
    ("cycle6-history", "Cycle 6, history", CYCLE_6, {}, "answer.history", [2, 3, 4]),
]


def reproduce_traces(request: Request) -> Section:
    folder, seeds = request.out / "traces", request.seeds(20)
    rows, panels = [], {}
    for name, title, problem, answer, key, values in CASES:
        method = {"answer": {"kind": "linear", **answer}, "learner": {"kind": "td", "alpha": 0.5}}
        spec = {"steps": 200_000, "bin": 500, "seeds": seeds, "sweep": {key: values}}
        rmse = jt.sweep(spec | problem | method, folder / name).rmse
        panels[title] = {f"{key.partition('.')[2]} {v:g}": rmse.sel({key: v}) for v in values}
        for value, (label, curve) in zip(values, panels[title].items(), strict=True):
            final = with_error(*mean_and_error(curve.isel(step=-1)), 4)
            paper = published.TRACES.get(name, {}).get(value, "")
            rows.append([title, label, steps_text(curve.step, curve.mean("seed")), paper, final])
    return Section(
        "Traces, gating and history",
        f"Steps until the mean RMSE of a 500-step bin is below 0.05, at alpha 0.5. {len(seeds):,} "
        "runs; ± is one standard error. The published column is second-hand, and the original "
        "program scales its step size differently, so only its order is comparable.",
        ["world", "setting", "steps to 0.05", "published", "final RMSE"],
        rows,
        [compare(folder / "comparison.png", panels)],
    )
