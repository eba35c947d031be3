"""What a sweep warns of, and what it keeps quiet about."""

import jax.numpy as jnp
import numpy as np
import pytest
from by_hand import dataset, judged
from scipy import stats

import jtdnet as jt
from jtdnet.sweeps import driver
from jtdnet.worlds.diagnosis import a_tree_tells_more, reachable_states


def guessing(question, answer):
    """Its error is `error`, plus `sometimes` where that is above 1."""

    def step(state, experience, numbers):
        error = numbers["error"] + numbers["sometimes"] * (numbers["error"] > 1)
        ones = jnp.ones(len(question))
        return state, jt.Info(-error * ones, error * ones, ones)

    return jt.custom_learner(
        question, lambda key: (), step, {"error": 1, "sometimes": 0, "idle": 0}
    )


def test_a_key_without_effect_is_named_and_a_tie_is_no_edge(caplog):
    swept = {"error": [0.5, 2], "sometimes": [1, 2], "idle": [1, 2]}
    jt.sweep(
        {"steps": 10, "seeds": 2, "world": "ring", "learner": guessing, "sweep": {"learner": swept}}
    )
    assert [said for said in caplog.messages if "learner." in said] == [
        "The best learner.error, 0.5, is at the edge of the swept range; try smaller values.",
        "Sweeping learner.idle changed nothing that was measured.",
    ]


@pytest.mark.parametrize(("measure", "sign"), [("rmse", 1), ("reward", -1)])
@pytest.mark.parametrize("lead", [0.20, 0.21])
def test_an_edge_is_advised_only_beyond_the_noise(measure, sign, lead):
    best = np.array([1.0, 2, 3, 4])
    rival = best + lead + [-0.15, -0.05, 0.05, 0.15]
    runs = dataset(sign * np.stack([rival, best])[..., None], {"a": [1, 2]}, measure=measure)
    clear = stats.ttest_rel(rival, best).pvalue < 0.05
    assert clear == (lead == 0.21)
    advice = "The best a, 2, is at the edge of the swept range; try larger values."
    assert judged(runs)[1].warnings == [advice] * int(clear)
    assert not judged(runs.isel(seed=[3]))[1].warnings


def test_each_method_has_its_own_edge_and_a_world_has_none():
    scores = np.array([[2, 1, 2], [5, 4, 3]])[..., None, None] * np.ones((2, 1))
    (said,) = judged(dataset(scores, {"learner": ["a", "b"], "alpha": [1, 2, 3]}))[1].warnings
    assert said.startswith("For b, the best alpha, 3,")
    assert not judged(dataset(scores[1], {"world.states": [1, 2, 3]}))[1].warnings


def test_depth_and_lambda_without_effect_on_gymnax(caplog):
    pytest.importorskip("gymnax")
    swept = {"learner.lambda": [0.1, 0.9], "question.depth": [1, 2]}
    world = {"kind": "gymnax", "name": "CartPole-v1"}
    jt.sweep({"steps": 1000, "seeds": 1, "world": world, "sweep": swept})
    assert caplog.text.count("changed nothing") == 2 and "edge" not in caplog.text


@pytest.mark.parametrize("most_diagnosed", [300, 0])
def test_questions_that_do_all_that_a_tree_can_get_no_warning(most_diagnosed, caplog, monkeypatch):
    monkeypatch.setattr(driver, "MOST_STATES_DIAGNOSED", most_diagnosed)
    twins = [[[0, 0.5, 0.5], [1, 0, 0], [1, 0, 0]]], [[0], [1], [1]]
    world = jt.finite_world(*twins, actions=["go"], bits=["bit"], start=0)
    jt.sweep({"steps": 10, "seeds": 1, "world": world, "answer": "linear"})
    assert not caplog.messages


@pytest.mark.parametrize("world", [jt.ring(5), jt.cycle(9), jt.gridworld("S..\n...", slip=0.1)])
def test_the_quick_test_for_large_worlds_agrees_with_the_diagnosis(world):
    for depth in 1, 2, 4:
        question = jt.tree(world.space, depth)
        values = np.asarray(jt.true_values(world, question))[reachable_states(world)]
        found = jt.diagnose(world, question)
        assert a_tree_tells_more(world, values) == (found.told_apart < found.most_told_apart)
