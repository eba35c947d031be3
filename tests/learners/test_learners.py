import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from helpers import (
    DATA,
    LEFT_RIGHT,
    assert_trees_close,
    figure_1a,
    matrices,
    random_experience,
    recorded,
    slow,
    slow_except,
    table,
)

import jtdnet as jt

pytestmark = pytest.mark.usefixtures("float64")
TABULAR = jt.linear_answer(["state"], output="identity")
WALK = jt.random_walk(show_state=True)


def predictions(learner, experience, **settings):
    return jt.replay(learner, experience, record=True, **settings).predictions


@pytest.mark.parametrize("tuned", [False, True])
@pytest.mark.parametrize("name", ["walk", "figure1a"])
def test_reference_logs(name, tuned):
    if name == "walk":
        learner, alpha = jt.td(jt.tree(LEFT_RIGHT, 3)), 0.5
    else:
        features = ["bias", "action", "observation", "predictions"]
        learner, alpha = jt.td(figure_1a(), jt.linear_answer(features, output="identity")), 0.05
    names, expected = table(DATA / f"{name}.expected.csv")
    got = predictions(learner, recorded(name, learner.question.space), alpha=alpha, tuned=tuned)
    assert learner.question.names == names
    np.testing.assert_allclose(got, expected, rtol=0, atol=1e-8)


@pytest.mark.parametrize("tuned", [False, True])
def test_nonlinear_targets_and_soft_conditions_match_a_numpy_loop(tuned):
    def target(o, y):
        return jnp.stack([o[0], y[0] ** 2, jnp.maximum(y[1], o[0])])

    def condition(a, y):
        return jnp.stack([0.5, y[0], a * y[2]])

    experience = random_experience(LEFT_RIGHT, 100)
    w, x, y, expected = np.zeros((3, 5)), np.zeros(5), np.zeros(3), []
    for a, o in zip(experience.action, experience.observation, strict=True):
        x_next = np.concatenate([[1], o, y])
        z = np.array(target(o, 1 / (1 + np.exp(-w @ x_next))))
        w = w + 0.7 * np.outer((z - y) * np.array(condition(a, y)) * y * (1 - y), x)
        x, y = x_next, 1 / (1 + np.exp(-w @ x_next))
        expected.append(y)
    question = jt.function_question(LEFT_RIGHT, ["p", "q", "r"], target, condition)
    learner = jt.td(question, jt.linear_answer(["bias", "observation", "predictions"]))
    got = predictions(learner, experience, alpha=0.7, tuned=tuned)
    np.testing.assert_allclose(got, expected, atol=1e-12)


def test_a_function_answer_can_be_the_papers_network():
    def apply(weights, a, o, y):
        pair = jax.nn.one_hot(2 * a + o[0].astype(int), 4)
        return jax.nn.sigmoid(weights["b"] + weights["w"] @ jnp.concatenate([pair, y]))

    answer = jt.function_answer(lambda key: {"b": jnp.zeros(14), "w": jnp.zeros((14, 18))}, apply)
    got = predictions(
        jt.td(jt.tree(LEFT_RIGHT, 3), answer), recorded("walk", LEFT_RIGHT), alpha=0.5
    )
    np.testing.assert_allclose(got, table(DATA / "walk.expected.csv")[1], atol=1e-8)


@pytest.mark.parametrize(
    ("optimizer", "settings"),
    [(optax.sgd(0.5), {}), (optax.constant_schedule(0.5), {}), (optax.sgd(2.0), {"alpha": 0.25})],
)
def test_optax_can_be_the_plain_step_size(optimizer, settings):
    learner = jt.td(jt.tree(LEFT_RIGHT, 3), optimizer=optimizer)
    got = predictions(learner, recorded("walk", LEFT_RIGHT), **settings)
    np.testing.assert_allclose(got, table(DATA / "walk.expected.csv")[1], atol=1e-8)


def test_a_one_over_t_schedule_gives_the_sample_mean():
    answer = jt.linear_answer(["bias"], output="identity")
    learner = jt.td(jt.chain(LEFT_RIGHT, 1), answer, optimizer=lambda t: 1.0 / jnp.maximum(t, 1))
    experience = random_experience(LEFT_RIGHT, 50)
    assert predictions(learner, experience)[-1, 0] == pytest.approx(
        experience.observation[1:].mean()
    )


def test_adam_moves_a_weight_by_its_step_size():
    answer = jt.linear_answer(["bias"], output="identity")
    learner = jt.td(jt.chain(LEFT_RIGHT, 1), answer, optimizer=optax.adam(0.01, b1=0, b2=0))
    experience = jt.Experience(np.zeros(4, int), np.ones((4, 1)))
    np.testing.assert_allclose(predictions(learner, experience)[:, 0], [0, 0.01, 0.02, 0.03], 1e-6)


