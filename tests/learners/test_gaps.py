"""Nothing is learned from what was not seen, by any kind of question or optimizer."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from helpers import slow

import jtdnet as jt

SPACE = jt.Space(["go"], ["p", "q", "r"])
BIAS = jt.linear_answer(["bias"], output="identity")
MIX = np.array([[1.0, 0, 2], [0, 0, 3]])
# Each target, and for each of its two nodes the observations that it reads.
TARGETS = [
    (lambda o, y: o[:2] * o[1:], ["pq", "qr"]),
    (lambda o, y: jnp.stack([o[0] > 1e5, (o[1] > 20) & (o[1] < 21)]), ["p", "q"]),
    (lambda o, y: MIX @ o + y, ["pr", "r"]),
    (lambda o, y: (MIX * o[None]).sum(1), ["pr", "r"]),
    (lambda o, y: jnp.where(o[2] == 7, o[:2], y), ["pr", "qr"]),
    (lambda o, y: jnp.where(np.array([True, False]), o[:2], y), ["p", ""]),
    (lambda o, y: jax.nn.relu(o[np.array([2, 0])] * y[::-1]), ["r", "p"]),
    (lambda o, y: y.at[1].set(jnp.max(o[:2])), ["", "pq"]),
    (lambda o, y: jnp.append(o[jnp.argmax(y)], y[0]), ["pqr", ""]),
    (lambda o, y: jnp.sort(o[:2]), ["pq", "pq"]),
]


@pytest.mark.parametrize(("target", "expected"), TARGETS)
def test_what_a_function_reads(target, expected):
    question = jt.function_question(SPACE, ["a", "b"], target)
    found = jax.jit(jax.vmap(question.reads))(np.eye(3, dtype=bool))
    assert [
        "".join(np.array(["p", "q", "r"])[column]) for column in np.asarray(found).T
    ] == expected


def test_a_product_is_learned_from_the_steps_that_show_both_factors():
    """Learning also where p alone settles the product would give 1/6."""
    rng, steps = np.random.default_rng(0), 20_000
    missing = (rng.random((steps, 3)) < 0.5) & [False, True, False]
    seen = np.where(missing, 0, rng.integers(2, size=(steps, 3)))
    learner = jt.td(jt.function_question(SPACE, ["both"], lambda o, y: o[:1] * o[1:2]), BIAS)
    experience = jt.Experience(np.zeros(steps, int), seen, missing=missing)
    found = jt.replay(learner, experience, alpha=0.01, record=True).predictions
    assert np.mean(found[2000:]) == pytest.approx(0.25, abs=0.02)


def test_an_option_reads_its_outcome_and_what_ends_it():
    space = jt.Space(["go"], ["p", "q", "r"], options=[jt.Option("on", "go", until=["q"])])
    nodes = [jt.Node("end", {"p": 1}, option="on"), jt.Node("next", {"r": 1})]
    found = jax.vmap(jt.linear_question(space, nodes).reads)(np.eye(3, dtype=bool))
    assert found.T.tolist() == [[True, True, False], [False, False, True]]


def adam(targets):
    """One weight that takes an Adam step of 0.1 for each (count, target)."""
    w = mean = square = 0.0
    for count, target in targets:
        mean, square = 0.9 * mean + 0.1 * (w - target), 0.999 * square + 0.001 * (w - target) ** 2
        w -= 0.1 * mean / (1 - 0.9**count) / (np.sqrt(square / (1 - 0.999**count)) + 1e-8)
    return w


RULES = {
    "td": (jt.td, {}),
    "traces": (jt.td_lambda, {"lam": 0.5}),
    "monte carlo": (jt.monte_carlo, {}),
    "tdc": (jt.tdc, {"beta": 0.0}),
    "bptt": (lambda *network, **more: jt.bptt(*network, truncation=1, **more), {}),
}


@pytest.mark.parametrize("name", RULES)
def test_an_optimizer_rests_with_the_nodes_that_learn_nothing(float64, name):
    rule, numbers = RULES[name]
    learner = rule(jt.chain(SPACE, 1), BIAS, optimizer=optax.adam(0.1))
    first = np.array([1, 0, 1, 0, 0, 0, 1], bool)
    missing = np.array([[0] * 3] * 3 + [[1, 1, 1], [1, 0, 0], [0, 0, 1], [0] * 3], bool)
    experience = jt.Experience(np.zeros(7, int), np.ones((7, 3)), first=first, missing=missing)
    state = jt.replay(learner, experience, **numbers).state
    counts = [1, 3], [1, 2, 3], [1, 2]
    np.testing.assert_allclose(state.weights[:, 0], [adam((n, 1) for n in c) for c in counts])
    assert state.optimizer[0].count == 3


@pytest.mark.parametrize("first", [None, np.zeros(2, bool)])
@pytest.mark.parametrize("name", ["td", "bptt"])
def test_without_episodes_the_first_step_still_counts(float64, name, first):
    learner = RULES[name][0](jt.chain(SPACE, 1), BIAS, optimizer=optax.adam(0.1))
    state = jt.replay(learner, jt.Experience(np.zeros(2, int), np.ones((2, 3)), first=first)).state
    np.testing.assert_allclose(state.weights, adam([(2, 1)]))


@pytest.mark.parametrize("tuned", [slow(False), True])
def test_a_window_of_first_steps_moves_no_gru(tuned):
    learner = jt.bptt(jt.chain(SPACE, 1), jt.gru_answer(2), truncation=2, optimizer=optax.adam(0.1))
    experience = jt.Experience(np.zeros(8, int), np.ones((8, 3)), first=np.arange(8) != 1)
    assert jt.replay(learner, experience, tuned=tuned).state.optimizer[0].count == 2
