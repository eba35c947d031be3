"""Counters near their limit, numbers near theirs, and what a thread or a `vmap` must not lose."""

import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import LEFT_RIGHT, assert_trees_close, random_experience, slow

import jtdnet as jt

KEY, LAST = jax.random.key(0), 2**31 - 1


@pytest.mark.dear
def test_a_belief_learner_goes_on_past_the_limit_of_its_counter():
    world = jt.cycle(3)
    learner = jt.belief_td(jt.chain(world.space, 2), jt.belief_answer(8))
    state = jt.run(world, learner, KEY, steps=3000).state
    late = state._replace(learner=state.learner._replace(steps=jnp.int32(LAST - 1023)))
    result = jt.run(world, learner, late, steps=3000)
    assert result.rmse[-1] < 0.02 and result.state.learner.steps > 2**30


@pytest.mark.parametrize("tuned", [slow(False), True])
def test_a_window_keeps_its_place_past_the_limit(tuned):
    learner = jt.bptt(jt.tree(LEFT_RIGHT, 1), jt.gru_answer(2), truncation=2, interval=2)
    seen = random_experience(LEFT_RIGHT, 30)
    state = jt.replay(learner, seen, alpha=0.5, tuned=tuned).state
    late = state._replace(steps=jnp.int32(LAST - LAST % 6 - 12))
    early, late = (jt.replay(learner, seen, s, alpha=0.5, tuned=tuned).state for s in (state, late))
    assert_trees_close(late.weights, early.weights, 0)


def test_experience_does_not_repeat_after_the_counter_comes_round():
    world = jt.random_walk()
    question = jt.chain(world.space, 1)

    def showing_the_action(state, step, numbers):
        return state, jt.Info(*[step.action[None]] * 3)

    learner = jt.custom_learner(question, lambda key: (), showing_the_action, {})
    first = jt.run(world, learner, KEY, steps=64, record=True)

    def late(steps, state):
        return jt.run(world, learner, state, steps=steps, record=True)

    stream = first.state.world._replace(steps=jnp.int32(-64))
    before = late(64, first.state._replace(world=stream))
    after, both = late(64, before.state), late(128, first.state._replace(world=stream))
    np.testing.assert_array_equal(both.predictions[64:], after.predictions)
    for shift in 0, 1:
        assert (after.predictions[:60] != first.predictions[shift : 60 + shift]).mean() > 0.25


@pytest.mark.dear
def test_one_huge_column_spoils_no_other_in_float32():
    """y repeats the last value of x, which only the joint regression can see."""
    rng, space = np.random.default_rng(0), jt.Space(["go"], [*"xyz"], real=[*"xyz"])
    x, noise = rng.normal(size=2000).cumsum(), rng.normal(size=(2, 2000))
    y = np.append(0, x[:-1]) + 0.03 * noise[0]
    learner = jt.least_squares_td(jt.chain(space, 1), jt.filter_answer(8))
    for size in 1, 1e9, 1e17, 1e30:
        seen = jt.Experience(np.zeros(2000, int), np.column_stack([x, y, size * noise[1]]))
        found = np.asarray(jt.replay(learner, seen, record=True).predictions)
        assert np.isfinite(found).all() and (found[-501:-1, 1] - y[-500:]).std() < 0.04, size


@pytest.mark.dear
def test_lapack_never_gets_a_batch():
    real = jt.chain(jt.Space(["go"], ["x"], real=["x"]), 1)
    squares, walk = jt.least_squares_td(real, jt.filter_answer(8)), jt.random_walk()
    table = jt.linear_answer(["bias", "observation"], output="identity")

    def calls(scale):
        seen = jt.Experience(np.zeros(4, int), scale * jnp.ones((4, 1)))
        loop = jt.discounted(real.space, scale)
        return (
            jt.replay(squares, seen, tuned=False).state.weights,
            jt.batch_td(loop, table, seen),
            jt.batch_monte_carlo(real, table, seen),
            jt.true_values(walk, jt.discounted(walk.space, scale)),
        )

    def with_slopes(scale):
        return calls(scale), jax.grad(lambda s: sum(x.sum() for x in calls(s)[1:]))(scale)

    text = jax.jit(jax.vmap(with_slopes)).lower(np.full(5, 0.5)).as_text()
    shapes = re.findall(r"@lapack_\w+.*: \(tensor<([\dx]+)x\w+>", text)
    assert len(shapes) > 5 and all(shape.count("x") == 1 for shape in shapes), shapes


def test_batch_weights_have_their_derivative(float64):
    table = jt.linear_answer(["bias", "observation", "pair"], output="identity")  # not of full rank
    seen = random_experience(LEFT_RIGHT, 30)

    @jax.jit
    @jax.value_and_grad
    def total(s):
        scaled = seen._replace(observation=seen.observation * s + np.arange(30)[:, None] * s**2)
        space = jt.Space(["L", "R"], ["bit"], real=["bit"])
        return (jt.batch_td(jt.discounted(space, s), table, scaled) ** 2).sum()

    slope = (total(0.3 + 1e-6)[0] - total(0.3 - 1e-6)[0]) / 2e-6
    np.testing.assert_allclose(total(0.3)[1], slope, rtol=1e-5)


def test_threads_take_the_callers_contexts():
    world, seen = jt.cycle(3), []

    def step(state, experience, numbers):
        seen.append((jax.config.jax_default_matmul_precision, jax.config.jax_debug_nans))
        return state, jt.Info(*[experience.observation * numbers["alpha"]] * 3)

    learner = jt.custom_learner(jt.chain(world.space, 1), lambda key: (), step)
    with jax.default_matmul_precision("highest"), jax.debug_nans():
        jt.run_many(world, learner, KEY[None], steps=3, alpha=1, tuned=False)
        jt.sweep({"steps": 3, "seeds": 1, "world": world, "learner": {"kind": learner, "alpha": 1}})
    assert set(seen) == {("highest", True)}
