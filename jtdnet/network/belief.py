"""An answer network whose state is a belief: a distribution h over hidden units.

    h[t+1] = normalise((h[t] T[a[t]]) * E[a[t]](o[t+1]))        y[t] = h[t] V

T holds the chance of moving between units, E the chance of each observation in each, and V each
unit's answer to each question. Any POMDP with few enough states can be written this way, which is
not true of a logistic layer, since Bayes' rule divides.
"""

import math
from collections.abc import Iterable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jtdnet.common import checks, printing
from jtdnet.common.arrays import pytree, static, take
from jtdnet.common.checks import InputError
from jtdnet.network.answers import MAX_WEIGHTS
from jtdnet.network.questions import Question
from jtdnet.network.symbols import Alphabet

DEFAULT_UNITS = (8, 16, 48)
STAYING = 1 / 6  # about the first odds of staying in a unit; more would hide short cycles


class Model(NamedTuple):
    """Probabilities."""

    transition: Array
    """`[units, actions, next units]`."""
    emission: Array
    """`[actions + 1, symbols + 1, units]`. The last action is a reset, and the last symbol, which
    stands for nothing seen, has chance 1."""
    start: Array
    """`[units]`, at an episode's start."""


class Logits(NamedTuple):
    """What is learned of a `Model`. Most worlds show the same whichever action led to a state."""

    transition: Array
    emission: Array
    emission_by_action: Array
    start: Array


@pytree
class BeliefAnswer(printing.BySettings):
    units: tuple[int, ...] = static()
    """The size of each member, smallest first. Their predictions are mixed by recent likelihood."""

    def size(self, question: Question) -> int:
        """The number of weights."""
        actions, symbols = len(question.space.actions), Alphabet(question.space).size
        return sum(k * ((actions + 1) * (k + symbols) + len(question)) for k in self.units)

    def check(self, question: Question) -> None:
        if self.size(question) > MAX_WEIGHTS // 8:
            raise InputError(
                f"the belief network is past the limit of {MAX_WEIGHTS // 8:,} weights; "
                "use fewer units"
            )


def first_logits(alphabet: Alphabet, actions: int, units: int, key: Array) -> Logits:
    moves, shown = jax.random.split(key)
    emission = jax.random.normal(shown, (alphabet.size, units), jnp.float32).astype(float)
    noise = jax.random.normal(moves, (units, actions, units), jnp.float32).astype(float)
    return Logits(
        noise + math.log(STAYING * units) * jnp.eye(units)[:, None],
        emission.at[alphabet.ending].add(-3.0),
        jnp.zeros((actions + 1, alphabet.size, units)),
        jnp.zeros(units),
    )


def log_model(alphabet: Alphabet, logits: Logits) -> Model:
    """The logarithm of each probability."""
    emission = logits.emission[None] + logits.emission_by_action
    emission -= jnp.log(alphabet.totals(jnp.exp(emission)))
    return Model(
        jax.nn.log_softmax(logits.transition),
        jnp.pad(emission, ((0, 0), (0, 1), (0, 0))),
        jax.nn.log_softmax(logits.start),
    )


def rows(emission: Array, action: Array, symbols: Array) -> Array:
    """`[..., factors, units]`: the emission's row for each of `symbols[..., factors]`."""
    index = action[..., None] * emission.shape[1] + symbols
    return take(emission.reshape(-1, emission.shape[-1]), index)


def weighed(prior: Array, log_likelihood: Array) -> tuple[Array, Array]:
    """Bayes' rule: the posterior, and the logarithm of the chance of what was seen."""
    most = log_likelihood.max(-1, keepdims=True)
    joint = prior * jnp.exp(log_likelihood - most)
    total = joint.sum(-1, keepdims=True)
    return joint / total, (jnp.log(total) + most)[..., 0]


def advance(model: Model, h: Array, action: Array, symbols: Array) -> tuple[Array, Array]:
    """The next belief, and the logarithm of the chance that `h` gave the observation."""
    log_likelihood = jnp.log(rows(model.emission, action, symbols)).sum(0)
    return weighed(through(model.transition, h, action), log_likelihood)


def through(matrices: Array, vector: Array, action: Array) -> Array:
    """`vector @ matrices[:, action]`."""
    units, actions, _ = matrices.shape
    if actions > 8:
        return vector @ lax.dynamic_index_in_dim(matrices, action, 1, keepdims=False)
    # With few actions, multiplying by all of their matrices is quicker than copying one out.
    return take((vector @ matrices.reshape(units, -1)).reshape(actions, units), action)


def begin(model: Model, symbols: Array) -> Array:
    """The belief at an episode's start, given what the reset showed."""
    return weighed(model.start, jnp.log(take(model.emission[-1], symbols)).sum(0))[0]


def belief_answer(units: int | Sequence[int] = DEFAULT_UNITS) -> BeliefAnswer:
    """An answer network for bits and categories, whose state is a distribution over hidden units.

        h[t+1] = normalise((h[t] T[a[t]]) * E[a[t]](o[t+1]))        y[t] = h[t] V

    Args:
        units: The size of h. With several sizes there is a network of each, and their predictions
            are mixed by how well each has lately foreseen the observations. The largest should be
            about twice the number of hidden states.

    Returns:
        An answer network for `belief_td`.
    """
    sizes = list(units) if isinstance(units, Iterable) and not isinstance(units, str) else [units]
    checked = sorted(checks.whole("units", size, maximum=4096) for size in sizes)
    checks.whole("the number of sizes in units", len(checked), maximum=16)
    return BeliefAnswer(tuple(checked))
