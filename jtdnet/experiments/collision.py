"""The Collision task of Ghiassian & Sutton: off-policy prediction with features that overlap.

Eight states lie in a row. Going forward from the last pays 1, and turning away pays 0; either ends
the episode. The behaviour turns half the time in the last four, and the target policy never does.
"""

import itertools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

import jtdnet as jt
from jtdnet.display.tables import Section, with_error
from jtdnet.experiments import published
from jtdnet.experiments.common import Request, compare, mean_and_error
from jtdnet.experiments.off_policy import error_curves
from jtdnet.formats.output import make_folder, write_csv

STATES, FEATURES, LIT, GAMMA, STEPS, BIN = 8, 6, 3, 0.9, 20_000, 1000
VALUES = GAMMA ** np.arange(STATES - 1, -1, -1)
VISITS = np.array([1, 2, 3, 4, 4, 2, 1, 0.5])
ALPHAS = [2.0**power for power in (-11, -9, -7, -5)]
BETA_SHARES = 0.25, 4.0  # of alpha
SPACE = jt.Space(["forward", "turn"], [*(f"x{i}" for i in range(FEATURES)), "far", "reward"])


class Place(NamedTuple):
    features: Array
    """`[states, features]`, drawn once for each run."""
    state: Array


def _begin(key: Array) -> Array:
    return jax.random.randint(key, (), 0, STATES // 2)


def _reset(key: Array) -> Place:
    features, state = jax.random.split(key)
    return Place(jax.random.uniform(features, (STATES, FEATURES)).argsort() < LIT, _begin(state))


def _seen(place: Place, reward: Any = False) -> Array:
    return jnp.append(place.features[place.state], jnp.stack([place.state >= STATES // 2, reward]))


def _step(key: Array, place: Place, action: Array) -> tuple[Place, Array, Array, bool]:
    crashed = (action == 0) & (place.state == STATES - 1)
    ended, ahead = crashed | (action == 1), jnp.minimum(place.state + 1, STATES - 1)
    after = place._replace(state=jnp.where(ended, _begin(key), ahead))
    return after, _seen(place._replace(state=ahead), crashed), ended, False


def _behaviour(o: Array, y: Array) -> Array:
    return jnp.stack([1 - o[FEATURES] / 2, o[FEATURES] / 2])


def learning_curves(seeds: list[int], rules: dict[str, list[dict[str, float]]]) -> dict[str, list]:
    """For each of the rules td_lambda, gtd and tdc that is named, a curve for each setting."""
    world = jt.custom_world(SPACE, _reset, _step, policy=_behaviour, first_observation=_seen)
    question = jt.gvf_question(SPACE, [jt.GVF("crash", "reward", GAMMA, policy="forward")])
    answer = jt.linear_answer([lambda a, o, y: o[:FEATURES]], output="identity")
    draw = jax.vmap(lambda seed: jt.sample(world, jax.random.key(seed), STEPS))
    starts, experience = jax.jit(draw)(np.array(seeds))

    def errors(weights: Array) -> Array:
        values = (starts.features * weights).sum(-1)
        return jnp.sqrt((values - VALUES[None]) ** 2 @ VISITS / VISITS.sum())

    curves = {}
    for rule, settings in rules.items():
        learner = getattr(jt, rule)(question, answer)
        state = learner.init(jax.random.key(0))
        curves[rule] = error_curves(learner, state, experience, errors, settings, BIN)  # type: ignore[arg-type]
    return curves


def reproduce_collision(request: Request) -> Section:
    make_folder(folder := request.out / "collision")
    seeds = request.seeds(50)
    two_sizes = [{"alpha": a, "beta": a * b} for b, a in itertools.product(BETA_SHARES, ALPHAS)]
    traces = [{"alpha": a, "lam": lam} for lam, a in itertools.product((0.0, 0.9), ALPHAS)]
    rules = {"td_lambda": traces, "gtd": two_sizes, "tdc": two_sizes}
    rows, table, panels = [], [], {}  # type: ignore[var-annotated]
    for rule, curves in learning_curves(seeds, rules).items():
        for setting, curve in zip(rules[rule], curves, strict=True):
            alpha, lam, beta = setting["alpha"], setting.get("lam"), setting.get("beta")
            method = (
                f"TD({lam:g})" if beta is None else f"{rule.upper()}, beta {beta / alpha:g} alpha"
            )
            size, (mean, se) = f"2^{np.log2(alpha):.0f}", mean_and_error(curve.isel(step=-1))
            reference = published.COLLISION.get((alpha, lam))
            rows.append(
                [method, size, with_error(mean, se), with_error(*reference) if reference else ""]
            )
            table.append([rule, alpha, "" if lam is None else lam, beta or "", mean, se])
            panels.setdefault(method, {})[f"alpha {size}"] = curve
    write_csv(folder / "errors.csv", ["rule", "alpha", "lambda", "beta", "rmse", "rmse_se"], table)
    return Section(
        "Off-policy prediction on the Collision task",
        f"The RMSE over states, weighted by the behaviour's visits, in the last {BIN:,} of "
        f"{STEPS:,} steps. It starts at {np.sqrt(VALUES**2 @ VISITS / VISITS.sum()):.3f}. "
        f"{len(seeds):,} runs; ± is one standard error. The reference is an independent NumPy loop "
        "of 400 runs.",
        ["method", "alpha", "RMSE", "reference"],
        rows,
        [compare(folder / "comparison.png", panels)],
    )
