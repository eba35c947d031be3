import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import ROOT, call, rows
from waiting import stopped_after_a_chunk

import jtdnet as jt
from jtdnet.agents import backups
from jtdnet.agents.backups import Dynamics, backed_up
from jtdnet.experiments.control_baselines import LastSteps, informed
from jtdnet.running import forms
from jtdnet.spec.sections import build_method

TIGER = """
discount: 0.95
values: {values}
states: left right
actions: listen open-left open-right
observations: hear-left hear-right
T: * uniform
T: listen identity
O: * uniform
O: listen
0.85 0.15
0.15 0.85
R: * : * : * : * 10
R: listen : * : * : * -1
R: open-left : left : * : * -100
R: open-right : right : * : * -100
"""
KEY = jax.random.key(0)


def saved(folder, text=TIGER, values="reward"):
    (path := folder / f"{values}.pomdp").write_text(text.format(values=values))
    return path


@pytest.fixture(scope="module")
def path(tmp_path_factory):
    return saved(tmp_path_factory.mktemp("worlds"))


@pytest.fixture(scope="module")
def tiger(path):
    return jt.pomdp_world(path, reward=True)


def small_agent(world, explore_steps=10_000):
    learner = jt.belief_td(jt.tree(world.space, 1), jt.belief_answer((2, 4)), long_memory=True)
    return jt.planning_agent(world.space, learner, explore_steps=explore_steps)


def test_a_reward_belongs_to_the_state_that_was_left(path, tiger, tmp_path):
    _, (actions, seen, states, *_) = jt.sample(jt.pomdp_world(path, show_state=True), KEY, 500)
    paid = np.array([[-1, -1], [-100, 10], [10, -100]])[actions[1:], states[:-1]]
    shown = jt.sample(tiger, KEY, 500)[1].observation
    assert tiger.space.observations[-1] == "reward" and tiger.space.rewards == (-100, -1, 10)
    np.testing.assert_array_equal(shown[1:], np.c_[seen[1:], paid])
    costs = jt.pomdp_world(saved(tmp_path, values="cost"), reward=True)
    np.testing.assert_array_equal(jt.sample(costs, KEY, 500)[1].observation[1:, -1], -paid)


def test_a_reward_of_few_values_is_a_category_to_features(tiger):
    seen = np.c_[np.eye(2).repeat(3, 0), [-100, -1, 10] * 2]
    assert tiger.space.pair_count("history") == 18
    assert tiger.space.pair_index(jnp.full(6, 2), jnp.array(seen.T)).tolist() == [*range(12, 18)]


def test_action_values_under_td_are_q_learning(float64):
    rng = np.random.default_rng(0)
    space = jt.Space(["a", "b"], ["x", "y", "z", "reward"], [["x", "y", "z"]], ["reward"])
    actions, states, rewards = rng.integers(2, size=300), rng.integers(3, size=300), rng.random(300)
    ends = rng.random(300) < 0.1
    q = np.zeros((2, 3))
    for t in np.flatnonzero(~ends[:-1]) + 1:
        target = rewards[t] + 0.9 * q[:, states[t]].max() * ~ends[t]
        q[actions[t], states[t - 1]] += 0.3 * (target - q[actions[t], states[t - 1]])
    answer = jt.linear_answer([lambda a, o, y: o[:3]], output="identity")
    experience = jt.Experience(actions, np.c_[np.eye(3)[states], rewards], terminal=ends)
    result = jt.replay(jt.td(jt.action_values(space, 0.9), answer), experience, alpha=0.3)
    np.testing.assert_allclose(result.state.weights, q, atol=1e-12)


def test_backups_give_the_published_value_of_tiger(monkeypatch):
    monkeypatch.setattr(backups, "HORIZONS", 15)  # so that it converges
    moves, shown = np.zeros((2, 3, 3, 2)), np.full((3, 3, 2, 2), 0.5)
    moves[:, 0, 1], shown[0] = np.eye(2), [[0.85, 0.15], [0.15, 0.85]]
    moves[[0, 1, 0, 1], [1, 1, 2, 2], [0, 2, 2, 0]] = 0.5
    left = 1 / (1 + (0.15 / 0.85) ** np.arange(-3, 4))
    dynamics, beliefs = Dynamics(moves, shown, np.array([-100.0, -1, 10])), np.c_[left, 1 - left]
    vectors, actions = backed_up(*jax.tree.map(jnp.asarray, (dynamics, beliefs, 0.95)))
    assert actions.tolist() == [1, 1, 0, 0, 0, 2, 2]
    assert vectors[3].mean() == pytest.approx(19.37, abs=0.005)


