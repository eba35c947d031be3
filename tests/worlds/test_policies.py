"""Policies that look at the observation or the predictions, against loops and closed forms."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import LEFT_RIGHT, assert_trees_close

import jtdnet as jt
from jtdnet.learners.parts.episodes import predictions_from_reset

KEY = jax.random.key(0)
RING = jt.ring(3).space
NEXT = jt.linear_question(RING, [jt.Node("next", {"bit": 1}), jt.Node("left", {"bit": 1}, "L")])
TABLE = np.array([[0.2, 0.8], [0.9, 0.1]])


def by_bit(o, y):
    return jnp.asarray(TABLE)[o[0].astype(int)]


def by_predictions(o, y):
    left = 0.1 + 0.4 * y[1] + 0.4 * o[0]
    return jnp.stack([left, 1 - left])


def recorder(nodes):
    """A learner that predicts the action, its chance and the observation of each step."""

    def step(state, seen, numbers):
        shown = jnp.stack([seen.action, seen.probability, *seen.observation])[:nodes]
        return state, jt.Info(shown, shown, shown)

    return jt.custom_learner(jt.chain(LEFT_RIGHT, nodes), lambda key: (), step, {})


@pytest.mark.parametrize("policy", [by_bit, TABLE, {"0": TABLE[0], "1": {"L": 0.9, "R": 0.1}}])
def test_actions_follow_the_last_observation(policy):
    seen = jt.sample(jt.ring(3, policy=policy), KEY, 8000)[1]
    last, action = np.append(0, seen.observation[:-1, 0]).astype(int), np.array(seen.action)
    np.testing.assert_allclose(seen.probability, TABLE[last, action], rtol=1e-6)
    for bit in 0, 1:
        assert abs(action[last == bit].mean() - TABLE[bit, 1]) < 0.025  # 4 deviations


def test_a_function_that_gives_fixed_chances_draws_the_fixed_policys_actions():
    policies = [0.3, 0.7], lambda o, y: jnp.array([0.3, 0.7])
    fixed, asked = (jt.sample(jt.ring(3, policy=p), KEY, 200)[1] for p in policies)
    assert fixed.probability is None
    assert_trees_close(fixed[:2], asked[:2], 0)


def test_a_table_by_shown_state(float64):
    world = jt.ring(3, policy=["R", "L", {"L": 0.5, "R": 0.5}], show_state=True)
    start, seen = jt.sample(world, KEY, 9)
    assert [int(start), *seen.state.tolist()] == [0, 1] * 5
    np.testing.assert_allclose(jt.true_values(world, NEXT)[:, 0], [0, 1, 0.5])


def test_a_policy_reads_the_predictions_made_just_before_it(float64):
    world, learner = jt.ring(3, policy=by_predictions), jt.td(NEXT)
    result = jt.run(world, learner, KEY, steps=60, alpha=1, record=True)
    # The same uniform number picks the action under any policy, so a fine grid shows where it lies.
    state, place, o = learner.init(KEY), 0, np.zeros(1)
    step = jax.jit(learner.step)

    def actions(left):
        return jt.sample(jt.ring(3, policy=lambda o, y: jnp.stack([left, 1 - left])), KEY, 60)[1][0]

    grid = np.linspace(0, 1, 4001)
    uniforms = grid[np.array(jax.jit(jax.vmap(actions))(grid)).argmin(0)]
    for t in range(60):
        action = int(uniforms[t] > by_predictions(o, state.y)[0])
        place = (place + 2 * action - 1) % 3
        o = np.array([float(place == 0)])
        state, info = step(state, jt.Experience(action, o), {"alpha": 1})
        np.testing.assert_allclose(result.predictions[t], info.prediction, atol=1e-12)


def test_every_way_to_run_a_closed_loop_agrees(float64, tmp_path):
    world, learner = jt.ring(3, policy=by_predictions), jt.td(NEXT)
    keys = np.array([(0, seed) for seed in range(40)], np.uint32)

    def run(start, steps=60, **more):
        return jt.run(world, learner, start, steps=steps, bin=30, alpha=0.5, **more)

    many = jt.run_many(world, learner, keys, steps=60, bin=30, alpha=0.5).rmse
    np.testing.assert_allclose(jax.jit(jax.vmap(run))(keys[:3]).rmse, many[:3], atol=1e-12)
    np.testing.assert_allclose(run(keys[39], tuned=False).rmse, many[39], atol=1e-12)
    np.testing.assert_allclose(run(run(keys[7], 30).state, 30).rmse, many[7, 1:], atol=1e-12)
    spec = {"steps": 60, "bin": 30, "seeds": 40, "dtype": "float64"}
    spec["learner"] = {"kind": learner, "alpha": 0.5}
    ring = {"kind": "ring", "states": 3}
    found = jt.sweep(spec | {"world": ring | {"policy": by_predictions}}, tmp_path)
    np.testing.assert_allclose(found.rmse, many, atol=1e-12)
    with pytest.raises(jt.InputError, match="code was"):
        jt.sweep(
            spec | {"world": ring | {"policy": lambda o, y: by_predictions(o, y / 2)}}, tmp_path
        )


def two_step_episodes(policy, shows_reset):
    def step(key, count, action):
        return (count + 1) % 2, jnp.zeros(1) + (count == 1), count == 1, False

    seen = (lambda count: jnp.full(1, 0.25)) if shows_reset else None
    space = jt.Space(["L", "R"], ["x"], real=["x"])
    return jt.custom_world(space, lambda key: 0, step, policy=policy, first_observation=seen)


def test_the_kernel_in_a_closed_loop_gives_the_plain_paths_numbers(float64):
    """With traces, a gate and too many weights for runs to go side by side."""
    world = jt.ring(3, policy=lambda o, y: by_predictions(o, y[-2:]))
    learner = jt.td_lambda(jt.tree(world.space, 2), jt.linear_answer(gate="pair"))
    keys, given = jax.random.split(KEY, 16), {"record": True, "alpha": 2, "lam": 0.7}
    plain = jt.run(world, learner, keys[9], steps=60, tuned=False, **given)
    half = jt.run_many(world, learner, keys, steps=31, **given)
    rest = jt.run_many(world, learner, half.state, steps=29, **given)
    both = np.concatenate([half.predictions[9], rest.predictions[9]])
    np.testing.assert_allclose(both, plain.predictions, atol=1e-12)
    weights = rest.state.learner.weights[9]
    np.testing.assert_allclose(weights, plain.state.learner.weights, atol=1e-12)


@pytest.mark.parametrize(("shows_reset", "first"), [(False, 0), (True, 0.25)])
def test_a_policy_does_not_see_the_last_episode(shows_reset, first):
    world = two_step_episodes(lambda o, y: jnp.stack([o[0] / 2, 1 - o[0] / 2]), shows_reset)
    seen = jt.sample(world, KEY, 6)[1]
    left = np.where(seen.action == 0, seen.probability, 1 - seen.probability)
    np.testing.assert_allclose(2 * left, [first, 0] * 3, atol=1e-6)


def test_a_policy_reads_the_predictions_from_a_reset():
    world = two_step_episodes(lambda o, y: jnp.stack([y[0] == 0.5, y[0] != 0.5]), True)
    answer = jt.linear_answer(["observation"], output="identity", initial_weight=2.0)
    learner = jt.td(jt.chain(world.space, 1), answer)
    for steps, chances in (1, [1, 0]), (2, [0, 1]), (3, [1, 0]):
        state = jt.run(world, learner, KEY, steps=steps, alpha=0).state
        assert state.world.acting.chances.tolist() == chances


@pytest.mark.parametrize(
    "learner",
    [
        jt.bptt(NEXT, jt.gru_answer(2), truncation=2, streams=2),
        jt.least_squares_td(NEXT, jt.filter_answer(0, None)),
        jt.belief_td(NEXT, jt.belief_answer(2), memory=128),
    ],
    ids=["streams", "least squares", "belief"],
)
def test_predictions_from_a_reset_are_those_that_the_next_error_is_about(learner):
    lead, numbers = learner.stream_shape, dict.fromkeys(learner.hyperparameters, 0.0)
    state = learner.init(KEY)
    state = state._replace(
        weights=jax.tree.map(lambda w: w + 0.1 if w.dtype == np.float32 else w, state.weights)
    )
    start, action = jnp.ones((*lead, 1)), jnp.ones(lead, int)

    @jax.jit
    def both(state):
        _, info = learner.step(state, jt.Experience(action, start, start=start), numbers)
        return predictions_from_reset(learner, state, start, numbers), 1 - info.error

    found, expected = both(state)
    assert np.abs(expected).min() > 0
    np.testing.assert_allclose(found, expected, atol=1e-6)


def test_the_users_own_learner_drives_a_policy():
    world = jt.ring(3, policy=lambda o, y: jnp.stack([y[0], 1 - y[0]]))
    assert jt.run(world, recorder(1), KEY, steps=4, record=True).predictions.T.tolist() == [
        [1, 0] * 2
    ]


def test_true_values_under_a_policy_of_the_observation(float64):
    # From state 1, L leads to the lit state 0; from state 2, R does.
    expected = [[0, 0], [0.2, 1], [0.8, 0]]
    for policy in by_bit, TABLE:
        np.testing.assert_allclose(jt.true_values(jt.ring(3, policy=policy), NEXT), expected)


@pytest.mark.parametrize("start", [0, None], ids=["known state", "belief"])
def test_a_noisy_observation_is_part_of_the_truth(float64, start):
    """L leads to state 0, where the bit is on 9 times in 10, and R to state 1, with 2 in 10."""
    moves, lit = [[[1, 0]] * 2, [[0, 1]] * 2], [[0.9], [0.2]]
    world = jt.finite_world(
        moves, lit, actions=["L", "R"], bits=["bit"], start=start, policy=by_bit
    )
    question, after = jt.chain(world.space, 1), TABLE @ [0.9, 0.2]
    np.testing.assert_allclose(jt.true_values(world, question)[..., 0], np.c_[after, after])
    learner = jt.td(question, jt.linear_answer(["bias"], output="identity"))
    errors = jt.run(world, learner, KEY, steps=20, bin=1, alpha=0).rmse
    bits = np.array(jt.sample(world, KEY, 20)[1].observation[:, 0], int)
    np.testing.assert_allclose(errors, after[bits])


def test_under_a_policy_of_the_predictions_only_named_actions_have_true_values():
    world = jt.ring(3, policy=by_predictions)
    np.testing.assert_array_equal(jt.true_values(world, NEXT).T, [[np.nan] * 3, [0, 1, 0]])
    result = jt.run(world, jt.td(NEXT), KEY, steps=50, alpha=0.5)
    assert np.isnan(result.node_rmse[0, 0]) and result.node_rmse[0, 1] == result.rmse[0]
    assert "'next' has no true value: the policy reads the predictions" in result.why_no_truth
    result = jax.eval_shape(lambda: jt.run(world, jt.td(jt.chain(RING, 2)), KEY, steps=5, alpha=1))
    assert result.rmse is None and "reads the predictions" in repr(result)
    assert len(result) == 6


@pytest.mark.parametrize(
    ("policy", "message"),
    [
        (lambda o, y: jnp.array([1.2, -0.2]), r"gave \[1.2, -0.2\], but chances may not be neg"),
        (lambda o, y: jnp.array([0.5, 0.5 + o[0]]), r"gave \[0.5, 1.5\]"),
        (lambda o, y: y / y.sum(), r"gave \[nan, nan\]"),
        (lambda o, y: jnp.ones(3) / 3, r"each of L, R, but its result has shape \(3,\)"),
        (lambda o: o, r"f\(o, y\)"),
        (lambda o, y: [1, 0] if o[0] else [0, 1], "must be a JAX function"),
        ([[0.5, 0.5]], "a row for each of the 2 symbols, not 1"),
        ([[0.5, 0.5], [0.5, 0.6]], "symbol '1' sums to 1.1"),
        ({"0": "L"}, "no row for the symbol '1'"),
    ],
)
def test_mistakes_are_named(policy, message):
    with pytest.raises(jt.InputError, match=message):
        jt.run(jt.ring(3, policy=policy), jt.td(NEXT), KEY, steps=30, alpha=0.5)


def test_what_cannot_be_refused_under_jit_gives_no_result():
    world = jt.ring(3, policy=lambda o, y: jnp.array([0.5, 0.6]))
    assert np.isnan(jax.jit(lambda: jt.sample(world, KEY, 3))()[1].observation).all()
    with pytest.raises(jt.InputError, match="sum to 1"):
        jt.sample(world, KEY, 3)
    with pytest.raises(jt.InputError, match="if it reads y, use run"):
        jt.sample(jt.ring(3, policy=by_predictions), KEY, 3)


def test_a_learner_that_diverges_is_not_the_policys_fault():
    world = jt.ring(3, policy=lambda o, y: jax.nn.softmax(y))
    learner = jt.td(NEXT, jt.linear_answer(output="identity"))
    assert not np.isfinite(jt.run(world, learner, KEY, steps=200, alpha=1e3).rmse[-1])
