"""General value functions, on a chain whose behaviour depends on the state."""

import jax
import numpy as np
import pandas as pd
import pytest
from helpers import assert_trees_close, table

import jtdnet as jt

KEY, NAMES = jax.random.key(1), ["s0", "s1", "s2"]
MOVES = np.array(
    [[[0.8, 0.2, 0], [0.9, 0, 0.1], [0, 1, 0]], [[0, 1, 0], [0, 0.3, 0.7], [0.5, 0, 0.5]]]
)
BEHAVIOUR = np.array([[0.7, 0.3], [0.4, 0.6], [0.5, 0.5]])
TARGET = np.array([[0.2, 0.8], [0.5, 0.5], [0.9, 0.1]])
DISCOUNT, REWARD = np.array([0.8, 0.5, 0.0]), np.array([0.0, 1.0, 2.0])
WORLD = jt.finite_world(
    MOVES, np.eye(3), actions=["L", "R"], symbols=NAMES, start=0, policy=BEHAVIOUR
)
GVFS = [
    jt.GVF("v", lambda o, y: o @ REWARD, lambda o: o @ DISCOUNT, lambda o: o @ TARGET),
    jt.GVF("half", lambda o, y: y[0] / 2, 0.3, "R"),
    jt.GVF("as is", "s2", 0.5),
]
QUESTION = jt.gvf_question(WORLD.space, GVFS)
TABULAR = jt.linear_answer(["observation"], output="identity")


def value(policy, cumulant, discount):
    moves = np.einsum("sa,ast->st", np.broadcast_to(policy, (3, 2)), MOVES)
    return np.linalg.solve(np.eye(3) - moves * discount, moves @ cumulant)


V = value(TARGET, REWARD, DISCOUNT)
EXACT = np.c_[V, value([0, 1], V / 2, 0.3), value(BEHAVIOUR, np.eye(3)[2], 0.5)]
AS_TABLES = [
    {"name": "v", "cumulant": {"s1": 1, "s2": 2}, "discount": [0.8, 0.5, 0], "policy": TARGET},
    {"name": "half", "cumulant": {"v": 0.5}, "discount": 0.3, "policy": "R"},
    {"name": "as is", "cumulant": [0, 0, 1], "discount": dict.fromkeys(NAMES, 0.5)},
]


@pytest.fixture(scope="module")
def seen():
    return jax.device_get(jt.sample(WORLD, KEY, 60_000)[1])


def head(seen, steps):
    return jax.tree.map(lambda field: field[:steps], seen)


def test_true_values_are_the_closed_form():
    tables = jt.gvf_question(WORLD.space, [jt.GVF(**gvf) for gvf in AS_TABLES])
    for question in QUESTION, tables:
        np.testing.assert_allclose(jt.true_values(WORLD, question), EXACT, atol=1e-10)


def test_a_cumulant_may_bend_its_own_value_where_the_state_is_known():
    bent = [jt.GVF("v", lambda o, y: o[0] + y[0] ** 2 / 8, 0.0)]
    world = jt.cycle(2)
    lit, dark = jt.true_values(world, jt.gvf_question(world.space, bent))[:, 0]
    np.testing.assert_allclose([lit, dark], [dark**2 / 8, 1 + lit**2 / 8], atol=1e-10)
    with pytest.raises(jt.InputError, match="not linear in predictions"):
        jt.true_values(WORLD, jt.gvf_question(WORLD.space, bent))
    with pytest.raises(jt.InputError, match="never end the sum"):
        jt.true_values(world, jt.gvf_question(world.space, [jt.GVF("v", 1.0, 1.0)]))


@pytest.mark.parametrize(
    ("rule", "numbers"),
    [
        (jt.td, {}),
        (jt.td_lambda, {"lam": 0.8}),
        (jt.gtd, {"alpha": 0.02, "beta": 0.02}),
        (jt.tdc, {"beta": 0.005}),
        (lambda *networks: jt.bptt(*networks, truncation=2, interval=2), {"lam": 0.5}),
    ],
    ids=["td", "td_lambda", "gtd", "tdc", "bptt"],
)
def test_each_rule_learns_the_target_policys_values(seen, rule, numbers):
    assert abs(value(BEHAVIOUR, REWARD, DISCOUNT) - V).max() > 0.3  # the error without ratios
    result = jt.replay(rule(QUESTION, TABULAR), seen, record=True, **{"alpha": 0.005} | numbers)
    late = np.array(result.predictions[20_000:]), seen.observation[20_000:].argmax(1)
    means = [late[0][late[1] == state].mean(0) for state in range(3)]
    np.testing.assert_allclose(means, EXACT, atol=0.05)


