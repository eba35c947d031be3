import jax.numpy as jnp
import numpy as np
import pytest
from helpers import LEFT_RIGHT, figure_1a, matrices

import jtdnet as jt


def test_tree_names_targets_and_conditions():
    question = jt.tree(LEFT_RIGHT, 2)
    assert question.names == ("bit|L", "bit|R", "bit|L.L", "bit|L.R", "bit|R.L", "bit|R.R")
    y = jnp.array([0.25, 0.5, 9, 9, 9, 9])
    assert question.target(jnp.array([1.0]), y).tolist() == [1, 1, 0.25, 0.5, 0.25, 0.5]
    assert question.condition(jnp.int32(1), y).tolist() == [0, 1, 0, 0, 1, 1]


def test_tree_with_three_actions_and_two_bits():
    question = jt.tree(jt.Space(["a", "b", "c"], ["p", "q"]), 3)
    _, q, c = matrices(question)
    node = question.index("q|c.a.b")
    assert len(question) == 2 * (3 + 9 + 27)
    assert np.flatnonzero(q[node]).tolist() == [question.index("q|a.b")]
    assert c[:, node].tolist() == [0, 0, 1]


def test_an_action_with_a_dot_is_told_from_a_sequence():
    names = jt.tree(jt.Space(["0", "0.5", "5"], ["bit"]), 2).names
    assert {"bit|(0.5)", "bit|0.5", "bit|(0.5).5"} <= set(names)


def test_chains():
    assert jt.chain(LEFT_RIGHT, 3).names == ("bit|+1", "bit|+2", "bit|+3")
    repeated = jt.chain(LEFT_RIGHT, 2, actions=["L", "R"])
    assert repeated.names == ("bit|L", "bit|R", "bit|L.L", "bit|R.R")


def test_figure_1a_targets_by_hand():
    z = figure_1a().target(jnp.array([1.0, 1.0, 0.0]), jnp.arange(1, 9) / 10)
    np.testing.assert_allclose(z, [1, 0.1, 0.2, 0.46, 0, 0, 0.7, 0.45], atol=1e-7)


def features_after(space, features, action, observation):
    learner = jt.td(jt.chain(space, 1), jt.linear_answer(features))
    experience = jt.Experience(np.array([action]), np.array([observation]))
    return jt.replay(learner, experience, alpha=0).state.x.vector.tolist()


def test_features_by_hand():
    assert features_after(LEFT_RIGHT, ["bias", "pair"], 1, [0]) == [1, 0, 0, 1, 0]
    two_bits = jt.Space(["a", "b"], ["p", "q"])
    assert features_after(two_bits, ["pair"], 1, [1, 0]) == [0, 0, 0, 0, 0, 1, 1, 0]
    own = ["action", "observation", lambda a, o, y: 3 * o[:1]]
    assert features_after(two_bits, own, 0, [1, 0]) == [1, 0, 1, 0, 3]
    symbols = jt.Space(["a", "b"], ["x", "y", "z"], one_hot=[["x", "y", "z"]])
    assert features_after(symbols, ["pair"], 1, [0, 1, 0]) == [0, 0, 0, 0, 1, 0]


def node(**settings):
    return jt.linear_question(
        LEFT_RIGHT, [jt.Node(**{"name": "n", "target": {"bit": 1}} | settings)]
    )


def learner_with(*args, **settings):
    return jt.td(jt.tree(LEFT_RIGHT, 1), jt.linear_answer(*args, **settings))


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: node(target={"bits": 1}), "did you mean 'bit'"),
        (lambda: node(target={"bit": np.nan}), "weight nan"),
        (lambda: node(action="up"), "unknown action 'up'; choose from: L, R"),
        (lambda: node(action={"L": 1.5}), "between 0 and 1"),
        (lambda: node(name="bit"), "appears 2 times"),
        (lambda: jt.tree(LEFT_RIGHT, 2).index("bit|L.X"), "unknown node"),
        (lambda: jt.tree(LEFT_RIGHT, 40), "past the limit"),
        (lambda: jt.tree(LEFT_RIGHT, 0), "depth must be between"),
        (lambda: jt.tree(LEFT_RIGHT, 2.5), "whole number"),
        (lambda: jt.tree(jt.random_walk(), 2), "world.space"),
        (lambda: jt.function_question(LEFT_RIGHT, ["a", "b"], lambda o, y: o), r"shape \(2,\)"),
        (lambda: learner_with(["bais"]), "did you mean 'bias'"),
        (lambda: learner_with(["state"]), "show_state"),
        (lambda: learner_with([lambda a, o, y: a]), "must return a vector"),
        (lambda: learner_with(output="logit"), "did you mean 'logistic'"),
        (lambda: jt.Space("LR", ["bit"]), "list of names"),
    ],
)
def test_mistakes_are_named(build, message):
    with pytest.raises(jt.InputError, match=message):
        build()
