import jax
import numpy as np
import pytest
from helpers import slow

import jtdnet as jt

KEY = jax.random.key(0)
TABULAR = jt.linear_answer(["state"], output="identity")
DRIFT = jt.Option("drift", {"L": 0.2, "R": 0.8}, until=["bit"], stop=0.3)
NODES = [
    jt.Node("drift", {"bit": 1}, option="drift"),
    jt.Node("L.drift", {"drift": 1}, action="L"),
    jt.Node("drift.L.drift", {"L.drift": 1}, option="drift"),
]


def walk(policy, option=DRIFT):
    world = jt.with_options(jt.random_walk(5, show_state=True), [option], policy)
    return world, jt.linear_question(world.space, NODES)


def test_true_values_by_value_iteration():
    left, right, bit = [0, 0, 1, 2, 3], [1, 2, 3, 4, 4], np.array([1.0, 0, 0, 0, 1])
    beta = np.where(bit, 1, 0.3)

    def at_the_end(outcome):
        y = np.zeros(5)
        for _ in range(200):
            after = beta * outcome + (1 - beta) * y
            y = 0.2 * after[left] + 0.8 * after[right]
        return y

    drift = at_the_end(bit)
    expected = np.column_stack([drift, drift[left], at_the_end(drift[left])])
    np.testing.assert_allclose(jt.true_values(*walk(None)), expected, atol=1e-12)


def test_compass_true_values_by_hand():
    world = jt.compass()
    question = jt.compass_questions(world.space)
    values = jt.true_values(world, question)

    def value(row, column, heading, node):
        return values[4 * (6 * row + column) + "NESW".index(heading), question.index(node)]

    assert values.shape == (144, 45)
    assert value(3, 3, "N", "orange|Leap") == pytest.approx(1)
    assert value(3, 3, "N", "green|Leap.L.Leap") == pytest.approx(1)
    assert value(3, 3, "N", "blue|L.Leap") == pytest.approx(1)
    assert value(0, 3, "N", "blue|L.Leap") == pytest.approx(0)
    assert value(4, 2, "S", "red|F") == 1 and value(3, 2, "S", "red|F") == 0


def test_the_behaviour_follows_an_option_until_it_ends():
    world, _ = walk({"L": 0.5, "drift": 0.5})
    action, bit, _, _, option, probability = jax.device_get(jt.sample(world, KEY, 40_000)[1])
    inside = option == 0
    assert not action[~inside].any()
    assert action[inside].mean() == pytest.approx(0.8, abs=0.01)
    # After it ends, it is chosen again half the time.
    assert inside[1:][inside[:-1] & (bit[:-1, 0] == 1)].mean() == pytest.approx(0.5, abs=0.03)
    assert inside[1:][inside[:-1] & (bit[:-1, 0] == 0)].mean() == pytest.approx(0.85, abs=0.02)
    assert set(probability.astype(float).round(6)) == {0.2, 0.8, 0.4, 0.6}


@pytest.mark.parametrize("off_policy", [False, True])
def test_the_rule_matches_a_numpy_loop(float64, off_policy):
    world, question = walk({"L": 0.4, "R": 0.6} if off_policy else {"L": 0.5, "drift": 0.5})
    state, experience = jax.device_get(jt.sample(world, KEY, 200))
    w, e, beta = np.zeros((3, 5)), np.zeros((3, 5)), np.ones(3)
    for a, (bit,), arrived, option in zip(
        experience.action, experience.observation, experience.state, experience.option, strict=True
    ):
        if off_policy:
            c = np.array([[0.2, 1, 0.2], [0.8, 0, 0.8]])[a] / [0.4, 0.6][a]
        else:
            c = np.array([option == 0, option < 0, option == 0])
        e = c[:, None] * (0.7 * (1 - beta)[:, None] * e + np.eye(5)[state])
        beta = np.ones(3) if bit else np.array([0.3, 1, 0.3])
        z = np.array([bit, *w[:2, arrived]])
        w += 0.1 * (beta * z + (1 - beta) * w[:, arrived] - w[:, state])[:, None] * e
        state = arrived
    learner = jt.option_td(question, TABULAR, off_policy=off_policy)
    result = jt.run(world, learner, KEY, steps=200, alpha=0.1, lam=0.7)
    np.testing.assert_allclose(result.state.learner.weights, w, atol=1e-12)


@pytest.mark.parametrize("off_policy", [slow(False), True])
def test_learning_finds_the_true_values(off_policy):
    world, question = walk(None if off_policy else {"L": 0.6, "drift": 0.4})
    learner = jt.option_td(question, TABULAR, off_policy=off_policy)
    result = jt.run(world, learner, KEY, steps=300_000, bin=50_000, alpha=0.001, lam=0.5)
    # The step size alone leaves noise of about sqrt(alpha / 2) / 2 = 0.011.
    assert result.rmse[-1] < 0.02


def test_what_cannot_be_learned_is_refused():
    def run(policy, off_policy=False, option=DRIFT):
        world, question = walk(policy, option)
        jt.run(world, jt.option_td(question, off_policy=off_policy), KEY, steps=1, alpha=1)

    with pytest.raises(jt.InputError, match="never executes 'drift'"):
        run(None)
    with pytest.raises(jt.InputError, match="importance ratios for 'drift'"):
        run({"L": 1}, off_policy=True)
    with pytest.raises(jt.InputError, match="option_td"):
        jt.td(walk(None)[1])
    with pytest.raises(jt.InputError, match="never ends"):
        jt.Option("forever", "L")
    stuck = jt.with_options(jt.compass(), [jt.Option("go", "F", until=["green"])], {"go": 1})
    with pytest.raises(jt.InputError, match="from some state its option never ends"):
        jt.true_values(
            stuck, jt.linear_question(stuck.space, [jt.Node("n", {"red": 1}, option="go")])
        )
    with pytest.raises(jt.InputError, match="depends on more than the state"):
        jt.true_values(world := jt.compass(), jt.chain(world.space, 1))