def test_traces_against_a_numpy_loop_across_episodes_and_a_split(float64, seen):
    rng, steps = np.random.default_rng(0), 80
    terminal, seen = rng.random(steps) < 0.15, head(seen, steps)
    resets = np.append(True, terminal[:-1])
    start = np.where(resets[:, None], np.eye(3)[rng.integers(3, size=steps)], np.nan)
    seen = seen._replace(terminal=terminal, start=start)
    w, e = np.zeros(3), np.zeros(3)
    for t, (action, x_next) in enumerate(zip(seen.action, seen.observation, strict=True)):
        x, e = (start[t], 0 * e) if resets[t] else (seen.observation[t - 1], e)
        e = (x @ TARGET)[action] / seen.probability[t] * (0.7 * (x @ DISCOUNT) * e + x)
        later = 0 if terminal[t] else (x_next @ DISCOUNT) * (w @ x_next)
        w = w + 0.1 * (x_next @ REWARD + later - w @ x) * e
    learner, state = jt.td_lambda(jt.gvf_question(WORLD.space, GVFS[:1]), TABULAR), None
    for part in slice(33), slice(33, None):
        steps = jax.tree.map(lambda field, part=part: field[part], seen)
        state = jt.replay(learner, steps, state, alpha=0.1, lam=0.7).state
    np.testing.assert_allclose(state.weights[0], w, atol=1e-6)

    online = jt.Online(learner, alpha=0.1, lam=0.7)
    for t, o in enumerate(seen.observation):
        if resets[t]:
            np.testing.assert_allclose(online.reset(start[t]), online.state.weights @ start[t])
        online.step(seen.action[t], o.argmax(), terminal[t], probability=seen.probability[t])
    assert_trees_close(online.state, state, 1e-12)


def test_a_fixed_policy_tells_its_chances_to_a_run_and_a_spec_gives_the_same():
    world = jt.with_options(WORLD, [], [0.6, 0.4])
    spec = {"steps": 30_000, "bin": 10_000, "seeds": [1], "world": world}
    spec["question"] = {"kind": "gvf", "gvfs": AS_TABLES}
    result = jt.run(world, jt.td(QUESTION), KEY, steps=30_000, bin=10_000, alpha=0.01)
    np.testing.assert_allclose(jt.sweep(spec).rmse[0], result.rmse, atol=1e-5)
    assert result.rmse[-1] < 0.1 < np.sqrt(np.mean((EXACT - EXACT.mean(0)) ** 2))


def test_returns_by_hand_and_on_average(seen):
    question = jt.gvf_question(WORLD.space, GVFS[:1])
    path = jt.Experience(
        np.array([0, 1, 0, 1]), np.eye(3)[[0, 1, 2, 0]], probability=np.full(4, 0.5)
    )
    found = jt.returns(question, path)[:, 0]
    np.testing.assert_allclose(found, [1.6 * (1 + 0.5 * 2), 2, np.nan, np.nan], rtol=1e-6)
    found, states = np.array(jt.returns(QUESTION, seen)), seen.observation.argmax(1)
    means = [np.nanmean(found[states == state], 0) for state in range(3)]
    np.testing.assert_allclose(means, EXACT, atol=0.1)