def outcomes(question, states, experience):
    """(step it arrives, node, state, outcome), found by reading each node's name."""
    for node, name in enumerate(question.names):
        path = name.removeprefix("bit|")
        wanted = [None] * int(path) if path[0] == "+" else ["LR".index(a) for a in path.split(".")]
        for t in range(len(experience.action) - len(wanted) + 1):
            if all(a in (None, experience.action[t + k]) for k, a in enumerate(wanted)):
                end = t + len(wanted) - 1
                yield end, node, states[t], experience.observation[end, 0]


def walk(seed, steps):
    start, experience = jax.device_get(jt.sample(WALK, jax.random.key(seed), steps))
    return start, experience, np.concatenate([[start], experience.state])


@pytest.mark.parametrize("build", [slow(jt.chain), jt.tree])
def test_online_monte_carlo_matches_a_numpy_loop(build):
    question = build(WALK.space, 3)
    _, experience, states = walk(0, 200)
    expected = np.zeros((len(question), 7))
    for _, node, state, outcome in sorted(outcomes(question, states, experience)):
        expected[node, state] += 0.3 * (outcome - expected[node, state])
    result = jt.run(
        WALK, jt.monte_carlo(question, TABULAR), jax.random.key(0), steps=200, alpha=0.3
    )
    np.testing.assert_allclose(result.state.learner.weights, expected, atol=1e-12)


@pytest.mark.slow
@pytest.mark.parametrize("steps", [15, slow(60)])
@pytest.mark.parametrize("kind", slow_except(["chain", "tree", "loops"], "tree", "loops"))
def test_repeated_batch_td_updates_converge_to_the_direct_solution(kind, steps):
    loops = [
        jt.Node("u", {"bit": 0.4, "v": 0.6}),
        jt.Node("v", {"u": 0.8}, {"L": 0.5, "R": 1}),
        jt.Node("w", {"u": 0.2, "w": 0.7}),
    ]
    space = WALK.space
    question = jt.linear_question(space, loops) if kind == "loops" else getattr(jt, kind)(space, 3)
    start, experience, states = walk(1, steps)
    p, q, conditions = matrices(question)
    x = np.column_stack([np.ones(steps + 1), np.eye(7)[states]])
    w = np.full((len(question), 8), 0.5)
    for _ in range(20_000):
        errors = experience.observation @ p.T + x[1:] @ w.T @ q.T - x[:-1] @ w.T
        w += 0.5 / steps * (conditions[experience.action] * errors).T @ x[:-1]
    answer = jt.linear_answer(["bias", "state"], output="identity", initial_weight=0.5)
    np.testing.assert_allclose(jt.batch_td(question, answer, experience, start), w, atol=1e-8)


@pytest.mark.parametrize("build", [slow(jt.chain), jt.tree])
def test_repeated_batch_monte_carlo_updates_converge_to_the_direct_solution(build):
    question = build(WALK.space, 3)
    start, experience, states = walk(2, 40)
    _, node, state, outcome = map(
        np.array, zip(*outcomes(question, states, experience), strict=True)
    )
    w = np.full((len(question), 7), 0.5)
    for _ in range(2000):
        np.add.at(w, (node, state), 0.02 * (outcome - w[node, state]))
    answer = jt.linear_answer(["state"], output="identity", initial_weight=0.5)
    np.testing.assert_allclose(
        jt.batch_monte_carlo(question, answer, experience, start), w, atol=1e-8
    )


@pytest.mark.parametrize("build", [slow(jt.td), jt.monte_carlo])
def test_an_episode_starts_like_a_new_run_with_the_old_weights(build):
    learner = build(jt.tree(LEFT_RIGHT, 2))
    experience = random_experience(LEFT_RIGHT, 60)
    head, tail = (jax.tree.map(lambda x, s=s: x[s], experience) for s in (np.s_[:30], np.s_[30:]))
    weights = jt.replay(learner, head, alpha=1).state.weights
    fresh = learner.init(jax.random.key(0))._replace(weights=weights)
    whole = predictions(learner, experience._replace(first=np.arange(60) == 30), alpha=1)
    assert_trees_close(whole[30:], predictions(learner, tail, state=fresh, alpha=1), 1e-12)


def test_what_cannot_be_learned_this_way_is_refused():
    with pytest.raises(jt.InputError, match="chains or trees"):
        jt.monte_carlo(figure_1a())
    with pytest.raises(jt.InputError, match="output='identity'"):
        jt.batch_td(jt.chain(LEFT_RIGHT, 1), jt.linear_answer(), random_experience(LEFT_RIGHT, 5))
    with pytest.raises(jt.InputError, match=r"apply.*shape \(2,\)"):
        jt.td(jt.tree(LEFT_RIGHT, 1), jt.function_answer(lambda key: (), lambda w, a, o, y: o))
