"""A robust filter network on spoiled logs against clean ones, and a scaled one on shared series."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jtdnet as jt
from jtdnet.network.roots import roots_of
from jtdnet.spec.defaults import default_that_made
from jtdnet.spec.sections import build_method

pytestmark = pytest.mark.usefixtures("float64")
ROWS, SPACE = 400, jt.Space(["go"], ["a", "b"], real=["a", "b"])
TIME, QUESTION = np.arange(ROWS), jt.chain(SPACE, 1)
NOISE, WAVE = np.random.default_rng(0).normal(size=(4, ROWS)), np.sin(2 * np.pi * TIME / 24)
CLEAN = np.stack([20 + 3 * WAVE + 0.1 * NOISE[0], 4e4 + (1 + WAVE / 2 + NOISE[1] / 10).cumsum()], 1)
ROBUST = jt.least_squares_td(QUESTION, jt.filter_answer(32, robust=True))


def predictions(log):
    return np.array(jt.replay(ROBUST, jt.Experience(0 * TIME, log), record=True).predictions)


def rmse(log, y, rows=slice(None)):
    return np.sqrt(((log[1:] - y[:-1])[rows] ** 2).mean(0))


def test_no_reading_or_jump_does_lasting_harm():
    clean = predictions(CLEAN)
    assert (rmse(CLEAN, clean, slice(100, None)) < 0.2).all()  # persistence has 0.56 and 1.06
    for row in (0, 1, 4, 49, 200):
        at, later = TIME[:, None] - row, slice(row + 100, row + 200)
        strays = [np.where(at == 0, value, CLEAN) for value in (0, 85, -9999, 9.9e37)]
        for kind, log in enumerate([*strays, CLEAN - (at >= 0) * CLEAN[row]]):
            ratio = rmse(log, predictions(log), later) / rmse(CLEAN, clean, later)
            assert (ratio < 1.3).all(), (row, kind)


def test_what_was_never_negative_is_not_predicted_to_be():
    sizes = np.where(TIME < 200, TIME % 12 == 2, (TIME % 12 < 4) * 8.0 ** (TIME % 4))
    log = np.stack([sizes * np.exp(NOISE[0]), np.maximum(WAVE, 0) * (3 + NOISE[1, TIME // 24])], 1)
    y = predictions(log)
    assert y.min() == 0 and (rmse(log, y) <= rmse(log, log)).all()
    assert (predictions(CLEAN - 20)[:, 0] < -2).any()


def test_a_difference_may_be_negative():
    nodes = [jt.Node("gap", {"a": 1, "b": -1}), jt.Node("later", {"gap": 1})]
    nodes += [jt.Node("sum", {"a": 1, "b": 1}), jt.Node("one", {"a": 1})]
    roots = roots_of(jt.linear_question(SPACE, nodes), "")
    assert roots.floored(-np.ones(4), np.array([False, False])).tolist() == [-1, -1, 0, 0]
    assert roots.floored(-np.ones(4), np.array([False, True])).tolist() == [-1, -1, -1, 0]


def test_scaled_series_of_any_sizes_share_the_weights():
    learner = jt.least_squares_td(QUESTION, jt.filter_answer(32, robust=True, scaled=True))

    def step(states, row):
        shared, own = states
        mine = jax.tree.map(lambda x: x[row[0]], own)
        weights = shared.weights._replace(habits=mine.weights.habits)
        state = mine._replace(weights=weights, sums=shared.sums, steps=shared.steps)
        state, info = learner.step(state, jt.Experience(0, row[1]), {})
        return (state, jax.tree.map(lambda x, new: x.at[row[0]].set(new), own, state)), info

    @jax.jit
    def in_turn(series, rows):
        state = learner.init(jax.random.key(0))
        states = state, jax.tree.map(lambda x: jnp.stack([x, x]), state)
        return jax.lax.scan(step, states, (series, rows))[1].prediction

    logs, later = np.stack([CLEAN, 1000 * (CLEAN[::-1] + NOISE[2:].T / 20)]), slice(100, None)
    together = np.array(in_turn(np.tile([0, 1], ROWS), logs.swapaxes(0, 1).reshape(-1, 2)))
    for series, log in enumerate(logs):
        alone = rmse(log, predictions(log), later)
        assert (rmse(log, together[series::2], later) < 1.3 * alone).all()


def test_only_a_spec_that_names_no_method_is_robust():
    today = build_method({}, SPACE).settings
    earlier = build_method({"answer": {"kind": "filter"}}, SPACE).settings
    assert today["answer"] == earlier["answer"] | {"robust": True} != earlier["answer"]
    for stored in today, earlier:
        assert build_method({}, SPACE, default_that_made(stored)).settings == stored
