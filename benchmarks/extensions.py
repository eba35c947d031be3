"""Traces, history and gating on the 5-state ring: the tuned path against the plain one."""

import jax
import numpy as np
from harness import compiled, fastest, header, row

import jtdnet as jt

WORLD, STEPS, RUNS = jt.ring(5), 10_000, 120
TREE = jt.tree(WORLD.space, 3)
WITH_HISTORY = ["bias", "pair", "predictions", jt.History(4)]
LEARNERS = {
    "the 2004 rule": jt.td(TREE),
    "traces": jt.td_lambda(TREE),
    "history of 4": jt.td(TREE, jt.linear_answer(WITH_HISTORY)),
    "gated by action (2 sets)": jt.td(TREE, jt.linear_answer(gate="action")),
    "gated by pair (4 sets)": jt.td(TREE, jt.linear_answer(gate="pair")),
    "traces, gated by pair": jt.td_lambda(TREE, jt.linear_answer(gate="pair")),
    "all three": jt.td_lambda(TREE, jt.linear_answer(WITH_HISTORY, gate="pair")),
}


def runs(learner, tuned):
    numbers = dict.fromkeys(learner.hyperparameters, 0.9) | {"alpha": 0.5}
    return lambda keys: jt.run_many(WORLD, learner, keys, steps=STEPS, tuned=tuned, **numbers).rmse


def cost_of_weight_sets():
    """One run, so that both networks have the same layout."""
    header("weight sets", "ns a step")
    for bits in 0, 1, 3, 5:
        space = jt.Space(["L", "R"], [f"bit{i}" for i in range(max(bits, 1))])
        answer = jt.linear_answer(["bias", "action", "predictions"], gate="pair" if bits else None)
        learner = jt.td(jt.tree(space, 4, observations=["bit0"]), answer)
        draws = np.random.default_rng(0).integers(2, size=(200_000, 1 + len(space.observations)))
        experience = jt.Experience(draws[:, 0], draws[:, 1:])
        _, program = compiled(lambda e, rule=learner: jt.replay(rule, e, alpha=0.1), experience)
        row(
            2 ** (bits + 1) if bits else 1,
            f"{fastest([program], experience)[0] / len(draws) * 1e9:.0f}",
        )


if __name__ == "__main__":
    keys = jax.random.split(jax.random.key(0), RUNS)
    header("network", "plain, ns a step", "tuned, ns a step", "speed-up")
    for name, learner in LEARNERS.items():
        times = fastest([runs(learner, tuned=False), runs(learner, tuned=True)], keys, repeats=4)
        row(name, *(f"{t / RUNS / STEPS * 1e9:.0f}" for t in times), f"{times[0] / times[1]:.1f}")
    cost_of_weight_sets()
