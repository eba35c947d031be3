import numpy as np
import pytest
from helpers import FIGURE_1A_SPACE, figure_1a, random_experience

import jtdnet as jt

LEVEL = jt.Space(["go"], ["x"], real=["x"])


def test_returns_equal_a_plain_recursion(float64):
    question, seen = figure_1a(), random_experience(FIGURE_1A_SPACE, 300, 1, True, resets=True)
    missing = np.random.default_rng(0).random(seen.observation.shape) < 0.05
    seen = seen._replace(missing=missing & ~seen.terminal[:, None])

    def worth(node, t):
        if t + 1 == 300 or seen.first[t + 1] or not question.conditions[seen.action[t + 1], node]:
            return np.nan
        data, links = question.terms(node)
        observation = np.where(seen.missing, np.nan, seen.observation)[t + 1]
        later = 0 if seen.terminal[t + 1] else sum(w * worth(j, t + 1) for j, w in links.items())
        return sum(w * observation[k] for k, w in data.items()) + later

    expected = np.array([[worth(node, t) for node in range(8)] for t in range(300)])
    assert np.isfinite(expected).any(0).all()
    np.testing.assert_allclose(jt.returns(question, seen), expected, atol=1e-12)


def test_a_discounted_return_is_settled_once_little_is_unseen(float64):
    ramp = 4e6 + np.arange(200.0)
    question = jt.discounted(LEVEL, [0.5, 0.9])
    found = jt.returns(question, jt.Experience(np.zeros(200, int), ramp[:, None]))
    assert np.isnan(found).sum(0).tolist() == [14, 88]  # the least k with gamma ** k < 1e-4
    np.testing.assert_allclose(found[:112] - ramp[:112, None], [[2, 10]] * 112, atol=1e-3)


def test_an_unseen_observation_at_a_true_end_is_worth_nothing_to_a_discounted_node():
    nodes = [jt.Node("next", {"x": 1}), jt.Node("soon", {"x": 0.5, "soon": 0.5})]
    last = np.array([False, False, True])
    seen = jt.Experience(
        np.zeros(3, int), np.full((3, 1), 4.0), terminal=last, missing=last[:, None]
    )
    found = jt.returns(jt.linear_question(LEVEL, nodes), seen)
    np.testing.assert_array_equal(found, [[4, 2], [np.nan, 0], [np.nan, np.nan]])


def test_discounts_have_readable_names():
    names = jt.discounted(LEVEL, np.float32([0, 0.9, 0.999])).names
    assert names == ("x|gamma=0", "x|gamma=0.9", "x|gamma=0.999")
    for gamma, message in ([0.5, 0.5], "twice"), ([], "number of discounts"), ([2], "between"):
        with pytest.raises(jt.InputError, match=message):
            jt.discounted(LEVEL, gamma)
