"""Objects that differ in any value have different fingerprints, and equal ones the same."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import LEFT_RIGHT

import jtdnet as jt
from jtdnet.spec.fingerprints import of_learner, of_world
from jtdnet.tuned import equivalents


def table(value):
    """Large, and alike but for one entry."""
    return np.where(np.arange(5000) == 2500, value, 0.5).astype(np.float32)


def world_of(chance):
    def step(key, state, action):
        return state, jax.random.bernoulli(key, chance(state), (1,))

    return jt.custom_world(LEFT_RIGHT, lambda key: jnp.int32(0), step)


def on_the_host(values):
    result = jax.ShapeDtypeStruct((), np.float32)
    return lambda state: jax.pure_callback(lambda i: values[i], result, state)


def drawn_from(key):
    return lambda state: jax.random.uniform(key)


def at_true_ends(value):
    def step(state, experience, numbers):
        guess = jnp.zeros(1) if experience.terminal is None else jnp.asarray(table(value))[state]
        return state, jt.Info(*[guess.reshape(1)] * 3)

    return jt.custom_learner(jt.chain(LEFT_RIGHT, 1), lambda key: jnp.int32(0), step)


ENDING = jt.custom_world(LEFT_RIGHT, lambda key: 0, lambda k, s, a: (s, a[None], a == 0, False))
PRINTS = {
    "tables": lambda v: of_world(jt.gridworld(slip=v)),
    "closure": lambda v: of_world(world_of(lambda s: jnp.asarray(table(v))[s])),
    "inner jit": lambda v: of_world(world_of(jax.jit(lambda s: jnp.asarray(table(v))[s]))),
    "branch": lambda v: of_world(
        world_of(lambda s: jax.lax.cond(s > 0, lambda: jnp.asarray(table(v))[s], lambda: 0.5))
    ),
    "number": lambda v: of_world(world_of(lambda s: 0.5 + v * 1e-6)),
    "key": lambda v: of_world(world_of(drawn_from(jax.random.key(int(10 * v))))),
    "callback": lambda v: of_world(world_of(on_the_host(table(v)))),
    "question": lambda v: of_learner(jt.td(jt.discounted(LEFT_RIGHT, v)), ENDING),
    "true ends": lambda v: of_learner(at_true_ends(v), ENDING),
}


@pytest.mark.parametrize("kind", PRINTS)
def test_every_value_counts(kind):
    assert PRINTS[kind](0.1) == PRINTS[kind](0.1) != PRINTS[kind](0.6)


def test_the_tuned_path_has_no_part_in_it(monkeypatch):
    before = PRINTS["tables"](0.1), PRINTS["question"](0.1)
    monkeypatch.setenv("JTDNET_TUNED", "0")
    equivalents.cache_clear()
    try:
        assert (PRINTS["tables"](0.1), PRINTS["question"](0.1)) == before
    finally:
        equivalents.cache_clear()
