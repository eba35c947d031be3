"""GTD and TDC networks beside the 2004 rule, on the 6-state cycle (Silver, 2012)."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

import jtdnet as jt
from jtdnet.display.tables import Claim, Section, with_error
from jtdnet.experiments.common import Request, compare, mean_and_error

STATES, CYCLE_STEPS, CYCLE_BIN, TRIAL_RUNS, SOLVED = 6, 50_000, 2500, 3, 0.01
CONSTANT = (STATES - 1) / STATES**2  # the error of always predicting the mean
OLD_ALPHAS = [0.1, 0.3, 1.0, 3.0, 10.0]
# A folder, a label, the kind of learner, and the step sizes to choose among.
RULES: list[tuple[str, str, str, dict[str, list[float]]]] = [
    ("2004", "2004 rule", "td", {"alpha": OLD_ALPHAS}),
    ("gtd", "GTD", "gtd", {"alpha": [0.1, 0.3, 1.0], "beta": [0.1, 0.3, 1.0]}),
    ("tdc", "TDC", "tdc", {"alpha": [0.1, 0.3, 1.0], "beta": [0.001, 0.01, 0.3]}),
    ("uncorrected", "TDC with w = 0", "tdc", {"alpha": [0.1, 0.3, 1.0], "beta": [0.0]}),
]


def small_weights(key: Array) -> Array:
    return 0.1 * jax.random.normal(key, (STATES, 1 + STATES))


def network(weights: Array, action: Array, observation: Array, y: Array) -> Array:
    return jax.nn.sigmoid(weights @ jnp.concatenate([observation, y]))


def reproduce_gradient(request: Request) -> Section:
    folder, seeds = request.out / "gradient", request.seeds(10)
    trial_seeds = request.tuning_seeds(TRIAL_RUNS)

    def errors(name: str, kind: str, seeds: list[int], sizes: dict[str, list[float]]) -> Any:
        spec = {
            "steps": CYCLE_STEPS,
            "bin": CYCLE_BIN,
            "seeds": seeds,
            "world": {"kind": "cycle", "states": STATES},
            "question": {"kind": "chain", "depth": STATES},
            "answer": jt.function_answer(small_weights, network),
            "learner": {"kind": kind},
            "sweep": {f"learner.{size}": values for size, values in sizes.items()},
        }
        return (jt.sweep(spec, folder / name).empirical_rmse ** 2).rename("squared_error")

    rows, curves, solved = [], {}, {}
    for name, label, kind, sizes in RULES:
        tried = errors(f"{name}-choice", kind, trial_seeds, sizes)
        final = tried.isel(step=-1).mean("seed", skipna=False)
        best = final.isel(final.argmin(...))
        chosen = {size: [float(best[f"learner.{size}"])] for size in sizes}
        curve = errors(name, kind, seeds, chosen).squeeze([f"learner.{size}" for size in sizes])
        curves[label], last = curve, curve.isel(step=-1)
        solved[label] = int((last < SOLVED).sum())
        setting = ", ".join(f"{size} {value:g}" for size, (value,) in chosen.items())
        error = with_error(*mean_and_error(last))
        rows.append([label, setting, error, solved[label], _relapses(curve)])

    # Choosing by the final error would hide an instability, so every step size is looked at.
    old = errors("2004-all", "td", seeds, {"alpha": OLD_ALPHAS})
    by_alpha = {f"alpha {a:g}": old.sel({"learner.alpha": a}) for a in OLD_ALPHAS}
    panels = {"At the chosen step sizes": curves, "The 2004 rule at each step size": by_alpha}
    return Section(
        "Gradient TD networks on the 6-state cycle",
        f"The one-step squared error in the last {CYCLE_BIN:,} of {CYCLE_STEPS:,} steps; always "
        f"predicting the mean gives {CONSTANT:.3f}. {len(seeds):,} runs; ± is one standard error. "
        f"The paper gives no step sizes, so they are chosen on {TRIAL_RUNS} other seeds. A run is "
        f"solved if it ends below {SOLVED}, and relapsed if it ends at twice its lowest error or "
        "more." + _largest_rise(by_alpha),
        ["rule", "step sizes", "squared error", "runs solved", "runs relapsed"],
        rows,
        [compare(folder / "comparison.png", panels)],
        claims_of({k: _relapses(c) for k, c in by_alpha.items()}, solved, len(seeds)),
    )


def _relapses(curve: Any) -> int:
    return int((~(curve.isel(step=-1) < 2 * curve.min("step"))).sum())


def _largest_rise(curves: dict[str, Any]) -> str:
    means = {label: curve.mean("seed").values for label, curve in curves.items()}
    label, mean = max(means.items(), key=lambda item: item[1][-1] - item[1].min())
    return (
        f" The 2004 rule's mean error rises most at {label}, from {mean.min():.3f} at step "
        f"{(mean.argmin() + 1) * CYCLE_BIN:,} to {mean[-1]:.3f} at the end."
    )


def claims_of(relapses: dict[str, int], solved: dict[str, int], runs: int) -> list[Claim]:
    """The paper's two findings."""
    worst = max(relapses, key=relapses.__getitem__)
    return [
        Claim(
            "The 2004 rule turns unstable",
            f"at its worst, {worst}, it relapses in {relapses[worst]} of {runs} runs",
            2 * relapses[worst] > runs,
        ),
        Claim(
            "GTD and TDC converge on every run",
            f"GTD solves {solved['GTD']} of {runs}, and TDC {solved['TDC']}",
            solved["GTD"] == solved["TDC"] == runs,
        ),
    ]
