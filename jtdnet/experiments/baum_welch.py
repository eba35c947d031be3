"""Baum-Welch for an input-output hidden Markov model: the offline yardstick for hidden worlds.

The experience is cut into stretches that are smoothed side by side, from one learned start.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

import jtdnet as jt

ITERATIONS, STRETCH = 200, 1000


class HMM(NamedTuple):
    start: Array
    transition: Array
    """`[actions, states, next states]`."""
    emission: Array
    """`[actions, next states, symbols]`."""


def improved(model: HMM, actions: Array, symbols: Array) -> tuple[HMM, Array]:
    """One iteration on `[time, stretches]`, and the mean log-likelihood before it."""
    count, states, size = model.emission.shape
    likelihoods = jnp.asarray(model.emission).mT.reshape(-1, states)
    pairs = actions * size + symbols
    ahead = model.transition.transpose(1, 0, 2).reshape(states, -1)
    rows = count * jnp.arange(actions.shape[1])

    def forward(belief: Array, step: Any) -> Any:
        action, pair = step
        joint = (belief @ ahead).reshape(-1, states)[rows + action] * likelihoods[pair]
        chance = joint.sum(-1, keepdims=True)
        return joint / chance, (belief, chance)

    def backward(carry: Any, step: Any) -> Any:
        (later, after, moves, shown), (action, pair, before, chance) = carry, step
        scaled = later * likelihoods[pair] / chance
        by_action = jax.nn.one_hot(action, count)[..., None] * scaled[:, None]
        arrived = by_action.reshape(len(pair), -1)
        shown = shown.at[pair].add(after * later)
        return (arrived @ ahead.T, before, moves + before.T @ arrived, shown), None

    start = jnp.broadcast_to(model.start, (actions.shape[1], states))
    last, (before, chance) = lax.scan(forward, start, (actions, pairs))
    end = jnp.ones_like(start), last, jnp.zeros_like(ahead), jnp.zeros_like(likelihoods)
    steps = actions, pairs, before, chance
    (at_start, _, moves, shown), _ = lax.scan(backward, end, steps, reverse=True)
    counts = HMM(
        (start * at_start).sum(0),
        (moves * ahead).reshape(states, count, states).transpose(1, 0, 2),
        shown.reshape(count, size, states).mT,
    )
    return jax.tree.map(_as_chances, counts), jnp.log(chance).mean()


def fit_hmm(
    key: Array, space: jt.Space, seen: jt.Experience, states: int, iterations: int = ITERATIONS
) -> tuple[HMM, Array]:
    """From a random start. Also gives the mean log-likelihood before each iteration."""
    moves, shown = jax.random.split(key)
    count = len(space.actions)
    transition = jax.random.exponential(moves, (count, states, states))
    emission = jax.random.exponential(shown, (states, len(space.observations)))
    # Alike for every action at first, or states tend to specialise by action.
    first = HMM(jnp.ones(states), transition, jnp.tile(emission, (count, 1, 1)))
    actions, symbols = (
        x.reshape(-1, STRETCH).T for x in (seen.action, seen.observation.argmax(-1))
    )
    start = jax.tree.map(_as_chances, first)
    return lax.scan(lambda model, _: improved(model, actions, symbols), start, length=iterations)


def likeliest(keys: Array, space: jt.Space, seen: jt.Experience, states: int) -> HMM:
    models, likelihoods = lax.map(lambda key: fit_hmm(key, space, seen, states), keys)
    return jax.tree.map(lambda each: each[likelihoods[:, -1].argmax()], models)


def predictor(question: jt.Question, model: HMM) -> jt.Learner:
    """Answers a tree of depth 1 by Bayes' rule, and learns nothing."""
    answers = jnp.einsum("ast,ato->soa", model.transition, model.emission)
    answers = answers.reshape(len(model.start), -1)

    def step(belief: Array, seen: jt.Experience, numbers: Any) -> tuple[Array, jt.Info]:
        y = belief @ answers
        likelihood = model.emission[seen.action] @ seen.observation
        belief = _as_chances(belief @ model.transition[seen.action] * likelihood)
        error = question.target(seen.observation, y) - y
        return belief, jt.Info(belief @ answers, error, question.condition(seen.action, y))

    return jt.custom_learner(question, lambda key: model.start, step, {})


def _as_chances(counts: Array) -> Array:
    counts += 1e-12 * counts.sum(-1, keepdims=True) + 1e-25  # nothing unseen is impossible
    return counts / counts.sum(-1, keepdims=True)