@pytest.mark.slow
def test_the_agent_learns_to_listen_and_then_open(tiger):
    """Listening for ever pays -1 a step, and the best policy 1.08."""
    agent = small_agent(tiger)
    result = jt.run(tiger, agent, KEY, steps=30_000, bin=2000)
    assert result.reward[0] == pytest.approx(-91 / 3, abs=3) and result.reward[5:].mean() > 0.7
    first = jt.run(tiger, agent, KEY, steps=6000, bin=2000)
    later = jt.run(tiger, agent, first.state, steps=24_000, bin=2000)
    np.testing.assert_allclose(later.reward, result.reward[3:], atol=1e-4)

    by_hand, done = jt.Online(agent, result.state.learner, alpha=0), []
    by_hand.step("open-left", [1, 0, 10])
    for _ in range(5):
        done.append(by_hand.act())
        by_hand.step("listen", [1, 0, -1])
    assert done[:2] == [0, 0] and done[-1] == 2


@pytest.mark.slow
def test_both_paths_and_vmap_act_alike(tiger):
    agent, keys = small_agent(tiger, 2000), jax.random.split(KEY, 2)

    def rewards(key, tuned=True):
        return jt.run(tiger, agent, key, steps=2500, bin=500, tuned=tuned).reward

    expected = np.stack([rewards(key, tuned=False) for key in keys])
    np.testing.assert_allclose(jax.jit(jax.vmap(rewards))(keys), expected, atol=1e-3)
    many = jt.run_many(tiger, agent, keys, steps=2500, bin=500)
    np.testing.assert_allclose(many.reward, expected, atol=1e-3)


def test_a_greedy_agent_plans_again_early_only_if_it_is_let_down(tiger):
    agent = informed(tiger)
    state, example = agent.init(KEY), jt.Experience(0, jnp.zeros(3))
    state = state._replace(steps=jnp.int32(100_001))
    plan_if_due = jax.jit(lambda state: agent.plan_if_due(state, example, {"alpha": 0.1}))
    for errors, plans in ([1000, -19, 100], False), ([1000, -21, 100], True), ([1e4, 5, 1], True):
        plan = state.plan._replace(wait=jnp.int32(0), errors=jnp.array(errors, float))
        after = plan_if_due(state._replace(plan=plan)).plan
        assert after.vectors.any() == plans and after.wait == 1000
    heard = agent.followed(state, jt.Experience(jnp.int32(0), jnp.array([1.0, 0, -1])))
    assert heard.plan.errors.tolist() == [1, -1, 1]  # it expected nothing, and paid 1


def guessing_game():
    """An episode shows a side, then nothing, and then pays for naming the side."""

    def reset(key):
        return jax.random.bernoulli(key).astype(int), 0

    def step(key, state, action):
        side, time = state
        ends = time == 1
        after = jax.tree.map(lambda a, b: jnp.where(ends, a, b), reset(key), (side, 1))
        return after, jnp.array([0.0, ends * (action == side)]), ends, False

    space = jt.Space(["left", "right"], ["side", "reward"], real=["reward"], rewards=[0, 1])
    return jt.custom_world(space, reset, step, first_observation=lambda s: jnp.array([s[0], 0.0]))


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["planning", "gru"])
def test_agents_remember_what_a_reset_showed(kind):
    """Guessing gets 0.25 a step, and remembering 0.5."""
    spec = {"world": guessing_game(), "agent": {"explore_steps": 10_000}, "seeds": 1}
    spec |= {"answer": {"units": [4, 8]} if kind == "planning" else {"kind": "gru", "units": 8}}
    last = jt.sweep(spec | {"steps": 12_000}).squeeze().isel(step=-1)
    assert last.reward > 0.48 and last.episode_return == pytest.approx(2 * last.reward.item())


def test_a_sweep_of_agents_resumes_and_reports_reward(path, tmp_path, monkeypatch, capsys):
    (spec := tmp_path / "spec.toml").write_text(
        f'steps = {forms.CHUNK + 100}\nseeds = 2\nanswer.kind = "linear"\nlearner.alpha = 0.01\n'
        f'agent.explore_steps = 2000\nworld = {{ kind = "pomdp", path = "{path}", reward = true }}'
    )
    unbroken = jt.sweep(spec)
    with stopped_after_a_chunk(monkeypatch):
        jt.sweep(spec, tmp_path / "out", workers=1)
    assert call(capsys, "sweep", spec, "--out", tmp_path / "out")[0] == 0
    found = [float(row["reward"]) for row in rows(tmp_path / "out" / "summary.csv")]
    np.testing.assert_allclose(found, unbroken.reward.mean("seed").squeeze(), rtol=1e-5)
    assert found[-2] == pytest.approx(-1)  # without memory, the best is to listen for ever


