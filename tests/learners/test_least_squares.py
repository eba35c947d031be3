import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import LEFT_RIGHT, assert_trees_close, random_experience, slow
from scipy.signal import lfilter

import jtdnet as jt
from jtdnet.learners.least_squares.regression import best_shares, ridge
from jtdnet.network import filters

pytestmark = pytest.mark.usefixtures("float64")
STEPS = 8000


def columns():
    rng, time = np.random.default_rng(5), np.arange(STEPS)

    def noise():
        return rng.normal(size=STEPS)

    return {
        "walk": noise().cumsum(),
        "momentum": lfilter([1], [1, -0.8], noise()).cumsum(),
        "oscillation": np.sin(time / 4.1) + 0.3 * noise(),
        "level": 0.02 * noise().cumsum() + noise(),
        "pulses": (time % 100 == 0) + 0.001 * noise(),
        "constant": np.full(STEPS, 7.0),
        "outliers": noise().cumsum() + 1e6 * (time == 3000) + 1e5 * (time > 5000),
    }


NAMES, SERIES = list(columns()), np.stack(list(columns().values()), 1)
SPACE = jt.Space(["go"], NAMES, real=NAMES)
LEARNER = jt.least_squares_td(jt.discounted(SPACE, [0, 0.9]))


def predictions(series, **fields):
    seen = jt.Experience(np.zeros(len(series), int), series, **fields)
    return np.array(jt.replay(LEARNER, seen, record=True).predictions)


def over_persistence(y, rows=slice(None)):
    errors = (np.sqrt(((SERIES[1:] - p[:-1, :7])[rows] ** 2).mean(0)) + 1e-9 for p in (y, SERIES))
    return dict(zip(NAMES, np.divide(*errors), strict=True))


TOLD_THE_MOMENTUM = over_persistence(SERIES + 0.8 * np.diff(SERIES, axis=0, prepend=0))["momentum"]


def test_each_series_comes_near_its_best_possible_error():
    y = predictions(SERIES)
    found = over_persistence(y)
    assert found["walk"] < 1.02 and found["constant"] < 1.02
    assert found["momentum"] < 1.03 * TOLD_THE_MOMENTUM
    assert found["pulses"] < 0.3
    assert found["level"] < 1.03 * 0.5**0.5
    assert found["oscillation"] < 1.15 * 0.3 / (2 * 0.3**2 + 0.5 / 4.1**2) ** 0.5
    assert over_persistence(y, slice(3100, 4900))["outliers"] < 1.02
    assert over_persistence(y, slice(5100, None))["outliers"] < 1.02


def test_a_long_cycle_is_found():
    shape = np.random.default_rng(0).normal(size=(96, 7))
    series = shape[np.arange(STEPS) % 96] + 0.1 * np.random.default_rng(1).normal(size=(STEPS, 7))
    assert (
        (series[1:] - predictions(series)[:-1, :7])[2000:].std() < 0.2 < np.diff(shape.T).std() / 5
    )


@pytest.mark.dear
def test_scale_and_offset_change_nothing():
    scale, offset = np.array([1e-4, 1, 1e5, 1, 3, 1, 1]), np.array([0, 4e6, 0, -50, 9, 1e3, 0])
    moved = predictions(SERIES * scale + offset)
    back = (moved - np.tile(offset, 2)) / np.tile(scale, 2)
    np.testing.assert_allclose(back, predictions(SERIES), atol=1e-3)


def test_the_sums_are_those_of_regressing_on_actual_returns():
    space, series = jt.Space(["go"], ["x"], real=["x"]), np.sin(np.arange(31.0))[:, None]
    learner = jt.least_squares_td(jt.discounted(space, 0.8), memory=2**31 - 1)

    def step(state, observation):
        state, _ = learner.step(state, jt.Experience(0, observation), {})
        return state, filters.own_features(state.filters)[0]

    state, x = jax.lax.scan(step, learner.init(jax.random.key(0)), series)
    worth = [state.y[0]]
    for value in series[:0:-1, 0]:
        worth.insert(0, 0.2 * value + 0.8 * worth[0])
    corrections = np.array(worth) - series[:, 0]
    np.testing.assert_allclose(state.sums.products.own[:, 0], corrections[:-1] @ x[:-1], atol=1e-6)
    np.testing.assert_allclose(state.sums.grams.own[0, 0], x[:-1].T @ x[:-1], atol=1e-6)


