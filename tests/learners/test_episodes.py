"""True ends, cuts and the observation from a reset, through every rule."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import LEFT_RIGHT, assert_trees_close, matrices, random_experience, slow_except

import jtdnet as jt

TREE = jt.tree(LEFT_RIGHT, 3)
EXPERIENCE = random_experience(LEFT_RIGHT, 80, episodes=True, resets=True)
FEATURES = ["bias", "observation", "predictions"]


def by_hand(question, experience, alpha, lam):
    """TD(lambda) with a matrix of eligibilities for each earlier step of the episode."""
    (p, q, conditions), n = matrices(question), len(question)
    w, x, y, traces, found = np.zeros((n, n + 2)), np.zeros(n + 2), np.zeros(n), [], []
    for t, (a, o) in enumerate(zip(experience.action, experience.observation, strict=True)):
        c = conditions[a]
        if not np.isnan(experience.start[t, 0]):
            x, traces = np.concatenate([[1], experience.start[t], np.zeros(n)]), []
            y = w @ x
        elif experience.first[t]:
            y, c, traces = np.zeros(n), 0 * c, []
        x_next = np.concatenate([[1], o, y])
        z = p @ o + (0 if experience.terminal[t] else q @ w @ x_next)
        traces = [(lam * e @ q * c, old) for e, old in traces] + [(np.diag(c), x)]
        w = w + alpha * sum(np.outer(e @ (z - y), old) for e, old in traces)
        x, y = x_next, w @ x_next
        found.append(y)
    return found


@pytest.mark.parametrize(
    ("rule", "question", "lam"),
    [
        (jt.td, TREE, 0),
        (jt.td_lambda, TREE, 0.8),
        (jt.td_lambda, jt.discounted(LEFT_RIGHT, 0.9), 0.8),
    ],
)
@pytest.mark.parametrize("tuned", [False, True])
def test_against_a_numpy_loop(float64, rule, question, lam, tuned):
    learner = rule(question, jt.linear_answer(FEATURES, output="identity"))
    numbers = {"alpha": 0.1} | ({"lam": lam} if lam else {})
    found = jt.replay(learner, EXPERIENCE, record=True, tuned=tuned, **numbers).predictions
    np.testing.assert_allclose(found, by_hand(question, EXPERIENCE, 0.1, lam), atol=1e-12)


def corridor(end):
    """The count 0 at the reset; then 1 and 2, which each pay 1, and the end."""

    def step(key, count, action):
        over = count == 1
        ends = {"terminated": (over, False), "truncated": (False, over), "done": (over,)}[end]
        return jnp.where(over, 0, count + 1), jnp.array([count + 1, 1]), *ends

    space = jt.Space(["go"], ["count", "pay"], real=["count"])
    first = {} if end == "done" else {"first_observation": lambda count: jnp.zeros(2)}
    return jt.custom_world(space, lambda key: 0, step, **first)


BY_COUNT = [lambda a, o, y: jnp.stack([o[0] == 0, o[0] > 0])]
TABLE = jt.linear_answer(BY_COUNT, output="identity")
RULES = {
    "td": jt.td,
    "traces": jt.td_lambda,
    "monte carlo": jt.monte_carlo,
    "bptt": lambda *network: jt.bptt(*network, truncation=3, interval=2),
}


@pytest.mark.parametrize("name", slow_except(RULES, "monte carlo", "bptt"))
def test_each_rule_learns_the_exact_worth_of_a_corridor(name):
    world = corridor("terminated")
    learner = RULES[name](jt.chain(world.space, 3, observations=["pay"]), TABLE)
    numbers = dict.fromkeys(learner.hyperparameters, 0.5)
    weights = jt.run(world, learner, jax.random.key(0), steps=400, **numbers).state.learner.weights
    np.testing.assert_allclose(weights.T, [[1, 1, 0], [1, 0, 0]], atol=1e-4)


@pytest.mark.parametrize(
    ("end", "worth"),
    [
        ("terminated", [[1, 1, 0], [1, 0, 0]]),
        ("truncated", [[1, 1, 1], [1, 1, 1]]),
        ("done", [[0, 0, 0], [1, 1, 1]]),
    ],
)
def test_a_cut_bootstraps_and_a_plain_done_is_a_cut_that_hides_the_reset(float64, end, worth):
    world = corridor(end)
    state, observation, done = world.step(jax.random.key(0), 1, 0)
    assert (state, observation[0], done) == (0, 2, True)
    _, experience = jt.sample(world, jax.random.key(0), 20)
    question = jt.chain(world.space, 3, observations=["pay"])
    np.testing.assert_allclose(jt.batch_td(question, TABLE, experience).T, worth, atol=1e-9)
    if end != "done":  # an outcome that runs past a cut is never known
        known = worth if end == "terminated" else [[1, 1, 0], [1, 0, 0]]
        np.testing.assert_allclose(
            jt.batch_monte_carlo(question, TABLE, experience).T, known, atol=1e-9
        )


def test_an_option_that_a_true_end_interrupts_is_worth_nothing():
    option = jt.Option("on", "go", stop=0.5)
    world = jt.with_options(corridor("terminated"), [option], policy={"on": 1})
    question = jt.linear_question(world.space, [jt.Node("paid", {"pay": 1}, option="on")])
    result = jt.run(
        world, jt.option_td(question, TABLE), jax.random.key(0), steps=200, alpha=0.5, lam=0.5
    )
    np.testing.assert_allclose(result.state.learner.weights, [[0.75, 0.5]], atol=1e-4)


def test_a_gru_predicts_from_the_reset():
    """Only the observation from the reset says what the episode's one step will show."""
    bits = np.random.default_rng(0).integers(2, size=(600, 1)).astype(float)
    always = np.ones(600, bool)
    experience = jt.Experience(
        np.zeros(600, int), 1 - bits, first=always, terminal=always, start=bits
    )
    learner = jt.bptt(jt.chain(LEFT_RIGHT, 1), jt.gru_answer(4), truncation=4, interval=2)
    assert jt.replay(learner, experience, bin=100, alpha=2.0).empirical_rmse[-1] < 0.05


def test_experience_keeps_its_six_values_and_carries_two_more():
    assert len(EXPERIENCE) == 6
    for copy in jax.tree.map(np.copy, EXPERIENCE), pickle.loads(pickle.dumps(EXPERIENCE)):
        assert_trees_close((copy.terminal, copy.start), (EXPERIENCE.terminal, EXPERIENCE.start), 0)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"terminal": np.zeros(3, bool)}, "terminal must have shape"),
        ({"start": np.zeros(80)}, "start must have shape"),
        ({"start": np.full((80, 1), 0.5)}, "'bit' is a bit"),
    ],
)
def test_mistakes_are_named(change, message):
    with pytest.raises(jt.InputError, match=message):
        jt.replay(jt.td(TREE), EXPERIENCE._replace(**change), alpha=1)
