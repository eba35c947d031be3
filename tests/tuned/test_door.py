"""The library without `tuned/`: switched off, deleted, or on a JAX that lacks what it takes."""

import ast
import json
import os
import subprocess
import sys
import warnings

import jax
import numpy as np
import pytest
from helpers import ROOT

import jtdnet as jt
from jtdnet.tuned import compiling, equivalents, probe, xla

PROGRAM = """
import json, jax, jtdnet as jt
world = jt.gridworld("S.", slip=0.1, noise=0.1)
learner, keys = jt.td_lambda(jt.tree(world.space, 2)), jax.random.split(jax.random.key(0), 6)
found = [
    jt.run_many(world, learner, keys, steps=50, bin=25, alpha=0.5, lam=0.5, workers=1).rmse,
    jt.sample(world, keys[0], 20)[1].observation,
]
found = [value for array in found for value in array.ravel().tolist()]
"""
DELETED = """
import sys, types
sys.modules["jtdnet.tuned"] = types.SimpleNamespace(equivalents=dict)
"""
TAKEN_AWAY = """
from jax.experimental import scheduling_groups, xla_metadata
for module in scheduling_groups, xla_metadata:
    vars(module).pop("xla_metadata_call", None)
"""


@pytest.fixture(scope="module")
def expected():
    exec(PROGRAM, names := {})
    assert equivalents()
    return names["found"]


@pytest.mark.parametrize(("start", "warned"), [(DELETED, 0), (TAKEN_AWAY, 1)], ids=["off", "gone"])
def test_the_results_are_the_same(expected, start, warned):
    line = [sys.executable, "-W", "always", "-c", f"{start}{PROGRAM}print(json.dumps(found))"]
    done = subprocess.run(
        line, capture_output=True, text=True, env=os.environ | {"JTDNET_TUNED": ""}
    )
    assert done.stderr.count("tuned path does not work") == warned, done.stderr
    np.testing.assert_allclose(json.loads(done.stdout), expected, atol=1e-6)


@pytest.fixture
def afresh():
    yield lambda: (equivalents.cache_clear(), jax.clear_caches())
    equivalents.cache_clear()
    jax.clear_caches()


def test_one_variable_turns_all_of_it_off(afresh, monkeypatch):
    world = jt.random_walk()
    learner = jt.td(jt.tree(world.space, 1))

    def program(key):
        return jt.sample(world, key, 5), jt.run(world, learner, key, steps=5, alpha=1)

    for setting in "0", "1":
        monkeypatch.setenv("JTDNET_TUNED", setting)
        afresh()
        assert ("inlineable" in jax.jit(program).lower(jax.random.key(0)).as_text()) == int(setting)
    monkeypatch.setenv("JTDNET_TUNED", "no")
    afresh()
    with pytest.raises(jt.InputError, match="JTDNET_TUNED must be 0 or 1"):
        program(jax.random.key(0))


CHANGES = {
    "other arguments": [(xla, "_call_with", lambda function: function)],
    "attributes ignored": [(xla, "_call_with", lambda function, **attributes: function)],
    "option removed": [(compiling, "OPTIONS", {"xla_cpu_no_such_option": 1})],
    "aborts": [(probe, "NEWEST_TESTED", (0,)), (probe, "TRIAL", "import os; os.abort()")],
}


@pytest.mark.parametrize("change", CHANGES)
def test_a_jax_that_has_changed_is_named_once(afresh, monkeypatch, tmp_path, change):
    monkeypatch.chdir(tmp_path)  # for a core dump
    monkeypatch.delenv("JTDNET_TUNED", raising=False)
    for patch in CHANGES[change]:
        monkeypatch.setattr(*patch)
    afresh()
    with warnings.catch_warnings(record=True, action="always") as caught:
        assert equivalents() == equivalents() == {}
    assert [jax.__version__ in str(warning.message) for warning in caught] == [True]


@pytest.mark.slow
def test_an_unknown_jax_that_passes_its_trial_is_used(afresh, monkeypatch):
    monkeypatch.setattr(probe, "NEWEST_TESTED", (0,))
    afresh()
    assert equivalents()


LAYERS = "common network worlds learners agents chunks tuned running discovery formats spec display"


def test_imports_point_up_and_tuned_has_one_door():
    layers, doors = [*LAYERS.split(), "sweeps", "recorded", "experiments", "cli"], []
    for path in (ROOT / "jtdnet").glob("*/**/*.py"):
        folder = path.relative_to(ROOT / "jtdnet").parts[0]
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            parts = (node.module or "").split(".") if isinstance(node, ast.ImportFrom) else []
            if parts[:1] == ["jtdnet"] and len(parts) > 1 and parts[1] in layers:
                assert layers.index(parts[1]) <= layers.index(folder), (path, node.module)
                doors += [path.name] * (parts[1] == "tuned" != folder)
    assert doors == ["faster.py"]
