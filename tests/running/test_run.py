import subprocess
import sys

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import LEFT_RIGHT, assert_trees_close, compilations, random_experience, slow

import jtdnet as jt

WORLD = jt.random_walk()
LEARNER = jt.td(jt.tree(WORLD.space, 2))
KEY = jax.random.key(3)


@pytest.mark.parametrize(("steps", "bin"), [(50, 7), (1031, 1), (2503, 1500), slow(30, 1000)])
def test_binned_errors_match_numpy(float64, steps, bin):
    result = jt.run(WORLD, LEARNER, KEY, steps=steps, bin=bin, alpha=0.5, record=True)
    action, bit, state, *_ = jax.device_get(
        jt.sample(jt.random_walk(show_state=True), KEY, steps)[1]
    )
    y = np.array(result.predictions)
    squared = (y - jt.true_values(WORLD, LEARNER.question)[state]) ** 2
    surprise = (np.vstack([np.zeros(6), y])[np.arange(steps), action] - bit[:, 0]) ** 2
    bins = [slice(first, first + bin) for first in range(0, steps, bin)]
    assert result.step.tolist() == [min(b.stop, steps) for b in bins]
    np.testing.assert_allclose(result.rmse, [squared[b].mean() ** 0.5 for b in bins])
    np.testing.assert_allclose(result.node_rmse, [squared[b].mean(0) ** 0.5 for b in bins])
    np.testing.assert_allclose(result.empirical_rmse, [surprise[b].mean() ** 0.5 for b in bins])


def test_going_on_from_a_state_equals_one_run(float64):
    whole = jt.run(WORLD, LEARNER, KEY, steps=600, bin=100, alpha=0.5)
    head = jt.run(WORLD, LEARNER, KEY, steps=300, bin=100, alpha=0.5)
    tail = jt.run(WORLD, LEARNER, head.state, steps=300, bin=100, alpha=0.5)
    assert_trees_close((tail.rmse, tail.state), (whole.rmse[3:], whole.state), 1e-12)


def test_replaying_a_sample_equals_the_run(float64):
    result = jt.run(WORLD, LEARNER, KEY, steps=300, bin=100, alpha=0.5)
    shown = jt.sample(jt.random_walk(show_state=True), KEY, 300)[1]
    truth = jt.true_values(WORLD, LEARNER.question)[np.array(shown.state)]
    replayed = jt.replay(LEARNER, jt.sample(WORLD, KEY, 300)[1], bin=100, truth=truth, alpha=0.5)
    assert_trees_close(replayed[:3], result[:3], 1e-12)


@pytest.mark.parametrize(
    ("seeds", "x64", "tolerance"),
    [slow(2, False, 1e-5), slow(2, True, 1e-12), slow(35, False, 1e-5), (35, True, 1e-12)],
)
def test_each_cell_of_a_vmap_equals_its_single_run(seeds, x64, tolerance):
    def curve(key, alpha):
        result = jt.run(WORLD, LEARNER, key, steps=400, bin=100, alpha=alpha)
        return result.rmse, result.empirical_rmse, result.state.learner.weights

    with jax.enable_x64(x64):
        keys, alphas = jax.random.split(KEY, seeds), jnp.array([0.1, 1.0])
        grid = jax.jit(jax.vmap(jax.vmap(curve, (None, 0)), (0, None)))(keys, alphas)
        assert grid[0].dtype == (np.float64 if x64 else np.float32)
        for i, j in np.ndindex(seeds, 2):
            cell = tuple(np.array(values)[i, j] for values in grid)
            assert_trees_close(cell, curve(keys[i], alphas[j]), tolerance)


