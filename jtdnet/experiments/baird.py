"""Baird's counterexample, on which off-policy TD diverges although every value can be exact.

There are seven states and no reward. The dashed action leads to one of the first six, and the solid
one to the seventh. The behaviour takes the solid one time in seven, and the target policy always.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

import jtdnet as jt
from jtdnet.display.tables import Claim, Section, with_error
from jtdnet.experiments.common import Request, compare, mean_and_error
from jtdnet.experiments.off_policy import error_curves
from jtdnet.formats.output import make_folder, write_csv

STEPS, BIN, GAMMA = 5000, 100, 0.99
FEATURES = np.column_stack([np.diag([2.0] * 6 + [1]), [1] * 6 + [2]])
FIRST_WEIGHTS = np.array([[1.0, 1, 1, 1, 1, 1, 10, 1]])
TWO_SIZES = {"alpha": 0.005, "beta": 0.05}
RULES = {"TD": (jt.td, {"alpha": 0.005}), "GTD": (jt.gtd, TWO_SIZES), "TDC": (jt.tdc, TWO_SIZES)}
VERDICTS = {True: "diverges", False: "does not diverge"}


def _errors(weights: Array) -> Array:
    return jnp.sqrt(((weights[:, 0] @ FEATURES.T) ** 2).mean(1))  # every true value is 0


def _chances(o: Array, y: Array) -> Array:
    return jnp.array([6 / 7, 1 / 7])


def reproduce_baird(request: Request) -> Section:
    make_folder(folder := request.out / "baird")
    moves = np.array([[[1 / 6] * 6 + [0]] * 7, [[0] * 6 + [1]] * 7])
    names, seeds = [f"s{state}" for state in range(1, 8)], request.seeds(50)
    world = jt.finite_world(
        moves, np.eye(7), actions=["dashed", "solid"], symbols=names, policy=_chances
    )
    question = jt.gvf_question(world.space, [jt.GVF("value", 0.0, GAMMA, policy="solid")])
    answer = jt.linear_answer([lambda a, o, y: o @ FEATURES], output="identity")
    draw = jax.vmap(lambda seed: jt.sample(world, jax.random.key(seed), STEPS)[1])
    experience, first = (
        jax.jit(draw)(np.array(seeds)),
        float(_errors(jnp.array([FIRST_WEIGHTS]))[0]),
    )
    rows, table, curves, claims = [], [], {}, []
    for label, (rule, numbers) in RULES.items():
        learner = rule(question, answer)
        state = learner.init(jax.random.key(0))._replace(weights=jnp.array(FIRST_WEIGHTS))
        (curves[label],) = error_curves(learner, state, experience, _errors, [numbers], BIN)
        mean, se = mean_and_error(curves[label])
        setting = ", ".join(f"{name} {value:g}" for name, value in numbers.items())
        verdict = VERDICTS[bool(mean[-1] > first)]
        known, ours = VERDICTS[label == "TD"], f"RMSE from {first:.3g} to {mean[-1]:.3g}"
        claims.append(Claim(f"{label} {known}", ours, verdict == known))
        rows.append([label, setting, with_error(mean[-1], se[-1]), verdict])
        table += [
            [label, *point] for point in zip(curves[label].step.values, mean, se, strict=True)
        ]
    write_csv(folder / "errors.csv", ["rule", "step", "rmse", "rmse_se"], table)
    return Section(
        "Baird's counterexample",
        f"The RMSE over the seven states in the last {BIN} of {STEPS:,} steps, from {first:.2f} at "
        f"the start. {len(seeds):,} runs; ± is one standard error.",
        ["rule", "step sizes", "RMSE", ""],
        rows,
        [compare(folder / "comparison.png", {"Baird's counterexample": curves})],
        claims,
    )
