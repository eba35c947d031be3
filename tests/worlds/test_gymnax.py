import jax
import numpy as np
import pytest

import jtdnet as jt

gymnax = pytest.importorskip("gymnax")
KEY = jax.random.key(0)


def test_an_episode_ends_on_its_final_observation():
    """A cart that is always pushed right falls; a reset cart stands within 0.05 of upright."""
    experience = jax.device_get(
        jt.sample(jt.gymnax_world("CartPole-v1", policy={"1": 1}), KEY, 60)[1]
    )
    fallen = np.abs(experience.observation[:, 2]) > np.radians(12)
    assert fallen.sum() >= 4
    np.testing.assert_array_equal(experience.first[1:], fallen[:-1])
    assert (np.abs(experience.observation[experience.first, 2]) < 0.06).all()


def test_a_time_limit_ends_an_episode_and_learning_starts_afresh(float64):
    environment, params = gymnax.make("CartPole-v1")
    world = jt.gymnax_world(environment, params.replace(max_steps_in_episode=3), reward=True)
    question = jt.chain(world.space, 2, observations=["obs3"])
    answer = jt.linear_answer(["bias", "observation", "predictions"], output="identity")
    experience = jax.device_get(jt.sample(world, KEY, 12)[1])
    assert np.flatnonzero(experience.first).tolist() == [3, 6, 9]
    assert experience.observation[:, 4].tolist() == [1] * 12

    w, expected = np.zeros((2, 8)), []
    for start, episode in zip(
        experience.start[::3], experience.observation.reshape(4, 3, 5), strict=True
    ):
        x, older = np.concatenate([[1], start, [0, 0]]), np.zeros(8)
        y = w @ x
        for o in episode:
            x_next = np.concatenate([[1], o, y])
            error = np.array([o[3], w[0] @ x_next]) - y
            w += 0.1 * (np.outer(error, x) + np.outer([0, 0.5 * error[0]], older))
            older, x, y = x, x_next, w @ x_next
            expected.append(y)
    result = jt.run(
        world, jt.td_lambda(question, answer), KEY, steps=12, record=True, alpha=0.1, lam=0.5
    )
    np.testing.assert_allclose(result.predictions, expected, atol=1e-12)


def test_a_fallen_pole_is_worth_nothing_more():
    world = jt.gymnax_world("CartPole-v1", reward=True)
    question = jt.discounted(world.space, 0.9, observations=["reward"])
    learner = jt.td(question, jt.linear_answer(["bias"], output="identity"))
    learned = jt.run(world, learner, KEY, steps=100_000, alpha=0.002).state.learner.y[0]
    falls = float(np.mean(jt.sample(world, KEY, 100_000)[1].terminal))
    assert float(learned) == pytest.approx(
        0.1 / (1 - 0.9 * (1 - falls)), abs=0.03
    )  # TD's fixed point
    assert 0.6 < learned < 0.75


def test_episodes_of_one_step_are_learned_from():
    world = jt.gymnax_world("SimpleBandit-bsuite", reward=True)
    question = jt.tree(world.space, 1, observations=["reward"])
    learner = jt.td(question, jt.linear_answer(["bias"], output="identity"))
    result = jt.run(world, learner, KEY, steps=50_000, alpha=0.005)
    assert np.isfinite(result.empirical_rmse).all()
    np.testing.assert_allclose(result.state.learner.y, 0.5, atol=0.065)  # 4 deviations


def test_params_reach_the_constructor():
    assert len(jt.gymnax_world("DeepSea-bsuite", {"size": 3}).space.observations) == 9
    assert len(jt.gymnax_world("DeepSea-bsuite").space.observations) == 64
    params = {"num_bits": 3, "memory_length": 2}
    world = jt.gymnax_world("MemoryChain-bsuite", params)
    assert len(world.space.observations) == 5 and world.params.memory_length == 2
    with pytest.raises(jt.InputError, match="did you mean 'size'"):
        jt.gymnax_world("DeepSea-bsuite", {"sise": 3})


@pytest.mark.parametrize("name", [name for name in gymnax.registered_envs if "MNIST" not in name])
def test_each_environment_runs_in_float64_or_is_refused_in_a_line(float64, name):
    try:
        world = jt.gymnax_world(name, reward=True)
    except jt.InputError as error:
        assert "\n" not in str(error) and name != "Catch-bsuite"
    else:
        _, experience = jax.eval_shape(lambda: jt.sample(world, KEY, 2))
        assert experience.observation.shape == (2, len(world.space.observations))


def test_discrete_observations_are_symbols():
    world = jt.gymnax_world("FrozenLake-misc")
    observations = jt.sample(world, KEY, 50)[1].observation
    assert world.space.one_hot and (observations.sum(1) == 1).all()


def test_a_spec_with_only_a_gymnax_world_learns():
    world = {"kind": "gymnax", "name": "CartPole-v1", "params": {"max_steps_in_episode": 50}}
    errors = jt.sweep({"steps": 5000, "seeds": 2, "world": world}).empirical_rmse
    assert (errors[:, -1] < errors[:, 0] / 3).all()


def test_mistakes_are_named():
    for arguments, message in [
        (["Pendulum-v1"], "discrete actions"),
        (["Cartpole"], "did you mean 'CartPole-v1'"),
        (["CartPole-v1", {"gravty": 1}], "did you mean 'gravity'"),
    ]:
        with pytest.raises(jt.InputError, match=message):
            jt.gymnax_world(*arguments)
    world = jt.gymnax_world("CartPole-v1")
    with pytest.raises(jt.InputError, match='output = "identity"'):
        jt.run(world, jt.td(jt.tree(world.space, 1)), KEY, steps=1, alpha=1)