def test_gradient_with_respect_to_alpha(float64):
    def error(alpha):
        return jt.run(WORLD, LEARNER, KEY, steps=300, alpha=alpha).rmse[0]

    alphas = jnp.array([0.2, 0.8])
    numeric = [(error(a + 1e-6) - error(a - 1e-6)) / 2e-6 for a in alphas]
    np.testing.assert_allclose(jax.jit(jax.vmap(jax.grad(error)))(alphas), numeric, rtol=1e-5)
    total = jax.grad(lambda alphas: jax.jit(jax.vmap(error))(alphas).sum())
    np.testing.assert_allclose(total(alphas), numeric, rtol=1e-5)


def by_gamma(gamma):
    return jt.td(jt.discounted(WORLD.space, gamma))


def by_closure(scale):
    return jt.td(LEARNER.question, jt.linear_answer(["pair", lambda a, o, y: scale * y]))


@pytest.mark.slow
@pytest.mark.parametrize("build", [by_gamma, slow(by_closure)])
def test_networks_can_be_built_from_traced_values(float64, build):
    def error(value):
        return jt.run(WORLD, build(value), KEY, steps=100, alpha=0.5).rmse[0]

    expected = [error(0.5), error(0.9)]
    np.testing.assert_allclose(jax.vmap(error)(jnp.array([0.5, 0.9])), expected, atol=1e-12)


def test_a_new_alpha_or_an_equal_network_does_not_compile_again():
    jax.clear_caches()
    with compilations() as first:
        jt.run(WORLD, LEARNER, KEY, steps=77, alpha=0.5)
    with compilations() as again:
        for alpha in 0.1, 1, np.float32(2):
            world = jt.random_walk()
            jt.run(world, jt.td(jt.tree(world.space, 2)), KEY, steps=77, alpha=alpha)
    assert "jit(learn)" in first
    assert "jit(learn)" not in again


def test_new_keys_and_step_sizes_are_not_traced_again():
    @jax.jit
    @chex.assert_max_traces(n=1)
    def go_on(state, alpha):
        return jt.run(WORLD, LEARNER, state, steps=77, alpha=alpha).state

    state = jt.run(WORLD, LEARNER, KEY, steps=77, alpha=0.5).state
    assert go_on(go_on(state, 0.1), 0.2).world.steps == 3 * 77


@pytest.mark.parametrize("x64", [slow(False), True])
@pytest.mark.parametrize("tuned", [True, False])
def test_strict_dtype_promotion(tuned, x64):
    noisy, compass = jt.gridworld("S.", slip=0.1, noise=0.1), jt.compass(2)
    episodic = jt.custom_world(LEFT_RIGHT, lambda key: 0, lambda k, s, a: (s, a[None], a == 1))
    gated = jt.linear_answer(["bias", "predictions", jt.History(3)], gate="pair")
    problems = [
        (WORLD, LEARNER),
        (noisy, jt.td_lambda(jt.tree(noisy.space, 2), gated)),
        (episodic, jt.td_lambda(jt.tree(LEFT_RIGHT, 2))),
        (compass, jt.option_td(jt.compass_questions(compass.space))),
    ]
    for world, learner in problems:
        numbers = dict.fromkeys(learner.hyperparameters, 0.5)

        def errors(key, world=world, learner=learner, numbers=numbers):
            return jt.run(world, learner, key, steps=30, bin=7, tuned=tuned, **numbers)

        with jax.numpy_dtype_promotion("strict"), jax.enable_x64(x64):
            result = jax.eval_shape(jax.vmap(errors), jax.random.split(KEY, 16))
        assert result.empirical_rmse.dtype == (np.float64 if x64 else np.float32)


def test_a_world_written_by_hand():
    def step(key, state, action):
        return state + 1, jax.random.bernoulli(key, jnp.where(action == 0, 0.1, 0.7))[None]

    world = jt.custom_world(LEFT_RIGHT, lambda key: 0, step)
    learner = jt.td(jt.tree(LEFT_RIGHT, 1), jt.linear_answer(["bias"], output="identity"))
    result = jt.run(world, learner, KEY, steps=20_000, alpha=0.001)
    assert result.rmse is None
    np.testing.assert_allclose(result.state.learner.y, [0.1, 0.7], atol=0.04)  # 4 deviations


