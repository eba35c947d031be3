import os
import subprocess
import sys

import jax
import numpy as np
import pytest
from helpers import assert_trees_close

import jtdnet as jt
from jtdnet.running import forms

WORLD = jt.random_walk()
LEARNER = jt.td_lambda(jt.tree(WORLD.space, 2))
KEYS = jax.random.split(jax.random.key(0), 9)


def cell(result, index):
    return jax.tree.map(lambda leaf: np.asarray(leaf)[index], result)


def test_each_cell_is_its_single_run(float64, monkeypatch):
    monkeypatch.setattr(forms, "CHUNK", 34)  # chunks that split bins
    lams, alphas, settings = [0.9, 0], np.array([0.1, 1]), {"steps": 70, "bin": 20, "record": True}
    many = jt.run_many(WORLD, LEARNER, KEYS, **settings, lam=lams, alpha=alphas, workers=2)
    assert many.rmse.shape == (9, 2, 2, 4) and many.rmse.dtype == np.float64
    for k, i, j in np.ndindex(9, 2, 2):
        single = jt.run(WORLD, LEARNER, KEYS[k], **settings, lam=lams[i], alpha=alphas[j])
        assert_trees_close(cell(many, (k, i, j)), single, 1e-12)


@pytest.mark.dear
def test_going_on_and_under_jit():
    def many(start, steps):
        return jt.run_many(WORLD, LEARNER, start, steps=steps, bin=20, alpha=[0.1, 0.5], lam=1)

    head = many(KEYS[:1], 20)
    tail, whole = many(head.state, 20), jax.jit(lambda keys: many(keys, 40))(KEYS[:1])
    assert_trees_close((tail.rmse, tail.state), (whole.rmse[..., 1:], whole.state), 1e-6)


@pytest.mark.parametrize(
    ("keys", "numbers", "message"),
    [
        (KEYS[0], {}, "1-D array of keys"),
        (np.arange(3), {}, "1-D array of keys"),
        (KEYS, {"alpha": np.ones((2, 2))}, "alpha must be a number or a 1-D array"),
        (KEYS, {"alpha": []}, "alpha must be a number or a 1-D array"),
        (KEYS, {"alpha": [0.1, -1]}, "0 or more"),
        (KEYS, {"alhpa": [0.1]}, "did you mean 'alpha'"),
        (KEYS, {"workers": 0}, "workers must be between"),
    ],
)
def test_mistakes_are_named(keys, numbers, message):
    with pytest.raises(jt.InputError, match=message):
        jt.run_many(WORLD, LEARNER, keys, steps=5, **{"alpha": 1, "lam": 1} | numbers)


SHARDED = """
import jax, numpy as np, jtdnet as jt
from jax.sharding import AxisType, NamedSharding, PartitionSpec as P

world = jt.random_walk()
learner, keys = jt.td(jt.tree(world.space, 1)), jax.random.split(jax.random.key(0), 12)
runs = jax.vmap(lambda key: jt.run(world, learner, key, steps=40, bin=20, alpha=0.5).rmse)
expected = jt.run_many(world, learner, keys, steps=40, bin=20, alpha=0.5).rmse

auto, explicit = (jax.make_mesh((2,), ("runs",), (t,)) for t in (AxisType.Auto, AxisType.Explicit))
sharded = jax.jit(runs)(jax.device_put(keys, NamedSharding(auto, P("runs"))))
assert len(sharded.devices()) == 2
mapped = jax.jit(jax.shard_map(runs, mesh=auto, in_specs=P("runs"), out_specs=P("runs")))(keys)
with jax.set_mesh(explicit):
    typed = jax.jit(runs)(jax.device_put(keys, P("runs")))
for found in sharded, mapped, typed:
    np.testing.assert_allclose(found, expected, atol=1e-6)
"""


@pytest.mark.dear
def test_keys_sharded_over_two_devices():
    environment = os.environ | {"JAX_NUM_CPU_DEVICES": "2"}
    subprocess.run([sys.executable, "-c", SHARDED], env=environment, check=True)
