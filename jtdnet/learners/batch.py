"""The weights that batch updating converges to, solved directly."""

import itertools
from typing import NamedTuple

import chex
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jtdnet.common.arrays import PyTree
from jtdnet.common.checks import InputError
from jtdnet.common.linear_algebra import pseudo_inverse, solve
from jtdnet.learners.monte_carlo import Returns, require_lineage
from jtdnet.learners.parts.base import LearnerState
from jtdnet.learners.parts.episodes import begun, held, unless_terminal
from jtdnet.network.answers import Answer, Features, require_linear_answer
from jtdnet.network.graph import components
from jtdnet.network.intake import checked_experience
from jtdnet.network.questions import LinearQuestion, Question, require_linear
from jtdnet.network.space import Experience


class Trajectory(NamedTuple):
    """A sequence as the updates see it, with time on the first axis."""

    initial_weights: PyTree
    x: Array
    x_next: Array
    c: Array
    observations: Array
    terminal: Array
    goes_on: Array
    """Whether the next step is in the sequence, and in the same episode."""


def batch_td(
    question: Question, answer: Answer, experience: Experience, start_state: Array | None = None
) -> Array:
    """The weights that batch TD converges to, solved directly.

        sum_t (z[t] - y[t])(i) c[t](i) x[t] = 0    for each node i

    Args:
        question: A linear question network, without options.
        answer: A linear answer network with `output="identity"`, no gate and no feature
            `"predictions"`. A feature function is given y = 0.
        experience: One sequence, with `action` `[steps]` and `observation` `[steps, observations]`.
        start_state: The state before the first step, which the feature `"state"` needs.

    Returns:
        W, `[nodes, features]`. Weights that the data leaves open keep their initial value.

    Example:
        >>> question = jt.chain(jt.ring().space, 1)
        >>> answer = jt.linear_answer(["bias"], output="identity")
        >>> seen = jt.Experience(np.zeros(3, int), np.array([[0.0], [1.0], [0.0]]))
        >>> print(jax.jit(jt.batch_td)(question, answer, seen).round(3))
        [[0.5]]
    """
    question = require_linear(question, "batch TD")
    batch = _batch(question, answer, experience, start_state)
    weights = batch.initial_weights
    targets = jax.vmap(question.target)

    def fit(gram: Array) -> tuple[Array, Array]:
        inverse = pseudo_inverse(gram)
        return inverse, inverse @ gram

    # For node i, the summed update is sum_t c x (z - w x) = gram (solution - w).
    inverses, settled = jax.vmap(fit)(jnp.einsum("ti,tj,tk->ijk", batch.c, batch.x, batch.x))

    def changes(weights: Array, group: Array | np.ndarray) -> Array:
        """What would settle these nodes if their targets stood still."""
        errors = targets(batch.observations, batch.x_next @ weights.T) - batch.x @ weights.T
        return jnp.einsum("ijk,ik->ij", inverses[group], (batch.c * errors)[:, group].T @ batch.x)

    def settle(weights: Array, group: Array) -> tuple[Array, None]:
        return weights.at[group].add(changes(weights, group)), None

    def is_loop(members: list[int]) -> bool:
        return len(members) > 1 or members[0] in question.terms(members[0])[1]

    for loops, groups in itertools.groupby(components(question), is_loop):
        if not loops:
            weights = jax.lax.scan(settle, weights, jnp.array(list(groups)))[0]
            continue
        # Nodes in a loop move their own targets, so their changes are solved together.
        for group in map(np.array, groups):
            links = jnp.array([[question.terms(i)[1].get(j, 0.0) for j in group] for i in group])
            c = batch.c[:, group]
            flow = jnp.einsum("ijk,ti,tk,tl->ijl", inverses[group], c, batch.x, batch.x_next)
            feedback = jnp.einsum("ip,ijl,plk->ijpk", links, flow, settled[group])
            change = changes(weights, group)
            system = jnp.eye(change.size) - feedback.reshape(change.size, change.size)
            change = solve(system, change.ravel()).reshape(change.shape)
            weights = weights.at[group].add(change)
    return weights


def batch_monte_carlo(
    question: Question, answer: Answer, experience: Experience, start_state: Array | None = None
) -> Array:
    """The least-squares weights for the outcomes G that are complete within the sequence.

        sum_t (G[t] - y[t])(i) C[t](i) x[t] = 0    for each node i

    where C is the product of the conditions on the way to the outcome.

    Args:
        question: Chains or trees: at most one node in each target, and no loops.
        answer: A linear answer network with `output="identity"`, no gate and no feature
            `"predictions"`. A feature function is given y = 0.
        experience: One sequence, with `action` `[steps]` and `observation` `[steps, observations]`.
        start_state: The state before the first step, which the feature `"state"` needs.

    Returns:
        W, `[nodes, features]`. Weights that the data leaves open keep their initial value.
    """
    linear = require_linear(question, "batch Monte Carlo")
    batch = _batch(linear, answer, experience, start_state)
    family = require_lineage(linear)
    parent, has_parent = family.ancestors[min(1, len(family.alive) - 1)], family.alive.sum(0) > 1

    def back(later: Returns, step: Trajectory) -> tuple[Returns, Returns]:
        total = linear.target(step.observations, jnp.where(step.terminal, 0, later.total))
        rest = jnp.where(step.goes_on, later.condition[parent], 0)
        outcomes = Returns(total, step.c * jnp.where(has_parent & ~step.terminal, rest, 1))
        return outcomes, outcomes

    nothing, steps = jnp.zeros(len(linear)), batch._replace(initial_weights=None)
    _, outcomes = jax.lax.scan(back, Returns(nothing, nothing), steps, reverse=True)

    def fit(weights: Array, outcome: Array, c: Array) -> Array:
        update = (c * (outcome - batch.x @ weights)) @ batch.x
        return weights + pseudo_inverse((c[:, None] * batch.x).T @ batch.x) @ update

    return jax.vmap(fit)(batch.initial_weights, outcomes.total.T, outcomes.condition.T)


def _batch(
    question: LinearQuestion, answer: Answer, experience: Experience, start_state: Array | None
) -> Trajectory:
    linear = require_linear_answer(answer, "batch updating")
    if linear.output != "identity" or linear.gate or "predictions" in linear.features:
        raise InputError(
            "batch updating is solved directly only for output='identity', "
            "with no gate and without the feature 'predictions'"
        )
    linear.check(question)
    experience = checked_experience(question.space, experience, np.shape(experience.action)[:1])
    weights, x_start, _ = linear.init(question, jax.random.key(0), start_state)
    y = jnp.zeros(len(question))

    def advance(x: Features, step: Experience) -> tuple[Features, tuple[Array, ...]]:
        state, step = begun(question, linear, LearnerState(weights, x, y, (), ()), step)
        x_next, c = linear.encode(question, state.x, step, y), held(question, step, y)
        return x_next, (state.x.vector, unless_terminal(x_next.vector, step), c)

    x, x_next, c = jax.lax.scan(advance, x_start, experience)[1]
    chex.assert_equal_shape([x, x_next])
    chex.assert_shape(c, (len(x), len(question)))
    never = jnp.zeros(len(x), bool)
    first = never if experience.first is None else experience.first
    if experience.start is not None:
        first |= ~jnp.isnan(experience.start[:, 0])
    terminal = never if experience.terminal is None else experience.terminal
    return Trajectory(
        weights, x, x_next, c, experience.observation, terminal, jnp.append(~first[1:], False)
    )