def test_importing_loads_nothing_heavy_and_changes_no_setting():
    script = """
import os, sys, jax
before = dict(os.environ), dict(jax.config.values)
import jtdnet
jtdnet.run, jtdnet.run_many
assert not {"matplotlib", "xarray", "dask", "distributed", "gymnax"} & set(sys.modules)
assert before[0] == dict(os.environ)
assert all(jax.config.values[name] == value for name, value in before[1].items())
"""
    subprocess.run([sys.executable, "-c", script], check=True)


def run(**settings):
    arguments = {"world": WORLD, "learner": LEARNER, "start": KEY, "steps": 77} | settings
    return jt.run(**arguments)


def replay(**fields):
    return jt.replay(LEARNER, random_experience(LEFT_RIGHT, 5)._replace(**fields), alpha=1)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: run(), "needs a value for alpha"),
        (lambda: run(alhpa=1), "did you mean 'alpha'"),
        (lambda: run(alpha=-1), "0 or more"),
        (lambda: run(alpha=np.ones(2)), "use jax.vmap"),
        (lambda: run(alpha=1, steps=0), "steps must be between"),
        (lambda: run(alpha=1, start=0), "jax.random.key"),
        (lambda: run(alpha=1, start=jax.random.split(KEY)), "one key"),
        (lambda: run(alpha=1, world=jt.cycle()), "build the questions from world.space"),
        (
            lambda: run(alpha=1, start=run(alpha=1).state, learner=jt.td(jt.tree(LEFT_RIGHT, 1))),
            "weights must have shape",
        ),
        (lambda: replay(observation=np.zeros(5)), r"observations must have shape \(5, 1\)"),
        (lambda: replay(action=np.arange(5)), "between 0 and 1, but one is 4"),
        (lambda: replay(action=np.zeros(5)), "integer"),
        (lambda: replay(observation=np.full((5, 1), 0.3)), "'bit' is a bit"),
        (lambda: replay(observation=np.full((5, 1), np.nan)), "finite"),
    ],
)
def test_mistakes_are_named(call, message):
    with pytest.raises(jt.InputError, match=message):
        call()


@pytest.mark.dear
def test_a_seed_gives_the_same_run_whatever_jax_is_set_to():
    def step(key, state, action):
        return state, jax.random.bernoulli(jax.random.split(key)[1], 0.5, (1,))

    def results():
        worlds = jt.custom_world(LEFT_RIGHT, lambda key: 0, step), jt.gridworld("S.", slip=0.5)
        learner = jt.bptt(jt.chain(LEFT_RIGHT, 1), jt.gru_answer(2), truncation=1)
        key = jax.random.key(3, impl="threefry2x32")
        ran = jax.jit(lambda: jt.run(worlds[0], learner, key, steps=9, alpha=1).state.learner)()
        drawn = [jt.sample(world, key, 30) for world in worlds]
        return drawn, ran.weights, jt.replay(learner, drawn[0][1], alpha=1).state.weights

    expected = results()
    with jax.threefry_partitionable(False), jax.default_prng_impl("rbg"):
        assert_trees_close(results(), expected, 0)


@pytest.mark.parametrize("x64", [False, True])
@pytest.mark.parametrize("zero", [lambda: jnp.array(0), lambda: 0, lambda: jnp.int32(0)])
def test_a_start_state_of_any_width(x64, zero):
    def step(key, state, action):
        state = (state + action + jax.random.randint(key, (), 1, 2)) % 3
        return state, (state == 0)[None]

    with jax.enable_x64(x64):
        world = jt.custom_world(LEFT_RIGHT, lambda key: zero(), step, policy={"L": 1})
        assert jt.sample(world, KEY, 3)[1].observation[:, 0].tolist() == [0, 0, 1]
