import contextlib
import csv
import subprocess
import sys
from pathlib import Path

import jax
import numpy as np
import pytest

import jtdnet as jt
from jtdnet.cli import main

ROOT = Path(__file__).parent.parent
DATA = ROOT / "tests" / "data"
COMMAND = [sys.executable, "-m", "jtdnet"]
LEFT_RIGHT = jt.Space(["L", "R"], ["bit"])
FIGURE_1A_SPACE = jt.Space(["a", "b"], ["o1", "o2", "o3"])


def slow(*values):
    """A case of a parametrised test that only `make test-slow` runs."""
    return pytest.param(*values, marks=pytest.mark.slow)


def dear(*values):
    """A case that `make test` leaves to `make test-dear`, which CI runs."""
    return pytest.param(*values, marks=pytest.mark.dear)


def slow_except(names, *quick, others=slow):
    """A case for each name, of which `make test` runs only the `quick` ones."""
    assert set(quick) <= set(names)
    return [name if name in quick else others(name) for name in names]


def figure_1a(space=FIGURE_1A_SPACE):
    return jt.linear_question(
        space,
        [
            jt.Node("n1", {"o1": 1}),
            jt.Node("n2", {"n1": 1}),
            jt.Node("n3", {"n2": 1}),
            jt.Node("n4", {"o2": 0.1, "n4": 0.9}),
            jt.Node("n5", {"o3": 1}, "a"),
            jt.Node("n6", {"o3": 1}, "b"),
            jt.Node("n7", {"o1": 0.5, "n4": 0.5}),
            jt.Node("n8", {"n4": 0.5, "n5": 0.5}),
        ],
    )


def rows(path):
    with open(path, newline="", encoding="utf-8-sig") as file:
        return list(csv.DictReader(file))


def recorded(name, space):
    log = rows(DATA / f"{name}.csv")
    return jt.Experience(
        np.array([space.actions.index(row["action"]) for row in log]),
        np.array([[float(row[name]) for name in space.observations] for row in log]),
    )


def table(path):
    found = rows(path)
    return tuple(found[0]), np.array([[float(cell) for cell in row.values()] for row in found])


def random_experience(space, steps, seed=0, episodes=False, resets=False):
    """With `resets`, some episodes truly end, and some begin with an observation."""
    rng = np.random.default_rng(seed)
    experience = jt.Experience(
        rng.integers(len(space.actions), size=steps),
        rng.integers(2, size=(steps, len(space.observations))).astype(float),
        first=rng.random(steps) < (0.3 if resets else 0.1) if episodes else None,
    )
    if not resets:
        return experience
    seen = experience.first & (rng.random(steps) < 0.7)
    start = np.where(seen[:, None], rng.integers(2, size=experience.observation.shape), np.nan)
    terminal = np.append(experience.first[1:], False) & (rng.random(steps) < 0.6)
    return experience._replace(terminal=terminal, start=start)


def matrices(question):
    """P, Q and the table of conditions, read off the question's two functions."""
    k, n = len(question.space.observations), len(question)
    p = np.stack([question.target(o, np.zeros(n)) for o in np.eye(k)], 1)
    q = np.stack([question.target(np.zeros(k), y) for y in np.eye(n)], 1)
    actions = range(len(question.space.actions))
    return p, q, np.stack([question.condition(np.int32(a), np.zeros(n)) for a in actions])


def assert_trees_close(got, expected, tolerance):
    assert jax.tree.structure(got) == jax.tree.structure(expected)
    for a, b in zip(jax.tree.leaves(got), jax.tree.leaves(expected), strict=True):
        np.testing.assert_allclose(a, b, rtol=0, atol=tolerance)


@contextlib.contextmanager
def compilations():
    """Collects the name of each program that XLA compiles."""
    names = []

    def listen(event, duration, fun_name="", **_):
        if event == "/jax/core/compile/backend_compile_duration":
            names.append(fun_name)

    jax.monitoring.register_event_duration_secs_listener(listen)
    try:
        yield names
    finally:
        jax.monitoring.unregister_event_duration_listener(listen)


def command(*arguments, **options):
    arguments = [*COMMAND, *map(str, arguments)]
    return subprocess.run(arguments, capture_output=True, text=True, timeout=300, **options)


def call(capsys, *arguments):
    """Runs a command in this process. Returns its exit code, output and messages."""
    code = main(list(map(str, arguments)))
    return code, *capsys.readouterr()
