"""Traces, gating and history on rings and cycles (Tanner & Sutton, 2005)."""

import math
from typing import Any

import jtdnet as jt
from jtdnet.display.tables import Claim, Section, with_error
from jtdnet.experiments import published
from jtdnet.experiments.common import Request, compare, first_below, mean_and_error, steps_text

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
    rows, panels, reached = [], {}, {}
    for name, title, problem, answer, key, values in CASES:
        method = {"answer": {"kind": "linear", **answer}, "learner": {"kind": "td", "alpha": 0.5}}
        spec = {"steps": 200_000, "bin": 500, "seeds": seeds, "sweep": {key: values}}
        rmse = jt.sweep(spec | problem | method, folder / name).rmse
        panels[title] = {f"{key.partition('.')[2]} {v:g}": rmse.sel({key: v}) for v in values}
        means = (curve.mean("seed") for curve in panels[title].values())
        reached[name] = [first_below(rmse.step, mean) or math.inf for mean in means]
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
        claims_of(reached),
    )


def claims_of(reached: dict[str, list[float]]) -> list[Claim]:
    """The published order of results, from each case's steps to 0.05 at each swept value."""

    def claim(name: str, published: str, agrees: bool) -> Claim:
        steps = "; ".join(f"{n:,}" if n < math.inf else "never" for n in reached[name])
        return Claim(published, f"steps to 0.05: {steps}", agrees)

    ring = reached["ring5"]
    claims = [claim("ring5", "Ring 5: lambda 1 is faster than 0", ring[-1] < ring[0])]
    for name, world in ("ring8", "Ring 8"), ("cycle6", "Cycle 6"):
        without, *traced = reached[name]
        claims.append(claim(name, f"{world}: lambda 0 fails", without == math.inf))
        claims.append(
            claim(name, f"{world}: every lambda above 0 solves it", max(traced) < math.inf)
        )
    solves = min(reached["cycle6-history"]) < math.inf
    return [*claims, claim("cycle6-history", "Cycle 6: history solves it", solves)]
