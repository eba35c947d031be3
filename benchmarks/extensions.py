"""Traces, history and gating on the 5-state ring: the tuned path against `jit(vmap(scan))`."""

import jax
import numpy as np
from harness import compiled, fastest, header, on_all_cores, row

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
    def errors(key, alpha):
        numbers = dict.fromkeys(learner.hyperparameters, 0.9) | {"alpha": alpha}
        return jt.run(WORLD, learner, key, steps=STEPS, tuned=tuned, **numbers)[:3]

    return jax.vmap(errors)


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
    arguments = jax.random.split(jax.random.key(0), RUNS), np.full(RUNS, 0.5, np.float32)
    header("network", "plain, ns a step", "tuned, ns a step", "speed-up")
    for name, learner in LEARNERS.items():
        plain = compiled(runs(learner, tuned=False), *arguments)[1]
        times = fastest([plain, on_all_cores(runs(learner, tuned=True), *arguments)[1]], *arguments)
        row(name, *(f"{t / RUNS / STEPS * 1e9:.0f}" for t in times), f"{times[0] / times[1]:.1f}")
    cost_of_weight_sets()
