import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import figure_1a, matrices

import jtdnet as jt

KEY = jax.random.key(0)


def test_walk_starts_in_the_centre_and_stays_at_the_walls():
    start, experience = jt.sample(jt.random_walk(5, policy={"R": 1}, show_state=True), KEY, 4)
    assert start == 2
    assert experience.state.tolist() == [3, 4, 4, 4]
    assert experience.observation[:, 0].tolist() == [0, 1, 1, 1]


def test_actions_follow_the_policy_independently():
    steps = 40_000
    actions = np.array(jt.sample(jt.random_walk(policy=[0.2, 0.8]), KEY, steps)[1].action)
    assert abs(actions.mean() - 0.8) < 4 * 0.4 / steps**0.5
    assert abs(np.corrcoef(actions[1:], actions[:-1])[0, 1]) < 4 / steps**0.5


def random_world(seed, **settings):
    rng = np.random.default_rng(seed)
    transition, bits = rng.dirichlet(np.ones(4), (2, 4)), rng.random((2, 4, 3))
    names = {"actions": ["a", "b"], "bits": ["o1", "o2", "o3"]}
    return jt.finite_world(transition, bits, **names, **settings), transition, bits


def test_samples_follow_the_tables():
    world, transition, bits = random_world(0, show_state=True)
    action, observation, state, *_ = jax.device_get(jt.sample(world, KEY, 60_000)[1])
    for a, s in np.ndindex(2, 4):
        arrived = state[1:][(action[1:] == a) & (state[:-1] == s)]
        seen = observation[(action == a) & (state == s)]
        shares = np.bincount(arrived, minlength=4) / len(arrived)
        np.testing.assert_allclose(shares, transition[a, s], atol=2 / len(arrived) ** 0.5)
        np.testing.assert_allclose(seen.mean(0), bits[a, s], atol=2 / len(seen) ** 0.5)


def test_experience_is_the_same_in_both_precisions():
    world = random_world(1)[0]
    single = jt.sample(world, KEY, 2000)[1]
    with jax.enable_x64():
        double = jt.sample(world, KEY, 2000)[1]
    np.testing.assert_array_equal(single.observation, double.observation)


def test_true_values_of_the_walk_by_hand():
    world = jt.random_walk()
    chain = jt.true_values(world, jt.chain(world.space, 2))
    assert chain[:, 0].tolist() == [0.5, 0.5, 0, 0, 0, 0.5, 0.5]
    assert chain[:, 1].tolist() == [0.5, 0.25, 0.25, 0, 0.25, 0.25, 0.5]
    tree = jt.tree(world.space, 2)
    assert jt.true_values(world, tree)[:, tree.index("bit|R.L")].tolist() == [1, 0, 0, 0, 0, 0, 0]


@pytest.mark.parametrize("seed", range(3))
def test_true_values_are_the_fixed_point_of_equation_9(seed):
    policy = np.array([0.3, 0.7])
    world, transition, bits = random_world(seed, policy=policy)
    loop = [
        jt.Node("u", {"o1": 0.3, "v": 0.7}, {"a": 0.25, "b": 1}),
        jt.Node("v", {"o2": 1, "u": -0.9}, "a"),
    ]
    for question in figure_1a(world.space), jt.linear_question(world.space, loop):
        with jax.enable_x64():
            p, q, c = matrices(question)
        y = np.zeros((4, len(question)))
        for _ in range(2000):
            z = transition @ (bits @ p.T + y @ q.T)
            y = sum(policy[a] * ((1 - c[a]) * y + c[a] * z[a]) for a in range(2))
        np.testing.assert_allclose(jt.true_values(world, question), y, atol=1e-10)


def test_true_values_can_be_differentiated(float64):
    world = jt.finite_world([[[0, 1], [1, 0]]], [[1], [0]], actions=["a"], bits=["bit"])
    # From state 0 the bits are 0, 1, 0, 1, ..., so the value is gamma / (1 + gamma).
    slope = jax.grad(lambda gamma: jt.true_values(world, jt.discounted(world.space, gamma))[0, 0])
    assert slope(0.5) == pytest.approx(1 / 1.5**2)


def test_questions_without_a_true_value_are_refused():
    world = jt.random_walk(policy={"R": 1})
    with pytest.raises(jt.InputError, match=r"'bit\|L' has no true value.*never takes"):
        jt.true_values(world, jt.tree(world.space, 1))
    with pytest.raises(jt.InputError, match=r"no true value.*back to itself"):
        jt.true_values(world, jt.discounted(world.space, 1.0))
    with pytest.raises(jt.InputError, match="linear question"):
        jt.true_values(world, jt.function_question(world.space, ["n"], lambda o, y: o))


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: jt.random_walk(1), "states must be between"),
        (lambda: jt.random_walk(10**6), "past the limit"),
        (lambda: jt.random_walk(policy=[0.5, 0.6]), "policy sums to 1.1"),
        (lambda: jt.random_walk(policy={"l": 1}), "did you mean 'L'"),
        (lambda: jt.finite_world([[[0.5]]], [[1]], actions=["a"], bits=["b"]), r"\[0\]\[0\] sums"),
        (lambda: jt.finite_world([[[1]]], [[1, 0]], actions=["a"], bits=["b"]), "must have shape"),
        (lambda: jt.finite_world([[[1]]], [[2]], actions=["a"], bits=["b"]), "between 0 and 1"),
        (
            lambda: jt.custom_world(
                jt.Space(["a"], ["b"]), lambda key: jnp.zeros(2), lambda key, s, a: (s, s)
            ),
            "observation must have shape",
        ),
    ],
)
def test_mistakes_are_named(build, message):
    with pytest.raises(jt.InputError, match=message):
        build()
