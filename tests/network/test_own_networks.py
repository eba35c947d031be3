"""The user's own recurrent cell, and modules that hold more than arrays."""

import jax.numpy as jnp
import numpy as np
import pytest
from helpers import LEFT_RIGHT

import jtdnet as jt

NEXT = jt.chain(LEFT_RIGHT, 1)


def leaky(w, h, a, o):
    h = w["keep"] * h + o
    return h, w["out"] * h


def test_the_gradient_reaches_back_through_the_hidden_state_but_not_past_an_episode(float64):
    answer = jt.recurrent_answer(lambda key: {"keep": 0.5, "out": 1.0}, leaky, np.full(1, 2.0))
    learner = jt.bptt(NEXT, answer, truncation=4, interval=4)
    bits, first = np.array([[1.0], [1], [1], [0]]), np.array([False, True, False, False])
    result = jt.replay(learner, jt.Experience(np.zeros(4, int), bits, first=first), alpha=0.4)
    # From the episode's start h is 2 keep + 1, then 2 keep^2 + keep + 1: both 2, with slopes 2
    # and 3 in keep. Their errors are 1 - 2 and 0 - 2, and the mean is over 4 steps.
    expected = {"keep": 0.5 + 0.1 * (-1 * 2 - 2 * 3), "out": 1 + 0.1 * (-1 * 2 - 2 * 2)}
    assert result.state.weights == pytest.approx(expected)


def test_leaves_that_cannot_be_learned_are_kept_apart():
    def init(key):
        return {"w": jnp.zeros(1), "squash": jnp.tanh, "times": 2, "name": "net"}

    answer = jt.function_answer(init, lambda m, a, o, y: m["squash"](m["times"] * m["w"]))
    seen = jt.Experience(np.zeros(2, int), np.ones((2, 1)))
    weights = jt.replay(jt.td(NEXT, answer), seen, alpha=0.25).state.weights
    assert weights == {"w": 0.5, "squash": None, "times": None, "name": None}


@pytest.mark.parametrize(
    ("init", "apply", "message"),
    [
        (lambda key: {"count": jnp.zeros(2, int)}, leaky, r"\['count'\] holds int32.*close over"),
        (lambda key: 1.0, lambda w, h, a, o: o, "must return the next h, and y"),
        (lambda key: 1.0, lambda w, h, a, o: (jnp.zeros(3), o), "apply returns an h of"),
        (lambda key: 1.0, lambda w, h, a, o: (h, o[0]), r"must have shape \(1,\)"),
    ],
)
def test_mistakes_are_named(init, apply, message):
    with pytest.raises(jt.InputError, match=message):
        jt.bptt(NEXT, jt.recurrent_answer(init, apply, np.zeros(1)))
