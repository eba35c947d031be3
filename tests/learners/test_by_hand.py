"""A few steps of one weight for each node, whose results can be worked out on paper."""

import jax
import numpy as np
import pytest

import jtdnet as jt
from jtdnet.learners.parts.off_policy import reweighted

SPACE = jt.Space(["go"], ["r"], real=["r"])
BIAS = jt.linear_answer(["bias"], output="identity")
WEIGHTED = jt.linear_question(
    SPACE,
    [
        jt.Node("a", {"r": 1}),
        jt.Node("b", {"r": 0.2, "a": 0.7}),
        jt.Node("c", {"r": 0.5, "b": 0.5}),
    ],
)
MOSTLY = jt.Option("mostly", {"off": 0.25, "on": 0.75}, stop=1.0)
OPTIONS = jt.linear_question(
    jt.Space(["off", "on"], ["r"], real=["r"], options=[MOSTLY]),
    [
        jt.Node("any", {"r": 1}),
        jt.Node("on", {"r": 1}, "on"),
        jt.Node("mostly", {"r": 1}, option="mostly"),
    ],
)


def seeing(*values, action=0, **fields):
    """Unless a reset is seen, the first value is not learned: no features came before it."""
    fields = {name: np.array(field) for name, field in fields.items()}
    return jt.Experience(np.full(len(values), action), np.array(values, float)[:, None], **fields)


def weights(learner, experience, **numbers):
    return jt.replay(learner, experience, tuned=False, **numbers).state.weights[:, 0]


def test_a_trace_is_scaled_by_the_weight_of_each_link():
    found = weights(jt.td_lambda(WEIGHTED, BIAS), seeing(0, 0, 0, 10), alpha=1, lam=0.5)
    b = 2 + 0.5 * 0.7 * 10
    np.testing.assert_allclose(found, [10, b, 5 + 0.5 * 0.5 * b], rtol=1e-6)


def test_an_outcome_is_scaled_by_the_weight_of_each_link():
    """At a step size of 1, each weight is its node's last whole outcome."""
    found = weights(jt.monte_carlo(WEIGHTED, BIAS), seeing(0, 1, 10, 100), alpha=1)
    b = 0.2 * 10 + 0.7 * 100
    np.testing.assert_allclose(found, [100, b, 0.5 * 1 + 0.5 * b], rtol=1e-6)


@pytest.mark.parametrize(("ends", "expected"), [(True, [10, 2, 5]), (False, [10, 0, 0])])
def test_a_true_end_makes_every_outcome_whole(ends, expected):
    found = weights(jt.monte_carlo(WEIGHTED, BIAS), seeing(0, 10, terminal=[False, ends]), alpha=1)
    np.testing.assert_allclose(found, expected, rtol=1e-6)


@pytest.mark.parametrize(("start", "passed_back"), [(0, 0), (np.nan, 0.5 * 5)])
def test_bptt_passes_no_error_back_across_a_reset(start, passed_back):
    learner = jt.bptt(jt.discounted(SPACE, 0.5), BIAS, truncation=2, interval=2)
    found = weights(learner, seeing(2, 10, start=[[0.0], [start]]), alpha=1, lam=1)
    np.testing.assert_allclose(found, (1 + passed_back + 5) / 2)


@pytest.mark.parametrize(("ends", "expected"), [(True, [4, 2, 2]), (False, [4, 4, 4])])
def test_a_gap_at_a_true_end_is_worth_nothing_to_nodes_that_look_further(ends, expected):
    learner = jt.td(WEIGHTED, jt.linear_answer(["bias"], output="identity", initial_weight=4))
    experience = seeing(0, 10, terminal=[False, ends], missing=[[False], [True]])
    np.testing.assert_allclose(weights(learner, experience, alpha=0.5), expected)


@pytest.mark.parametrize(
    ("first", "missing", "expected"),
    [(False, False, [1, 1 / 0.25, 0.75 / 0.25]), (True, False, 0), (False, True, 0)],
)
def test_options_have_ratios_and_learn_nothing_from_a_first_step_or_a_gap(first, missing, expected):
    answer = jt.linear_answer(["bias"], output="identity", initial_weight=1)
    marks = {"first": [False, first], "missing": [[False], [missing]]}
    experience = seeing(0, 2, action=1, probability=[0.25, 0.25], **marks)
    found = weights(jt.option_td(OPTIONS, answer, off_policy=True), experience, alpha=1)
    np.testing.assert_allclose(found - 1, expected)


def test_an_impossible_chance_under_jit_gives_no_number():
    learner = jt.option_td(OPTIONS, BIAS, off_policy=True)

    @jax.jit
    @jax.vmap
    def condition(chance):
        experience = jt.Experience(1, np.ones(1), probability=chance)
        return learner.step(learner.init(jax.random.key(0)), experience, {"alpha": 1})[1].condition

    refused = [1, np.nan, np.nan]
    np.testing.assert_allclose(condition(np.array([1, 0, 50.0])), [[1, 1, 0.75], refused, refused])


@pytest.mark.parametrize(("chosen", "expected"), [(0, [1, 0, 1]), (-1, [1, 1, 0])])
def test_without_chances_a_belief_learns_an_option_only_while_it_is_executed(chosen, expected):
    experience = jt.Experience(1, np.ones(1), option=np.int32(chosen))
    assert reweighted(OPTIONS, experience, np.array([1, 1, 0.75])).tolist() == expected
