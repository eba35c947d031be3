import jax
import numpy as np
import optax
import pytest
from helpers import LEFT_RIGHT, random_experience

import jtdnet as jt

QUESTION, BIAS = jt.chain(LEFT_RIGHT, 1), jt.linear_answer(["bias"], output="identity")
EXPERIENCE = random_experience(LEFT_RIGHT, 12)
BITS = EXPERIENCE.observation[:, 0]


def learned(optimizer):
    learner = jt.td(QUESTION, BIAS, optimizer=optimizer)
    return jt.replay(learner, EXPERIENCE, record=True, tuned=False).predictions[:, 0]


def by_hand(update):
    """The one weight, which the first step leaves alone."""
    found = [0.0]
    for t in range(1, len(BITS)):
        found.append(update(t, found, BITS[t] - found[-1]))
    return found


def test_polyak_steps_half_way_to_the_target(float64):
    """Its step size is value / gradient^2, and the value is half the squared error."""
    expected = by_hand(lambda t, w, error: w[-1] + error / 2)
    np.testing.assert_allclose(learned(optax.polyak_sgd()), expected)


def test_lookahead(float64):
    def update(t, w, error):
        fast = w[-1] + 0.4 * error
        return (fast + (w[t - 2] if t > 1 else 0)) / 2 if t % 2 else fast

    np.testing.assert_allclose(learned(optax.lookahead(optax.sgd(0.4), 2, 0.5)), by_hand(update))


def test_multi_steps(float64):
    def update(t, w, error):
        earlier = BITS[t - 1] - w[-1] if t > 1 else 0
        return w[-1] + 0.4 * (earlier + error) / 2 if t % 2 else w[-1]

    np.testing.assert_allclose(learned(optax.MultiSteps(optax.sgd(0.4), 2)), by_hand(update))


def test_reduce_on_plateau_sees_the_squared_error(float64):
    optimizer = optax.chain(optax.sgd(0.5), optax.contrib.reduce_on_plateau(patience=2))
    result = jt.replay(jt.td(QUESTION, BIAS, optimizer=optimizer), EXPERIENCE, record=True)
    errors = BITS - np.append(0, result.predictions[:-1, 0])
    _, plateau = result.state.optimizer
    assert plateau.best_value == pytest.approx((errors**2 / 2).min()) and plateau.scale < 1


RULES = jt.td, jt.td_lambda, jt.monte_carlo, lambda q, **o: jt.bptt(q, jt.gru_answer(2), **o)
OPTIMIZERS = [
    optax.polyak_sgd(),
    optax.chain(optax.adam(0.1), optax.contrib.reduce_on_plateau()),
    optax.lookahead(optax.adam(0.1), 2, 0.5),
    optax.MultiSteps(optax.adam(0.1), 2),
    optax.contrib.schedule_free_sgd(0.1),
    optax.linear_schedule(1.0, 0.0, 10),
]


@pytest.mark.parametrize("rule", RULES)
def test_every_rule_takes_them(rule):
    for optimizer in OPTIMIZERS:
        learner = rule(jt.tree(LEFT_RIGHT, 2), optimizer=optimizer)
        numbers = dict.fromkeys(learner.hyperparameters, 0.5)
        result = jax.eval_shape(lambda: jt.replay(learner, EXPERIENCE, tuned=False, **numbers))  # noqa: B023
        assert result.empirical_rmse.shape == (1,)


@pytest.mark.parametrize(
    ("optimizer", "message"),
    [
        (optax.lbfgs(), "not the gradient of any fixed loss"),
        (optax.scale_by_backtracking_linesearch(3), "not the gradient of any fixed loss"),
        (optax.adam, r"call it, as in adam\(1.0\)"),
        (optax.linear_schedule, "call it"),
        (optax.masked(optax.sgd(1.0), {"no such": True}), "cannot take TD updates"),
        ("adam", "must be an optax transformation"),
    ],
)
def test_the_others_are_refused_when_the_learner_is_made(optimizer, message):
    for rule in RULES:
        with pytest.raises(jt.InputError, match=message):
            rule(QUESTION, optimizer=optimizer)