@pytest.mark.slow
def test_the_baselines(tiger):
    table = jt.q_agent(LastSteps(jt.action_values(tiger.space)), explore_steps=50_000)
    short, long = jt.run_many(
        tiger, table, KEY[None], steps=75_000, bin=25_000, k=[1, 3], alpha=0.02
    ).reward[0, :, -1]
    assert short == pytest.approx(-1) and long > 0.7
    best = jt.run(tiger, informed(tiger), KEY, steps=200_000, bin=100_000).reward[-1]
    assert best == pytest.approx(1.083, abs=0.1)


def test_what_an_agent_cannot_do_is_refused(path, tiger):
    many = jt.Space(["a"], ["bit", "reward"], real=["reward"])
    mistakes = {
        "reward = true": lambda: jt.planning_agent(jt.pomdp_world(path).space),
        "named 'reward'": lambda: jt.sweep({"world": "ring", "agent": {}}),
        "values or fewer.*q_agent": lambda: jt.planning_agent(many),
        "discount below 1": lambda: jt.planning_agent(tiger.space, discount=1),
        "identity": lambda: jt.q_agent(jt.td(jt.action_values(many), jt.linear_answer(["bias"]))),
        "policy would be ignored": lambda: jt.run(
            jt.pomdp_world(path, reward=True, policy=[1, 0, 0]), small_agent(tiger), KEY, steps=9
        ),
        "only an agent": jt.Online(jt.td(jt.tree(jt.ring().space, 1)), alpha=0.1).act,
    }
    for cause, mistake in mistakes.items():
        with pytest.raises(jt.InputError, match=cause):
            mistake()


def test_tiles_share_in_proportion_to_nearness():
    lit = jt.Tiles({"x": 1.0}).of(jt.Space(["a"], ["x"], real=["x"]))
    here, *others = (lit(0, jnp.array([x]), None) for x in (-3.49, -3.49, -3.24, -2.99, -2.49))
    np.testing.assert_allclose([here @ other for other in others], [1, 0.75, 0.5, 0], atol=1e-6)


@pytest.mark.optimised
def test_q_learning_on_tiles_balances_gymnaxs_pole(tmp_path, capsys):
    """Every step pays 1, so an episode's return is its length: about 22 steps at random."""
    pytest.importorskip("gymnax")
    (spec := tmp_path / "pole.toml").write_text(
        "steps = 60_000\nbin = 10_000\nseeds = 2\n"
        "agent = { discount = 0.99, explore_steps = 50_000 }\n"
        'world = { kind = "gymnax", name = "CartPole-v1", reward = true }'
    )
    assert "final episode_return" in call(capsys, "sweep", spec, "--out", tmp_path / "out")[1]
    first, *_, last = (float(r["episode_return"]) for r in rows(tmp_path / "out" / "summary.csv"))
    at_random = 1 / float(jt.sample(jt.gymnax_world("CartPole-v1"), KEY, 20_000)[1].terminal.mean())
    assert first == pytest.approx(at_random, rel=0.1) and last > 4 * at_random


def test_long_memory_gets_members_that_double_unless_units_are_given(tiger):
    question, doubling = jt.tree(tiger.space, 1), (8, 16, 32, 64)
    assert jt.belief_td(question, long_memory=True).answer.units == doubling
    assert jt.belief_td(question).answer.units == (8, 16, 48)
    long = {"learner": {"kind": "belief", "long_memory": True}}
    for tables, units in ({}, doubling), (long, doubling), (long | {"answer": {"units": 4}}, (4,)):
        assert build_method(tables, tiger.space).learner.answer.units == units


@pytest.fixture
def maze_file():
    if not (file := ROOT.parent / "shared" / "worlds" / "tmaze-noisy.pomdp").exists():
        pytest.skip("the T-maze is not beside the repository")
    return file


@pytest.mark.slow
def test_long_memory_halves_the_error_of_forgetting_the_cue(maze_file):
    paid = jt.pomdp_world(maze_file, reward=True)
    names = {"actions": paid.space.actions, "symbols": list("abcdefgh")[: paid.emission.shape[-1]]}
    world = jt.finite_world(paid.transition, paid.emission, start=paid.start, **names)
    learner = jt.belief_td(jt.tree(world.space, 1), long_memory=True)
    found = jt.run_many(world, learner, jax.random.split(KEY, 8), steps=200_000, bin=10_000)
    assert (found.rmse[:, -1] < 0.027 / 2).all()


@pytest.mark.slow
def test_the_agent_carries_the_cue(maze_file):
    world = {"kind": "pomdp", "path": str(maze_file), "reward": True}
    found = jt.sweep({"world": world, "agent": {}, "steps": 120_000, "bin": 20_000, "seeds": 2})
    assert (found.reward.squeeze()[:, -1] > 0.9 * 0.3682).all()
