"""Option-conditional questions in the compass world (Sutton, Rafols & Koop, 2005)."""

import jtdnet as jt
from jtdnet.display.tables import Section, with_error
from jtdnet.experiments import published
from jtdnet.experiments.common import Request, compare, mean_and_error, values_agree

PUBLISHED_RUNS = 10
COMPASS_SPEC = {
    "steps": 250_000,
    "bin": 10_000,
    "world": {"kind": "compass"},
    "question": {"kind": "compass"},
    "answer": {
        "kind": "linear",
        "features": ["bias", "observation", "predictions"],
        "gate": "action",
        "output": "clipped",
    },
    "learner": {"kind": "option_td"},
    "sweep": {"learner.alpha": [0.01, 0.05], "learner.lambda": [0, 1]},
}


def reproduce_compass(request: Request) -> Section:
    folder, seeds = request.out / "compass", request.seeds(PUBLISHED_RUNS)
    errors = jt.sweep(COMPASS_SPEC | {"seeds": seeds}, folder).mean_node_rmse
    rows, curves, marks, cells = [], {}, {}, {}
    for (alpha, lam), points in published.COMPASS.items():
        label = f"alpha {alpha}, lambda {lam}"
        curves[label] = errors.sel({"learner.alpha": alpha, "learner.lambda": lam})
        marks[label] = points
        for step, paper in points.items():
            mean, se = mean_and_error(curves[label].sel(step=step))
            cells[f"{label} at {step:,} steps"] = mean, se, paper
            ours, gap = with_error(mean, se, 4), f"{mean - paper:+.3f}"
            rows.append([label, f"{step:,}", ours, f"{paper:.3f}", gap])
    panels = {"Compass world: ours as lines, published as dots": curves}
    return Section(
        "Options in the compass world",
        f"Each node's RMSE over a 10,000-step bin, averaged over the 45 nodes. "
        f"{len(seeds):,} runs; ± is one standard error.",
        ["setting", "steps", "ours", "published", "gap"],
        rows,
        [compare(folder / "comparison.png", panels, marks)],
        [values_agree("points of three curves", cells, len(seeds), PUBLISHED_RUNS)],
    )
