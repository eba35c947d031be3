"""Traces, history, gating and the other outputs and losses."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from helpers import DATA, LEFT_RIGHT, figure_1a, matrices, random_experience, recorded, table

import jtdnet as jt

pytestmark = pytest.mark.usefixtures("float64")


def predictions(learner, experience, **settings):
    return jt.replay(learner, experience, record=True, **settings).predictions


@pytest.mark.parametrize("tuned", [False, True])
def test_reference_log(tuned):
    learner = jt.td_lambda(jt.tree(LEFT_RIGHT, 3), jt.linear_answer(gate="pair"))
    got = predictions(learner, recorded("ring", LEFT_RIGHT), alpha=0.5, lam=0.7, tuned=tuned)
    np.testing.assert_allclose(got, table(DATA / "ring.expected.csv")[1], rtol=0, atol=1e-8)


def test_lambda_0_is_the_2004_rule():
    learner = jt.td_lambda(jt.tree(LEFT_RIGHT, 3))
    got = predictions(learner, recorded("walk", LEFT_RIGHT), alpha=0.5, lam=0)
    np.testing.assert_allclose(got, table(DATA / "walk.expected.csv")[1], rtol=0, atol=1e-8)


def by_matrices(question, experience, alpha, lam, output, loss):
    """The rule with a matrix for every past step, gated by action."""
    (p, q, conditions), n = matrices(question), len(question)
    sigma = {"logistic": lambda s: 1 / (1 + np.exp(-s)), "clipped": lambda s: s.clip(0, 1)}[output]
    size = 1 + p.shape[1] + n
    w, x, y, gate, traces, found = np.zeros((2, n, size)), np.zeros(size), np.zeros(n), 0, [], []
    for a, o, first in zip(
        experience.action, experience.observation, experience.first, strict=True
    ):
        if first:
            x, y, traces = 0 * x, 0 * y, []
        c, x_next = conditions[a], np.concatenate([[1], o, y])
        error = p @ o + q @ sigma(w[a] @ x_next) - y
        slope = y * (1 - y) if (output, loss) == ("logistic", "squared") else 1
        traces = [(lam * e @ q * c, *rest) for e, *rest in traces] + [(np.diag(c * slope), x, gate)]
        for e, past, past_gate in traces:
            w[past_gate] += alpha * np.outer(e @ error, past)
        x, y, gate = x_next, sigma(w[a] @ x_next), a
        found.append(y)
    return found


WEIGHTED = jt.linear_question(
    LEFT_RIGHT,
    [
        jt.Node("c", {"b": 0.5, "bit": 0.5}, {"L": 0.3, "R": 1}),
        jt.Node("a", {"bit": 1}, "L"),
        jt.Node("b", {"bit": 0.2, "a": 0.7}),
    ],
)


@pytest.mark.parametrize(
    ("question", "output", "loss"),
    [
        (figure_1a(), "logistic", "squared"),
        (WEIGHTED, "logistic", "cross_entropy"),
        (WEIGHTED, "clipped", "squared"),
    ],
)
def test_any_linear_network_matches_a_numpy_loop(question, output, loss):
    experience = random_experience(question.space, 80, episodes=True)
    features = ["bias", "observation", "predictions"]
    answer = jt.linear_answer(features, output=output, loss=loss, gate="action")
    got = predictions(jt.td_lambda(question, answer), experience, alpha=0.4, lam=0.8)
    np.testing.assert_allclose(
        got, by_matrices(question, experience, 0.4, 0.8, output, loss), atol=1e-12
    )


def test_lambda_1_is_monte_carlo_with_the_weights_held_fixed():
    def collect(gradient, total, weights):
        return jnp.zeros_like(gradient), total + gradient

    on_the_side = optax.GradientTransformation(jnp.zeros_like, collect)
    experience = random_experience(LEFT_RIGHT, 60)
    # Only the first 50 steps have features, so that each prediction's outcome is in the sequence.
    space = jt.Space(["L", "R"], ["bit", "early"])
    early = (np.arange(60) < 50)[:, None]
    experience = experience._replace(observation=np.hstack([experience.observation, early]))
    question = jt.chain(space, 4, observations=["bit"])
    answer = jt.linear_answer([lambda a, o, y: o[1] * jnp.append(y, o[0] + a)])
    weights = np.random.default_rng(0).normal(size=(4, 5))

    def total(rule, **numbers):
        learner = rule(question, answer, optimizer=on_the_side)
        state = learner.init(jax.random.key(0))._replace(weights=weights)
        return jt.replay(learner, experience, state, **numbers).state.optimizer

    monte_carlo = total(jt.monte_carlo)
    np.testing.assert_allclose(total(jt.td_lambda, lam=1), monte_carlo, atol=1e-12)
    assert np.abs(total(jt.td_lambda, lam=0.5) - monte_carlo).max() > 0.01


def test_history_is_a_one_hot_of_the_last_pairs():
    learner = jt.td(jt.tree(LEFT_RIGHT, 1), jt.linear_answer([jt.History(3)]))
    experience = jt.Experience(np.array([0, 1, 0, 1]), np.array([[1], [1], [1], [0]]))
    x = jt.replay(learner, experience, alpha=0).state.x.vector
    assert len(x) == 64 and np.flatnonzero(x).tolist() == [3 * 16 + 1 * 4 + 2]
    x = jt.replay(learner, experience._replace(first=np.arange(4) == 3), alpha=0).state.x.vector
    assert np.flatnonzero(x).tolist() == [2]


def test_what_has_no_meaning_is_refused():
    real = jt.tree(jt.Space(["a"], ["v"], real=["v"]), 1)
    with pytest.raises(jt.InputError, match="'v' is a real number"):
        jt.td(real, jt.linear_answer(gate="pair"))
    with pytest.raises(jt.InputError, match="past the limit"):
        jt.td(jt.tree(LEFT_RIGHT, 1), jt.linear_answer([jt.History(30)]))
    with pytest.raises(jt.InputError, match="needs output='logistic'"):
        jt.linear_answer(output="identity", loss="cross_entropy")
    with pytest.raises(jt.InputError, match="between 0 and 1"):
        jt.replay(jt.td_lambda(WEIGHTED), random_experience(LEFT_RIGHT, 3), alpha=1, lam=2)
