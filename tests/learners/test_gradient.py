"""GTD and TDC against the projected Bellman error, written out in NumPy."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jtdnet as jt
from jtdnet.spec.sections import build_method

WORLD = jt.ring(3)
NODES = [
    jt.Node("left", {"bit": 1}, "L"),
    jt.Node("back", {"left": 1}, {"L": 0.25, "R": 1}),
    jt.Node("soon", {"bit": 0.3, "soon": 0.5, "back": 0.2}),
]
QUESTION = jt.linear_question(WORLD.space, NODES)
P, Q = np.array([1, 0, 0.3]), np.array([[0, 0, 0], [1, 0, 0], [0, 0.2, 0.5]])
CONDITIONS = np.array([[1, 0.25, 1], [0, 1, 1]])
ANSWER, SHAPE = jt.linear_answer(["bias", "observation", "predictions"], gate="action"), (2, 3, 5)


def walk_on_the_ring(rng, steps=200):
    """With seen and unseen resets, true ends, cuts and gaps."""
    actions, first = rng.integers(2, size=steps), rng.random(steps) < 0.12
    first[0], place, bits, start = True, 0, [], np.full((steps, 1), np.nan)
    for t in range(steps):
        if first[t]:
            place = rng.integers(3)
            start[t] = place == 0 if rng.random() < 0.6 else np.nan
        place = (place + 2 * actions[t] - 1) % 3
        bits.append([float(place == 0)])
    terminal = np.append(first[1:], False) & (rng.random(steps) < 0.5)
    missing = ((rng.random(steps) < 0.1) & ~terminal)[:, None]
    extras = {"terminal": terminal, "start": start, "missing": missing}
    return jt.Experience(actions, np.array(bits), first=first, **extras)


def unrolled(thetas, steps):
    """y, delta and c for each row of `thetas`, each as `[rows, steps x nodes]`."""
    sets, found = thetas.reshape(-1, *SHAPE), []
    zero = y = np.zeros((len(sets), 3))

    def predict(action, bit, y):
        x = np.column_stack([np.ones(len(y)), np.full(len(y), bit), y])
        return 1 / (1 + np.exp(-np.einsum("rnf,rf->rn", sets[:, action], x)))

    for t, (action, (bit,)) in enumerate(zip(steps.action, steps.observation, strict=True)):
        c = CONDITIONS[action] * ~(steps.missing[t] & (P != 0))
        if steps.first[t]:
            unseen = np.isnan(steps.start[t, 0])
            y, c = (zero, 0 * c) if unseen else (predict(0, steps.start[t, 0], zero), c)
        y_next = predict(action, bit, y)
        found.append((y, P * bit + (1 - steps.terminal[t]) * y_next @ Q.T - y, c + zero))
        y = y_next
    return [np.concatenate(part, 1) for part in zip(*found, strict=True)]


def projected_error(theta, steps):
    """J, summed over the steps, and the best w. Phi is found by a complex step."""
    y, delta, c = unrolled(theta + 1e-30j * np.eye(len(theta)), steps)
    root = np.sqrt(c[0].real)
    phi, delta = root[:, None] * y.imag.T / 1e-30, root * delta[0].real
    w = np.linalg.lstsq(phi, delta)[0]
    return ((phi @ w) ** 2).sum(), w


@pytest.fixture(scope="module")
def case():
    rng = np.random.default_rng(0)
    steps, theta = walk_on_the_ring(rng), rng.normal(size=np.prod(SHAPE))
    gradient = [
        (projected_error(theta + h, steps)[0] - projected_error(theta - h, steps)[0]) / 2e-5
        for h in 1e-5 * np.eye(len(theta))
    ]
    return steps, theta, projected_error(theta, steps)[1], np.array(gradient)


def test_the_mean_update_is_the_gradient_of_the_projected_bellman_error(case):
    steps, theta, best_w, gradient = case
    y, delta, c = unrolled(theta + 1e-30j * np.eye(len(theta)), steps)
    td_update = y.imag / 1e-30 @ (c[0] * delta[0]).real
    assert abs(td_update + gradient / 2).max() > 0.1  # so the corrections matter here

    @jax.jit
    def summed_changes(learner, w):
        """What each step would change, while theta and w in fact stand still."""

        def step(state, experience):
            sizes = {"alpha": jnp.array([0.0, 2.0]), "beta": jnp.array([0.0, 3.0])}
            both, _ = jax.vmap(learner.step, (None, None, 0))(state, experience, sizes)
            changes = jnp.diff(both.weights, axis=0).ravel() / 2, (both.w[1] - both.w[0]) / 3
            return jax.tree.map(lambda leaf: leaf[0], both), changes

        state = learner.init(jax.random.key(0))._replace(weights=theta.reshape(SHAPE), w=w)
        return [changes.sum(0) for changes in jax.lax.scan(step, state, steps)[1]]

    with jax.enable_x64():
        for rule, with_no_w in (jt.gtd, 0 * td_update), (jt.tdc, td_update):
            learner = rule(QUESTION, ANSWER)
            of_theta, of_w = summed_changes(learner, best_w)
            np.testing.assert_allclose(of_theta, -gradient / 2, rtol=0, atol=1e-6)
            np.testing.assert_allclose(of_w, 0, atol=1e-9)
            # Before w has learned anything, the two rules differ.
            of_theta, of_w = summed_changes(learner, 0 * best_w)
            np.testing.assert_allclose(of_theta, with_no_w, rtol=0, atol=1e-9)
            np.testing.assert_allclose(of_w, td_update, rtol=0, atol=1e-9)


@pytest.mark.parametrize("kind", ["gtd", "tdc"])
def test_a_spec_names_the_rule_and_both_step_sizes(kind):
    method = build_method({"learner": {"kind": kind, "alpha": 0.2, "beta": 0.03}}, WORLD.space)
    assert method.learner.rule == kind.upper()
    assert method.hyperparameters == {"alpha": 0.2, "beta": 0.03}


@pytest.mark.slow
def test_a_spec_sweeps_beta_and_tdc_without_it_or_recurrence_is_the_2004_rule():
    spec = {
        "steps": 300,
        "bin": 100,
        "seeds": 1,
        "world": {"kind": "random_walk", "show_state": True},
        "answer": {"features": ["state"], "output": "identity"},
        "learner": {"kind": "tdc", "alpha": 0.2},
        "sweep": {"learner.beta": [0, 0.5]},
    }
    without, corrected = jt.sweep(spec).rmse.values[:, 0]
    world = jt.random_walk(show_state=True)
    learner = jt.td(jt.tree(world.space, 2), jt.linear_answer(["state"], output="identity"))
    plain = jt.run(world, learner, jax.random.key(0), steps=300, bin=100, alpha=0.2).rmse
    np.testing.assert_allclose(without, plain, atol=1e-5)
    assert abs(corrected - plain).max() > 1e-3


def test_what_the_rules_cannot_take_is_refused():
    with pytest.raises(jt.InputError, match="beta must be 0 or more"):
        jt.run(WORLD, jt.gtd(QUESTION), jax.random.key(0), steps=1, alpha=0.1, beta=-1)
    mistakes = {
        "needs loss='squared'": (QUESTION, jt.linear_answer(loss="cross_entropy")),
        "'logistic' or 'identity'": (QUESTION, jt.linear_answer(output="clipped")),
        "a recurrent one needs bptt": (QUESTION, jt.gru_answer(2)),
        "need the learner option_td": (jt.compass_questions(jt.compass().space),),
        "past the limit": (jt.tree(WORLD.space, 8),),
    }
    for message, arguments in mistakes.items():
        with pytest.raises(jt.InputError, match=message):
            jt.tdc(*arguments)
