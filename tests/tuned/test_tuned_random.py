"""Random networks, worlds and ways of calling. Run these after upgrading JAX."""

import random

import jax
import jax.numpy as jnp
import optax
import pytest
from helpers import assert_trees_close

import jtdnet as jt


def random_problem(pick):
    world = pick(
        [
            lambda: jt.random_walk(pick([3, 7, 20]), show_state=pick([True, False])),
            lambda: jt.gridworld(slip=pick([0, 0.1]), noise=pick([0, 0.1])),
            lambda: jt.compass(3, policy={"F": 0.4, "L": 0.3, "R": 0.3}),
            jt.cycle,
        ]
    )()
    space = world.space
    depth = pick([1, 2, 3, 5, 7] if len(space.actions) < 3 else [1, 2])
    question = pick(
        [jt.tree(space, depth), jt.chain(space, pick([1, 4, 40])), jt.discounted(space, 0.5)]
    )
    pool = ["bias", "action", "observation", "pair", "predictions", jt.History(pick([1, 2]))]
    pool += [lambda a, o, y: 2 * y[:1]] + ["state"] * bool(space.states)
    answer = jt.linear_answer(
        list(dict.fromkeys(pick(pool) for _ in range(3))),
        output=pick(["logistic", "identity", "clipped"]),
        gate=pick([None, None, "action", "pair"]),
    )
    rules = [
        lambda *network: jt.td(*network, optimizer=optax.sgd(1.0, 0.5)),
        lambda *network: jt.bptt(*network, truncation=2, streams=pick([1, 2])),
    ]
    return world, pick([jt.td, jt.td_lambda] * 2 + rules)(question, answer)


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(60))
def test_tuned_equals_plain(seed):
    pick = random.Random(seed).choice
    world, learner = random_problem(pick)
    small = len(learner.question) < 70
    settings = {"steps": pick([1, 2, 7, 64, 1031] if small else [1, 9]), "bin": pick([1, 5, 1000])}
    settings |= dict.fromkeys(learner.hyperparameters, 0.5) | {"record": pick([True, False])}
    runs, constant, x64 = pick([0, 1, 3, 45] if small else [0, 2]), pick([0, 1]), pick([0, 0, 1])

    def results(tuned):
        def one(key, alpha):
            return jt.run(world, learner, key, tuned=tuned, **settings | {"alpha": alpha})

        key, alpha = jax.random.key(0), 0.003
        arguments = (jax.random.split(key, runs), jnp.full(runs, alpha)) if runs else (key, alpha)
        every = jax.vmap(one) if runs else one
        return jax.jit(lambda: every(*arguments))() if constant else jax.jit(every)(*arguments)

    with jax.enable_x64(bool(x64)):
        assert_trees_close(results(True), results(False), 1e-9 if x64 else 2e-5)
    jax.clear_caches()
