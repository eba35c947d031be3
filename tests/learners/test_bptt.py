import jax
import numpy as np
import optax
import pytest
from helpers import (
    DATA,
    LEFT_RIGHT,
    assert_trees_close,
    matrices,
    random_experience,
    recorded,
    table,
)

import jtdnet as jt

KEY = jax.random.key(0)
TREE = jt.tree(LEFT_RIGHT, 2)


def test_truncation_1_is_the_2004_rule(float64):
    learner = jt.bptt(jt.tree(LEFT_RIGHT, 3), truncation=1)
    got = jt.replay(learner, recorded("walk", LEFT_RIGHT), alpha=0.5, record=True).predictions
    np.testing.assert_allclose(got, table(DATA / "walk.expected.csv")[1], rtol=0, atol=1e-8)


def test_the_update_is_the_numerical_gradient_through_time(float64):
    steps, lam, (p, q, conditions) = 6, 0.6, matrices(TREE)
    experience = random_experience(LEFT_RIGHT, steps)._replace(first=np.arange(steps) == 4)
    weights = np.random.default_rng(0).normal(size=(6, 8))

    def unrolled(w):
        ys = [np.zeros(6)]
        for o, first in zip(experience.observation, experience.first, strict=True):
            ys.append(1 / (1 + np.exp(-w @ np.concatenate([[1], o, ys[-1] * (not first)]))))
        return np.array(ys[1:])

    y, errors = unrolled(weights), np.zeros((steps, 6))
    for t in reversed(range(steps - 1)):
        z = p @ experience.observation[t + 1] + q @ (y[t + 1] + lam * errors[t + 1])
        errors[t] = conditions[experience.action[t + 1]] * (z - y[t]) * ~experience.first[t + 1]
    nudges = 1e-6 * np.eye(48).reshape(48, 6, 8)
    slopes = [
        (errors * (unrolled(weights + n) - unrolled(weights - n))).sum() / 2e-6 for n in nudges
    ]

    answer = jt.linear_answer(["bias", "observation", "predictions"])
    learner = jt.bptt(TREE, answer, truncation=steps, interval=steps)
    state = learner.init(KEY)._replace(weights=weights)
    after = jt.replay(learner, experience, state, alpha=1, lam=lam).state.weights
    np.testing.assert_allclose(after - weights, np.reshape(slopes, (6, 8)) / steps, atol=1e-9)


@pytest.mark.dear
def test_streams_share_weights_by_the_mean_of_their_updates(float64):
    streams = [random_experience(LEFT_RIGHT, 8, seed) for seed in range(2)]
    settings = {"truncation": 8, "interval": 8}
    answer = jt.gru_answer(4, gate="action")
    alone = [
        jt.replay(jt.bptt(TREE, answer, **settings), s, alpha=1).state.weights for s in streams
    ]
    both = jax.tree.map(lambda *leaves: np.stack(leaves, 1), *streams)
    result = jt.replay(jt.bptt(TREE, answer, streams=2, **settings), both, alpha=1, record=True)
    assert result.predictions.shape == (8, 2, 6) and result.state.weights["output"].any()
    assert_trees_close(result.state.weights, jax.tree.map(lambda a, b: (a + b) / 2, *alone), 1e-12)


@pytest.mark.slow
def test_a_gru_learns_the_ring_and_goes_on_from_its_state():
    world = jt.ring(5)
    settings = {"truncation": 16, "interval": 16, "streams": 4, "optimizer": optax.adam(0.02)}
    learner = jt.bptt(jt.tree(world.space, 3), jt.gru_answer(16, gate="action"), **settings)
    first = jt.run(world, learner, KEY, steps=3003, lam=0.9)
    assert first.rmse[0] > 0.1
    assert jt.run(world, learner, first.state, steps=3003, lam=0.9).rmse[-2] < 0.02


def test_mistakes_are_named():
    with pytest.raises(jt.InputError, match="a recurrent one needs bptt"):
        jt.td(TREE, jt.gru_answer())
    with pytest.raises(jt.InputError, match="would skip steps"):
        jt.bptt(TREE, truncation=2, interval=3)
    with pytest.raises(jt.InputError, match=r"shape \(5, 3\)"):
        jt.replay(jt.bptt(TREE, streams=3), random_experience(LEFT_RIGHT, 5), alpha=1)
