"""What is compiled, and when; and that the cut into blocks changes no bit."""

import logging
import time

import jax
import numpy as np
import pytest
from helpers import assert_trees_close, compilations, random_experience, slow

import jtdnet as jt
from jtdnet.running import programs
from jtdnet.sweeps import executors

WORLD = jt.ring(4)
TREE = jt.tree(WORLD.space, 2)
KEYS = np.array([(0, seed) for seed in range(70)], np.uint32)
THREE = ["jit(draw_chunk)", "jit(learn)", "jit(start_runs)"]


def compiled(function, *arguments, **keywords):
    with compilations() as names:
        function(*arguments, **keywords)
    return sorted(name for name in names if name != "jit(_halvings)")  # the tuned path's check


@pytest.fixture
def nothing_compiled():
    jax.clear_caches()
    programs._ready.clear()  # or two threads would each compile what an earlier test had ready


@pytest.mark.optimised
def test_run_many_and_a_sweep_compile_three_programs_once(nothing_compiled):
    def many(seeds, steps, alpha, start=None):
        start = KEYS[:seeds] if start is None else start
        return jt.run_many(WORLD, jt.td(TREE), start, steps=steps, alpha=alpha, workers=2)

    assert compiled(many, 20, 500, [0.1, 0.5]) == THREE
    assert compiled(many, 20, 40_001, [0.1, 0.5]) == compiled(many, 70, 7, 0.3) == []
    assert compiled(many, 9, 9, [1, 2, 3], many(9, 9, [1, 2, 3]).state) == []
    for seeds, steps in (11, 300), (40, 2501):
        spec = {"steps": steps, "seeds": seeds, "world": {"kind": "ring", "states": 4}}
        spec |= {"question": {"depth": 2}, "sweep": {"learner.alpha": [0.1, steps / 1e4]}}
        assert compiled(jt.sweep, spec | {"learner": {"kind": "td"}}) == []


@pytest.mark.parametrize(
    "learner",
    [
        jt.td_lambda(TREE),
        slow(jt.tdc(TREE)),
        slow(jt.bptt(TREE, jt.gru_answer(2), truncation=2)),
        slow(jt.belief_td(TREE, jt.belief_answer(2))),
    ],
    ids=lambda learner: type(learner).__name__,
)
def test_other_steps_compile_nothing(nothing_compiled, learner):
    numbers = dict.fromkeys(learner.hyperparameters, 0.5)

    def run(start, steps):
        return jt.run(WORLD, learner, start, steps=steps, **numbers)

    assert compiled(run, KEYS[0], 5) == THREE
    assert compiled(run, KEYS[1], 20_000) == compiled(run, run(KEYS[0], 5).state, 6) == []
    assert compiled(jt.run_many, WORLD, learner, KEYS[:3], steps=9, **numbers) == []


def test_other_rows_compile_nothing(nothing_compiled, tmp_path):
    def replay(steps):
        seen = random_experience(WORLD.space, steps)._replace(terminal=np.arange(steps) == 3)
        return jt.replay(jt.td(TREE), jax.device_get(seen), alpha=steps / 1e5)

    assert compiled(replay, 5).count("jit(learn)") == 1 and compiled(replay, 20_000) == []

    def log(rows):
        return {"x": np.sin(np.arange(rows))}

    assert compiled(jt.fit, log(50), out=tmp_path / "a").count("jit(learn)") == 1
    assert compiled(jt.fit, log(61), out=tmp_path / "b", resume=tmp_path / "a") == []
    assert compiled(jt.predict, log(72), tmp_path / "b", tmp_path / "c") == []


@pytest.mark.optimised
def test_every_cut_gives_the_same_bits(monkeypatch):
    learner, numbers = jt.td_lambda(TREE), {"alpha": [0.5, 4.0], "lam": 0.9}
    found = [
        jt.run_many(WORLD, learner, KEYS[:19], steps=20_001, workers=n, **numbers) for n in (1, 7)
    ]
    assert_trees_close(*found, 0)

    spec = {
        "steps": 20_001,
        "seeds": 19,
        "world": WORLD,
        "learner": {"kind": learner, "lambda": 0.9},
    }
    spec["sweep"] = {"learner.alpha": numbers["alpha"]}
    whole = jt.sweep(spec, workers=1).rmse
    monkeypatch.setattr(executors.Local, "shares", lambda *_: 38)  # as a large cluster asks
    np.testing.assert_array_equal(jt.sweep(spec).rmse, whole)


@pytest.mark.optimised
def test_states_that_stand_apart_do_not_share_their_experience():
    def go_on(state):
        return jt.run_many(WORLD, jt.td(TREE), state, steps=50, alpha=[0.5, 0.5]).rmse

    state = jt.run_many(WORLD, jt.td(TREE), KEYS[:2], steps=5, alpha=[0.5, 0.5]).state
    crossed = jax.tree.map(lambda leaf: np.swapaxes(leaf, 0, 1), state)
    np.testing.assert_array_equal(go_on(crossed), np.swapaxes(go_on(state), 0, 1))


def test_a_long_wait_says_that_it_is_compiling(monkeypatch, caplog):
    def step(state, experience, numbers):
        time.sleep(0.3)  # while it is traced
        return state, jt.Info(*[experience.observation] * 3)

    monkeypatch.setattr(programs, "PATIENCE_SECONDS", 0.01)
    learner = jt.custom_learner(jt.chain(WORLD.space, 1), lambda key: (), step, {})
    for _ in range(2):
        jt.run_many(WORLD, learner, KEYS[:2], steps=3, workers=2)
    (said,) = caplog.records
    assert said.message.startswith("Compiling") and said.levelno == logging.WARNING
