"""The tuned path against the plain one, in each layout."""

import math
import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import LEFT_RIGHT, assert_trees_close, figure_1a, random_experience, slow

import jtdnet as jt
from jtdnet.chunks.streams import fold_in
from jtdnet.tuned import arithmetic, sampling

pytestmark = pytest.mark.optimised
TREE = jt.tree(LEFT_RIGHT, 2)
LINEAR = jt.linear_answer
SOFT = jt.function_question(
    LEFT_RIGHT,
    ["p", "q"],
    lambda o, y: jnp.stack([o[0], y[0] * y[1]]),
    lambda a, y: jnp.stack([a, y[0]]),
)
SCATTERED = jt.linear_question(
    LEFT_RIGHT, [jt.Node(f"n{i}", {f"n{7 * i % 30}": 0.5, "bit": 0.5}) for i in range(30)]
)
LEARNERS = {
    "paper": jt.td(jt.tree(LEFT_RIGHT, 4)),
    "figure 1a": jt.td(figure_1a(), LINEAR(["action", "pair", "predictions"], output="identity")),
    "functions": jt.td(SOFT, LINEAR(["bias", lambda a, o, y: jnp.sin(y + a)])),
    "a feature that sorts": jt.td(TREE, LINEAR(["pair", lambda a, o, y: jnp.sort(y)])),
    "gated": jt.td(TREE, LINEAR(gate="action", output="clipped")),
    "traces": jt.td_lambda(jt.tree(LEFT_RIGHT, 3), LINEAR(loss="cross_entropy")),
    "everything": jt.td_lambda(
        jt.tree(LEFT_RIGHT, 3),
        LINEAR([jt.History(3), "predictions", jt.History(4), "bias"], gate="pair"),
    ),
    "wide and gated": jt.td_lambda(jt.tree(LEFT_RIGHT, 5), LINEAR(gate="pair")),
    "wide": jt.td(jt.tree(LEFT_RIGHT, 6), LINEAR(["bias", lambda a, o, y: y[:32], "predictions"])),
    "scattered targets": jt.td(SCATTERED, LINEAR([lambda a, o, y: jnp.tile(y, 3)], gate="action")),
    "lookups alone": jt.td_lambda(jt.chain(LEFT_RIGHT, 1), LINEAR([jt.History(3)])),
}


WITH_RESETS = "figure 1a", "gated", "traces", "everything"
IN_LANES = "paper", "figure 1a", "functions", "traces"
CASES = [(name, 2) for name in LEARNERS] + [(name, 17) for name in IN_LANES]
QUICK = ("functions", 2), ("everything", 2), ("traces", 17)


@pytest.mark.parametrize(
    ("name", "runs"), [case if case in QUICK else slow(*case) for case in CASES]
)
def test_tuned_equals_plain(float64, name, runs):
    learner, resets = LEARNERS[name], name in WITH_RESETS
    streams = [random_experience(learner.question.space, 60, s, True, resets) for s in range(runs)]
    experience = jax.tree.map(lambda *leaves: np.stack(leaves), *streams)

    def twice(tuned):
        def one(experience, alpha):
            values = dict.fromkeys(learner.hyperparameters, 5 * alpha) | {"alpha": alpha}

            def again(state, _):
                result = jt.replay(
                    learner, experience, state, bin=25, record=True, tuned=tuned, **values
                )
                return result.state, result

            return jax.lax.scan(again, learner.init(jax.random.key(0)), length=2)

        return jax.jit(jax.vmap(one))(experience, jnp.linspace(0.05, 0.15, runs))

    assert_trees_close(twice(True), twice(False), 1e-10)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("states", "depth", "gate", "runs"),
    [
        slow(7, 4, None, 130),
        slow(7, 7, None, 2),
        (7, 7, "pair", 1),
        slow(7, 10, None, 1),
        slow(300, 1, None, 20),
    ],
)
def test_large_shapes_compile_and_agree_in_float32(states, depth, gate, runs):
    world = jt.random_walk(states)
    learner = jt.td(jt.tree(world.space, depth), LINEAR(gate=gate))
    keys = jax.random.split(jax.random.key(0), runs)

    def errors(tuned):
        return jax.vmap(lambda key: jt.run(world, learner, key, steps=20, alpha=0.01, tuned=tuned))

    assert_trees_close(errors(True)(keys)[:3], errors(False)(keys)[:3], 1e-5)