def test_the_two_fits():
    x, target = np.random.default_rng(0).normal(size=(50, 3)), np.arange(50.0)
    x[:, 2] = 1
    penalty = np.diag(5 * (x**2).mean(0))
    found = ridge(x.T @ x, x.T @ target[:, None], np.full(3, 5.0))[:, 0]
    np.testing.assert_allclose(found, np.linalg.solve(x.T @ x + penalty, x.T @ target))
    gram, start = jnp.eye(3)[..., None], np.array([[0.0], [0], [1]])
    products, allowed = jnp.array([[0.9], [0.5], [-1]]), jnp.ones((3, 1), bool)
    shares = jax.lax.fori_loop(0, 9, lambda _, s: best_shares(gram, products, s, allowed), start)
    np.testing.assert_allclose(shares[:, 0], [0.7, 0.3, 0])


@pytest.mark.dear
def test_what_stands_in_a_gap_is_never_learned():
    missing = np.random.default_rng(0).random(SERIES.shape) < [0.2, 0, 0, 0.2, 0, 0, 0]
    missing[:50, 0] = True
    y = predictions(np.where(missing, np.nan, SERIES), missing=missing)
    np.testing.assert_array_equal(y, predictions(np.where(missing, -200, SERIES), missing=missing))
    assert over_persistence(y)["momentum"] < 1.03 * TOLD_THE_MOMENTUM


@pytest.mark.parametrize("rule", [jt.td, slow(jt.td_lambda), slow(jt.monte_carlo), slow(jt.bptt)])
def test_no_rule_learns_from_a_gap(rule):
    space = jt.Space(LEFT_RIGHT.actions, ["a", "b"])
    learner = rule(jt.tree(space, 1), jt.linear_answer(["bias"], output="identity"))
    seen, numbers = random_experience(space, 30), dict.fromkeys(learner.hyperparameters, 0.5)
    whole = jt.replay(learner, seen, **numbers).state.weights
    gaps = jt.replay(learner, seen._replace(missing=np.tile([True, False], (30, 1))), **numbers)
    np.testing.assert_allclose(gaps.state.weights, whole * np.array([[0], [0], [1], [1]]))
    assert whole.all()


@pytest.mark.dear
def test_actions_resets_and_true_ends():
    """An episode is one step, whose reward is the reset's level, doubled after the action 1."""
    rng, space = np.random.default_rng(0), jt.Space(["0", "1"], ["x", "r"], real=["x", "r"])
    action, level = rng.integers(2, size=3000), rng.normal(size=3000)
    start, ends = np.stack([level, 0 * level], 1), np.ones(3000, bool)
    after = np.stack([level, level * (1 + action)], 1)
    seen = jt.Experience(action, after, first=ends, terminal=ends, start=start)
    nodes = [jt.Node(f"q{a}", {"r": 1, f"q{a}": 0.9}, a) for a in "01"]
    result = jt.replay(jt.least_squares_td(jt.linear_question(space, nodes)), seen)
    assert result.empirical_rmse[-1] < 0.05  # the mean would give 1.58


@pytest.mark.dear
def test_chances_beside_a_real_column_are_chances_and_a_cut_run_goes_on():
    rng, names = np.random.default_rng(0), ["x", "n", "e", "s"]
    space = jt.Space(["go"], names, one_hot=[names[1:]], real=["x"])
    wind = (rng.random(1200) < 0.2).cumsum() % 3
    series = np.column_stack([1000 + rng.normal(size=1200).cumsum(), np.eye(3)[wind]])
    learner = jt.least_squares_td(jt.chain(space, 2), jt.filter_answer(units=4))
    halves = [jt.Experience(np.zeros(600, int), half) for half in np.split(series, 2)]
    head = jt.replay(learner, halves[0], record=True)
    tail = jt.replay(learner, halves[1], head.state, record=True)
    whole = jt.replay(learner, jt.Experience(np.zeros(1200, int), series), record=True)
    y = np.array(whole.predictions)
    np.testing.assert_allclose(tail.predictions, y[600:], atol=1e-9)
    assert_trees_close(tail.state.weights, whole.state.weights, 1e-8)
    chances = y[:, [1, 2, 3, 5, 6, 7]]
    assert chances.min() >= 0 and chances.max() <= 1
    np.testing.assert_allclose(y[:, 1:4].sum(1), 1)
    best = 0.8 * np.eye(3)[wind] + 0.2 * np.eye(3)[(wind + 1) % 3]
    assert np.sqrt(((y[:, 1:4] - best)[600:] ** 2).mean()) < 0.05
