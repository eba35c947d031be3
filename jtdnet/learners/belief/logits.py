"""How a belief network's logits move: by Adam, and never until a chance is 0."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jtdnet.network.belief import Logits, Model
from jtdnet.network.symbols import Alphabet

# Stored states go on under these numbers, so another value needs a setting of its own.
MOMENTUM, MEAN_SQUARE, EPSILON = 0.8, 0.99, 1e-16  # Adam's
RATES = Logits._make([1.0, 1.0, 0.1, 1.0])  # what an action shows by itself is seldom real
ENTROPY = Model._make([2.0, 1.0, 0.0])  # in steps: it keeps what is little seen from hardening
RAREST = 10  # a chance stays above one in so many times the steps


class Training(NamedTuple):
    logits: Logits
    mean: Logits
    mean_square: Logits
    updates: Array
    lead: Array
    """How much likelier new steps have lately been under these logits than under their mean."""

    @classmethod
    def of(cls, logits: Logits) -> "Training":
        zeros = jax.tree.map(jnp.zeros_like, logits)
        return cls(logits, zeros, zeros, jnp.int32(0), jnp.zeros(()))


def logit_gradient(alphabet: Alphabet, model: Model, counts: Model, t: Array) -> Logits:
    """Of the log-likelihood plus the entropy over t. `counts` is that by each log-chance."""

    def with_entropy(count: Array, chance: Array, bonus: float) -> Array:
        return count - bonus / t * chance * jnp.log(jnp.where(chance > 0, chance, 1))

    moves, shown, start = jax.tree.map(with_entropy, counts, model, ENTROPY)
    shown = shown[:, :-1] - model.emission[:, :-1] * alphabet.totals(shown[:, :-1])
    left = alphabet.by_action(moves).sum(-1, keepdims=True)
    moves -= (alphabet.by_action(model.transition) * left).reshape(moves.shape)
    return Logits(moves, shown.sum(0), shown, start - model.start * start.sum())


def adam_step(training: Training, gradient: Logits, alpha: Array) -> Training:
    """Written out, since optax's Adam fails under strict dtype promotion."""
    mean = jax.tree.map(lambda m, g: m + (1 - MOMENTUM) * (g - m), training.mean, gradient)
    square = jax.tree.map(
        lambda v, g: v + (1 - MEAN_SQUARE) * (g * g - v), training.mean_square, gradient
    )
    n = (training.updates + 1).astype(float)

    def moved(logit: Array, rate: float, m: Array, v: Array) -> Array:
        size = jnp.sqrt(v / (1 - MEAN_SQUARE**n) + EPSILON)
        return logit + alpha * rate * m / (1 - MOMENTUM**n) / size

    logits = jax.tree.map(moved, training.logits, RATES, mean, square)
    return Training(logits, mean, square, training.updates + 1, training.lead)


def kept_possible(alphabet: Alphabet, logits: Logits, live: Array, t: Array) -> Logits:
    """No chance falls far below 1 / t, so that what first happens late is soon learned."""
    floor = -jnp.log(RAREST * t)
    emission = jnp.clip(logits.emission, 2 * floor, -2 * floor)
    emission -= jnp.log(alphabet.totals(jnp.exp(emission)))
    reached = jnp.tile(live, len(alphabet.rewards))[None, None]
    moves = jax.nn.log_softmax(alphabet.by_action(logits.transition), where=reached)
    return Logits(
        jnp.maximum(moves.reshape(logits.transition.shape), floor),
        jnp.maximum(emission, floor),
        jnp.clip(logits.emission_by_action, floor / 2, -floor / 2),
        jnp.maximum(jax.nn.log_softmax(logits.start, where=live), floor),
    )