@pytest.mark.parametrize("order", ["action_first", "observation_first"])
def test_a_log_brings_its_chances(seen, tmp_path, order):
    seen, shift = head(seen, 300), -1 if order == "observation_first" else 0
    log = pd.DataFrame({"s": seen.observation.argmax(1)})
    log["a"], log["p"] = np.roll(seen.action, shift), np.roll(seen.probability, shift)
    data = {"action": "a", "observations": ["s"], "categories": ["s"], "order": order}
    gvf = {"name": "v", "cumulant": list(REWARD), "discount": list(DISCOUNT), "policy": TARGET}
    spec = {"data": data | {"probability": "p"}, "question": {"kind": "gvf", "gvfs": [gvf]}}
    spec |= {"answer": {"features": ["observation"]}, "learner": {"alpha": 0.1}}
    jt.fit(log[:111], spec, tmp_path / "head")
    report = jt.fit(log[111:], spec, tmp_path / "tail", resume=tmp_path / "head")
    learner = jt.td(jt.gvf_question(WORLD.space, GVFS[:1]), TABULAR)
    expected = jt.replay(learner, seen, alpha=0.1, record=True).predictions
    np.testing.assert_allclose(
        table(tmp_path / "tail/predictions.csv")[1], expected[111:], atol=1e-5
    )
    actual = np.array(jt.returns(learner.question, seen))[111:]
    persistence = (seen.observation @ (REWARD / (1 - DISCOUNT)))[111:, None]
    errors = [np.sqrt(np.nanmean((y - actual) ** 2)) for y in (expected[111:], persistence)]
    np.testing.assert_allclose(report.scores[0][2:4], errors, rtol=1e-4)
    with pytest.raises(jt.InputError, match=r"data\.probability"):
        jt.fit(log, spec | {"data": data}, tmp_path / "none")
    with pytest.raises(jt.InputError, match=r"row 8, column 'p'.*no probability"):
        jt.fit(log.assign(p=np.where(log.index == 7, 50, log.p)), spec, tmp_path / "wrong")


def test_chances_that_are_missing_unused_or_not_enough(seen, caplog):
    with pytest.raises(jt.InputError, match="needs the chance that each action had"):
        jt.replay(jt.td(QUESTION), head(seen, 5)._replace(probability=None), alpha=0.1)
    jax.eval_shape(lambda: jt.replay(jt.td(jt.chain(WORLD.space, 1)), head(seen, 5), alpha=1))
    assert "No node uses" in caplog.text and "gvf_question" in caplog.text
    timid = jt.with_options(WORLD, [], "L")
    jax.eval_shape(lambda: jt.run(timid, jt.td(QUESTION), KEY, steps=5, alpha=1))
    assert "'v' will be biased: its policy takes 'R' where the behaviour never does" in caplog.text


@pytest.mark.parametrize(
    ("gvf", "message"),
    [
        (("v", 1.0, 1.5), "discount of 'v' must be a number between 0 and 1"),
        (("v", 1.0, lambda o: 2 * o[1]), r"discount of 'v' at o = \[0.0, 1.0, 0.0\]"),
        (("v", lambda o: o[0], 0.5), r"cumulant of 'v' must be a JAX function f\(o, y\)"),
        (("v", lambda o, y: o, 0.5), "must be one number"),
        (("v", "s3", 0.5), "unknown observation or node 's3'"),
        (("v", 1.0, 0.5, [0.5, 0.6]), "policy of 'v' sums to 1.1"),
        (("v", 1.0, 0.5, lambda o: o[:2] - 0.5), "negative"),
        (("v", 1.0, 0.5, lambda o: o), r"must have shape \(2,\)"),
        (("v", 1.0, [0.5, 0.5]), "a row for each of the 3 symbols"),
    ],
)
def test_mistakes_are_named(gvf, message):
    with pytest.raises(jt.InputError, match=message):
        jt.gvf_question(WORLD.space, [jt.GVF(*gvf)])


def test_learners_that_cannot_serve_say_so():
    for rule in jt.belief_td, jt.least_squares_td, jt.monte_carlo:
        with pytest.raises(jt.InputError, match="GVF"):
            rule(QUESTION)
    with pytest.raises(jt.InputError, match="'v' leave the range"):
        jt.run(WORLD, jt.td(QUESTION, jt.linear_answer()), KEY, steps=5, alpha=1)


def test_the_picture_shows_links_discounts_and_policies():
    texts = {
        text.get_text() for text in jt.draw(QUESTION).findobj(lambda a: hasattr(a, "get_text"))
    }
    assert {"v", "half", "as is", "π(o)", "π: R", "0.3", "f"} <= texts
