"""Experience split at any step gives the unbroken result, whatever its episodes and gaps."""

import itertools

import jax
import numpy as np
import optax
import pytest
from helpers import assert_trees_close, slow_except

import jtdnet as jt

pytestmark = pytest.mark.usefixtures("float64")
FIELDS, STEPS = ("first", "start", "terminal", "missing"), 12
MIXES = [mix for count in range(5) for mix in itertools.combinations(FIELDS, count)]
SPACE = jt.Space(["L", "R"], ["p", "q"], options=[jt.Option("on", "R", until=["q"], stop=0.2)])
CHAIN, LOOP = jt.chain(SPACE, 2), jt.discounted(SPACE, 0.8)
OPTIONS = jt.linear_question(SPACE, [jt.Node("end", {"p": 1}, option="on")])
SMALL = jt.linear_answer(["bias", "observation", "predictions"])
PRODUCT = jt.function_question(SPACE, ["n"], lambda o, y: o[:1] * o[1:] + y / 2)
LEARNERS = {
    "td": jt.td(CHAIN, SMALL),
    "td, functions and momentum": jt.td(PRODUCT, SMALL, optimizer=optax.sgd(1.0, momentum=0.5)),
    "window traces": jt.td_lambda(CHAIN, SMALL),
    "pair traces": jt.td_lambda(LOOP, SMALL),
    "monte carlo": jt.monte_carlo(CHAIN, SMALL),
    "options": jt.option_td(OPTIONS, SMALL, off_policy=True),
    "bptt": jt.bptt(LOOP, SMALL, truncation=2),
    "gru": jt.bptt(CHAIN, jt.gru_answer(2), truncation=3, interval=2, optimizer=optax.adam(0.1)),
    "tdc": jt.tdc(LOOP, SMALL),
    "belief": jt.belief_td(LOOP, jt.belief_answer(2), memory=128),
    "least squares": jt.least_squares_td(LOOP, jt.filter_answer(8, None)),
}
every_learner = pytest.mark.parametrize("learner", LEARNERS.values(), ids=LEARNERS)


def experience_with(mix, fields):
    """It has the `fields`, but only those in the `mix` ever mark a step."""
    rng = np.random.default_rng(MIXES.index(mix))

    def sometimes(name, *shape):
        return (rng.random((STEPS, *shape)) < 0.25) & (name in mix)

    bits = rng.integers(2, size=(2, STEPS, 2)).astype(float)
    marks = {name: sometimes(name) for name in ("first", "terminal")}
    marks |= {"start": np.where(sometimes("start", 1), bits[1], np.nan)}
    marks |= {"missing": sometimes("missing", 2)}
    given = {name: marks[name] for name in fields}
    actions, chances = rng.integers(2, size=STEPS), np.full(STEPS, 0.5)
    return jt.Experience(actions, bits[0], probability=chances, **given)


def rows(experience, *span):
    return jax.tree.map(lambda field: field[slice(*span)], experience)


def assert_any_split_is_unbroken(learner, experience, tuned):
    settings = dict.fromkeys(learner.hyperparameters, 0.5) | {"record": True, "tuned": tuned}
    whole = jt.replay(learner, experience, bin=1, **settings)
    for step in range(1, STEPS):
        head = jt.replay(learner, rows(experience, step), bin=1, **settings)
        tail = jt.replay(learner, rows(experience, step, None), head.state, bin=1, **settings)
        for name in "predictions", "empirical_rmse":
            joined = np.concatenate([getattr(head, name), getattr(tail, name)])
            np.testing.assert_allclose(joined, getattr(whole, name), atol=1e-9)
        assert_trees_close(tail.state.weights, whole.state.weights, 1e-9)
    return whole


@pytest.mark.parametrize(
    "name", slow_except(LEARNERS, "window traces", "monte carlo", "options", "bptt")
)
def test_every_mix_of_marks(name):
    for mix in MIXES:
        assert_any_split_is_unbroken(LEARNERS[name], experience_with(mix, FIELDS), tuned=True)


@pytest.mark.parametrize("name", slow_except(["window traces", "gru"], "window traces"))
def test_true_ends_alone_through_the_kernels_and_by_hand(name):
    learner, experience = LEARNERS[name], experience_with(("terminal",), ["terminal"])
    whole = assert_any_split_is_unbroken(learner, experience, tuned=True)
    numbers = dict.fromkeys(learner.hyperparameters, 0.5)
    start = learner.init(jax.random.key(0))
    state, info = jax.lax.scan(lambda s, step: learner.step(s, step, numbers), start, experience)
    np.testing.assert_allclose(info.prediction, whole.predictions, atol=1e-9)
    assert_trees_close(state.weights, whole.state.weights, 1e-9)


@pytest.mark.slow
@every_learner
@pytest.mark.parametrize("mix", MIXES, ids="+".join)
def test_every_mix_of_fields_on_both_paths(learner, mix):
    experience = experience_with(mix, mix)
    plain, tuned = (assert_any_split_is_unbroken(learner, experience, t) for t in (False, True))
    np.testing.assert_allclose(tuned.predictions, plain.predictions, atol=1e-9)
    jax.clear_caches()


@pytest.mark.parametrize("marked", [True, False])
def test_no_target_crosses_a_true_end_between_two_calls(marked):
    space = jt.Space(["go"], ["r"], real=["r"])
    learner = jt.td(jt.discounted(space, 0.5), jt.linear_answer(["bias"], output="identity"))
    head = jt.Experience(np.zeros(2, int), np.full((2, 1), 4.0), terminal=np.array([False, True]))
    tail = jt.Experience(np.zeros(1, int), np.full((1, 1), 500.0))
    tail = tail._replace(terminal=np.array([False])) if marked else tail
    state = jt.replay(learner, head, alpha=0.5).state
    assert jt.replay(learner, tail, state, alpha=0.5).state.weights.item() == 1
    assert (
        learner.step(state, jax.tree.map(lambda x: x[0], tail), {"alpha": 0.5})[0].weights.item()
        == 1
    )
