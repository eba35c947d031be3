"""The tuned GRU, with its written-out backward pass, against the rule and JAX's own gradient."""

import operator

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from helpers import assert_trees_close, random_experience, slow_except

import jtdnet as jt
from jtdnet.tuned import gated, recurrent

SPACE = jt.Space(["a", "b", "c"], ["bit"])
TREE, LOOP, STEPS = jt.tree(SPACE, 2), jt.discounted(SPACE, 0.5), 23


def scaled_by_value():
    def update(gradient, state, weights, *, value):
        return jax.tree.map(lambda g: -g / (1 + value), gradient), state

    return optax.GradientTransformationExtraArgs(lambda weights: (), update)


GATED = jt.gru_answer(3, gate="action")
LEARNERS = {
    "one pass an update": jt.bptt(TREE, GATED, truncation=4, interval=4, streams=3),
    "overlapping windows": jt.bptt(
        LOOP,
        jt.gru_answer(3, ["bias", jt.History(2)], loss="squared", gate="action"),
        truncation=7,
        interval=3,
        optimizer=scaled_by_value(),
    ),
    "no gate": jt.bptt(LOOP, jt.gru_answer(3), truncation=2, streams=17),
}


def episodes(learner):
    def stream(seed):
        return random_experience(SPACE, STEPS, seed, True, resets=True)._replace(start=None)

    streams = jax.tree.map(
        lambda *leaves: np.stack(leaves, 1), *map(stream, range(learner.streams))
    )
    return streams if learner.stream_shape else stream(0)


@pytest.mark.slow
@pytest.mark.parametrize("name", slow_except(LEARNERS, "one pass an update"))
def test_it_equals_the_plain_path_from_any_place_in_an_interval(float64, monkeypatch, name):
    learner = LEARNERS[name]
    used, tuned_chunk = [], recurrent.learn_in_intervals
    monkeypatch.setattr(
        recurrent, "learn_in_intervals", lambda *a, **k: used.append(1) or tuned_chunk(*a, **k)
    )
    experience, state = episodes(learner), learner.init(jax.random.key(0))
    truth = np.random.default_rng(0).random((STEPS, *learner.stream_shape, len(learner.question)))
    settings = {"bin": 5, "record": True, "truth": truth, "alpha": 1.0, "lam": 0.7}
    for _ in range(5):
        got, expected = (
            jt.replay(learner, experience, state, tuned=tuned, **settings)
            for tuned in (True, False)
        )
        assert_trees_close(got, expected, 1e-12)
        # The stored window was computed with other weights than these, so it must be run again.
        state = got.state._replace(weights=jax.tree.map(lambda w: 0.9 * w, got.state.weights))
    assert used


def test_where_a_run_is_cut_changes_no_bit():
    learner = LEARNERS["one pass an update"]
    experience = jax.tree.map(lambda rows: rows[:21], episodes(learner))
    whole, state = jt.replay(learner, experience, alpha=1.0).state, None
    for first in range(0, 21, 3):
        part = jax.tree.map(lambda rows, first=first: rows[first : first + 3], experience)
        state = jt.replay(learner, part, state, alpha=1.0).state
    assert_trees_close(state, whole, 0)


@pytest.mark.parametrize("sets", [3, gated.MOST_SETS + 1])
def test_each_row_meets_its_own_weights(float64, sets):
    rng = np.random.default_rng(0)
    weights, rows = rng.normal(size=(sets, 4, 4)), rng.normal(size=(5, 4))
    chosen = rng.integers(sets, size=5)
    for transposed, formula in (False, "si,sij->sj"), (True, "sj,sij->si"):

        def product(weights, *args, transposed=transposed):
            return gated.loop_with(operator.call, weights, 5, *args, transposed=transposed)

        expected = np.einsum(formula, rows, weights[chosen])
        np.testing.assert_allclose(jax.jit(product)(weights, rows, chosen), expected, atol=1e-12)


def test_sorting_rows_into_tiles_keeps_each_sum(float64):
    rng = np.random.default_rng(0)
    a, b = rng.normal(size=(515, 2)), rng.normal(size=(515, 3))
    summed = jax.jit(gated.summed_outer, static_argnums=3)
    for counts in (515, 0, 0), (0, 0, 515), (65, 129, 321), (64, 128, 323):
        chosen = rng.permutation(np.repeat(np.arange(3), counts))
        expected = np.concatenate([a[chosen == k].T @ b[chosen == k] for k in range(3)])
        np.testing.assert_allclose(summed(a, b, jnp.asarray(chosen), 3), expected, atol=1e-12)