@pytest.mark.parametrize(("tuned", "kernels"), [(True, 3), (False, 0)])
def test_the_start_the_world_and_the_learner_are_each_one_kernel_or_plain(tuned, kernels):
    world, learner = jt.random_walk(), jt.td(TREE)
    run = jax.jit(lambda key: jt.run(world, learner, key, steps=10, alpha=0.1, tuned=tuned).rmse)
    program = run.lower(jax.random.key(0)).as_text()
    assert program.count("xla_cpu_small_call") == kernels and ("inlineable" in program) == tuned


def largest_copy_in_loops(program, turns):
    """The most numbers in any copy that a compiled loop of so many turns makes, however deep."""
    texts = {text.split()[0]: text for text in program.split("\n\n") if text.strip()}
    loops = re.findall(r'body=(%[\w.-]+).*"known_trip_count":{"n":"(\d+)"', program)
    inside = [body for body, count in loops if int(count) in turns]
    assert len(inside) == 2  # the world's and the learner's
    for name in inside:
        inside += re.findall(r"(?:calls|to_apply|body)=(%[\w.-]+)", texts[name])
    shapes = re.findall(r"\[([\d,]+)\]\S* copy\(", "".join(texts[name] for name in inside))
    return max((math.prod(map(int, shape.split(","))) for shape in shapes), default=0)


LONG_HISTORY = LINEAR(["bias", "predictions", jt.History(5)])


@pytest.mark.parametrize(
    ("rule", "depth", "answer", "runs", "bin"),
    [
        (jt.td, 3, LONG_HISTORY, 1, 1000),
        slow(jt.td, 1, LONG_HISTORY, 1, 1000),
        slow(jt.td_lambda, 3, LINEAR(["pair", "predictions", jt.History(3)], gate="pair"), 1, 1),
        slow(jt.td, 3, LINEAR(), 16, 1),
    ],
)
def test_no_step_copies_the_weights_or_the_bins(rule, depth, answer, runs, bin):
    """XLA does so unless it can prove an update in place safe, at up to 40 times the cost."""
    world = jt.random_walk()
    learner = rule(jt.tree(world.space, depth), answer)
    values = dict.fromkeys(learner.hyperparameters, 0.1)
    run = jax.vmap(lambda key: jt.run(world, learner, key, steps=1006, bin=bin, **values).rmse)
    program = jax.jit(run).lower(jax.random.split(jax.random.key(0), runs)).compile().as_text()
    predictions = 16 * runs
    assert largest_copy_in_loops(program, turns=(503, 1006)) <= predictions


def test_logistic_is_exact_to_rounding():
    s = np.linspace(-80, 80, 100_001, dtype=np.float32)
    exact = 1 / (1 + np.exp(-s.astype(float)))
    np.testing.assert_allclose(
        jax.jit(arithmetic.logistic)(s), exact, rtol=3 * np.finfo(np.float32).eps
    )
    edges = jax.jit(arithmetic.logistic)(np.float32([-np.inf, np.inf, np.nan]))
    np.testing.assert_allclose(edges, [0, 1, np.nan], atol=1e-37)


def test_fold_in_is_jaxs():
    key, data = jax.random.key(5), jnp.array([0, 1, 77, 2**31 - 1])
    expected = jax.random.key_data(jax.vmap(jax.random.fold_in, (None, 0))(key, data))
    words = jax.random.key_data(key)
    for found in fold_in(words, data), sampling.threefry(words, data):
        np.testing.assert_array_equal(np.stack(found, 1), expected)


@pytest.mark.slow
def test_a_kernel_with_constant_arguments():
    """XLA moves such arguments inside, and aborts if that leaves their places unused."""
    world = jt.random_walk()
    learner = jt.td(jt.tree(world.space, 8))

    def errors(tuned):
        def one(key, alpha):
            return jt.run(world, learner, key, steps=2000, alpha=alpha, tuned=tuned)[:3]

        return jax.jit(jax.vmap(one))(jax.random.split(jax.random.key(0)), jnp.full(2, 0.01))

    assert_trees_close(errors(True), errors(False), 1e-4)


@pytest.mark.dear
def test_a_kernel_whose_arguments_are_all_constant(float64):
    world = jt.compass(3, policy={"F": 0.4, "L": 0.3, "R": 0.3})
    learner, key = jt.td_lambda(jt.discounted(world.space, 0.5)), jax.random.key(0)

    def errors(tuned):
        return jax.jit(lambda: jt.run(world, learner, key, steps=9, alpha=1, lam=1, tuned=tuned))()

    assert_trees_close(errors(True), errors(False), 1e-12)
