"""Simple predictors against a model, in worlds whose best errors are known from their noise."""

import numpy as np
import pytest

import jtdnet as jt
from jtdnet.discovery.rivals import misses
from jtdnet.network.symbols import Steps

STEPS = 4000
TIMES = np.arange(STEPS)


def missed(action, bits, chances=0.5, first=TIMES == 0, start=None):
    """Of a model that gives these chances. NaN is a value that was not seen."""
    bits = np.reshape(bits, (STEPS, -1)).astype(float)
    count = bits.shape[1]
    space = jt.Space([f"a{i}" for i in range(action.max() + 1)], list("pqr"[:count]))

    def symbols(values):
        values = np.column_stack([values + 2 * np.arange(count)[None], np.full(STEPS, np.nan)])
        return np.nan_to_num(values, nan=2 * count + 2).astype(int)

    steps = Steps(action, first, symbols(bits), symbols(bits * np.nan if start is None else start))
    return misses(space, steps, np.broadcast_to(chances, bits.shape))


def flipped(bits, noise, rng):
    return bits ^ (rng.random(bits.shape) < noise)


@pytest.fixture
def rng():
    return np.random.default_rng(0)


@pytest.mark.parametrize(
    ("lag", "actions", "noise"), [(3, 2, 0.02), (10, 6, 0.2), (47, 2, 0.4), (100, 3, 0)]
)
def test_an_earlier_action_is_named(lag, actions, noise, rng):
    action = rng.integers(actions, size=STEPS)
    (miss,) = missed(action, flipped(np.roll(action, lag) % 2, noise, rng))
    assert miss[:3] == ("p", f"the action {lag} steps earlier", lag)
    # A cell's n-th guess keeps 2 / (n + 1) of its first error, which is about a half.
    learning = actions * ((1 / (TIMES + 2)) ** 2).sum() / (STEPS - lag)
    assert miss.rmse == pytest.approx((noise * (1 - noise) + learning) ** 0.5, abs=0.02)
    assert miss.model_rmse == 0.5


def test_an_earlier_observation_is_named_across_gaps(rng):
    bits = rng.integers(2, size=(STEPS, 3))
    bits[:, 2] = np.roll(bits[:, 0], 30)
    gaps = rng.random(bits.shape) < 0.5
    (miss,) = missed(rng.integers(2, size=STEPS), np.where(gaps, np.nan, bits))
    assert miss[:2] == ("r", "'p' 30 steps earlier") and miss.rmse < 0.05


def test_a_category_foretells_and_is_foretold(rng):
    space = jt.Space(["go"], ["red", "green", "blue"], one_hot=[["red", "green", "blue"]])
    colour = np.resize(rng.integers(3, size=101), STEPS)
    symbols = np.column_stack([colour, np.full(STEPS, 5)])
    steps = Steps(0 * TIMES, TIMES == 0, symbols, np.full_like(symbols, 5))
    found = misses(space, steps, np.full((STEPS, 3), 1 / 3))
    assert {miss.observation for miss in found} == set(space.observations)
    assert {miss.source for miss in found} == {"the category (red, green, blue) 101 steps earlier"}


def test_a_lag_stays_within_its_episode(rng):
    action = rng.integers(2, size=STEPS)
    bits = np.roll(action, 20)
    assert missed(action, bits, first=TIMES % 20 == 0) == ()
    assert [miss.lag for miss in missed(action, bits, first=TIMES % 21 == 0)] == [20]


def test_what_a_reset_showed_is_an_earlier_observation(rng):
    cue, first = rng.integers(2, size=(STEPS, 1)), TIMES % 15 == 0
    bits = np.where(TIMES % 15 == 14, np.roll(cue, 14)[:, 0], np.nan)
    (miss,) = missed(0 * TIMES, bits, first=first, start=np.where(first[:, None], cue, np.nan))
    assert miss.source == "'p' 15 steps earlier"


@pytest.mark.parametrize(
    ("lags", "source"),
    [
        ((0, 25), "the action 25 steps earlier and the latest action"),
        ((2, 6), "the latest action and the 6 actions before it"),
    ],
)
def test_actions_that_only_tell_together(lags, source, rng):
    action = rng.integers(2, size=STEPS)
    (miss,) = missed(action, np.roll(action, lags[0]) ^ np.roll(action, lags[1]))
    assert miss.source == source


def test_a_rare_bit_counts(rng):
    action = rng.integers(2, size=STEPS)
    cue = rng.random(STEPS) < 0.01
    (miss,) = missed(action, np.column_stack([cue, np.roll(cue, 40)]), 0.01)
    assert miss[:2] == ("q", "'p' 40 steps earlier")


def test_a_model_that_knows_part_is_corrected(rng):
    action, known = rng.integers(2, size=(2, STEPS))
    bits = rng.random(STEPS) < 0.7 * known + 0.3 * np.roll(action, 16)
    (miss,) = missed(action, bits, 0.7 * known[:, None] + 0.15)
    assert miss.lag == 16 and "together with the model" in miss.source


def test_a_model_that_imagines_things_loses_to_the_simplest_rival(rng):
    action, bits = rng.integers(2, size=(2, STEPS))
    (miss,) = missed(action, bits, rng.uniform(0.2, 0.8, (STEPS, 1)))
    assert miss.source == "the latest action" and miss.rmse == pytest.approx(0.5, abs=0.005)


@pytest.mark.parametrize("seed", range(6))
def test_a_model_that_is_right_is_never_beaten(seed):
    rng = np.random.default_rng(seed)
    action = rng.integers(2 + seed, size=STEPS)
    chances = np.column_stack([np.full((STEPS, 2), [0.5, 0.005]), rng.random(STEPS)])
    first = rng.random(STEPS) < 0.01 * seed
    assert missed(action, rng.random(chances.shape) < chances, chances, first) == ()
