"""An answer network whose state is a belief: a distribution h over hidden units.

    h[t+1] = normalise((h[t] T[a[t]]) * E[a[t]](o[t+1]))        y[t] = h[t] V

T holds the chance of moving between units, E the chance of each observation in each, and V each
unit's answer to each question. Any POMDP with few enough states can be written this way, which is
not true of a logistic layer, since Bayes' rule divides.
"""

import math
from collections.abc import Callable, Iterable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jtdnet.common import checks, printing
from jtdnet.common.arrays import pytree, static, take
from jtdnet.common.checks import InputError
from jtdnet.network.answers import MAX_WEIGHTS
from jtdnet.network.questions import Question
from jtdnet.network.symbols import Alphabet, Steps

DEFAULT_UNITS = (8, 16, 48)  # the small ones learn first, and the largest learns most
MAX_UNITS, MAX_MEMBERS = 4096, 16
MAX_BELIEF_WEIGHTS = MAX_WEIGHTS // 8  # learning keeps several copies of each
STAYING = 1 / 6  # about the first odds of staying in a unit; more would hide short cycles
ENDING = -3.0  # added to the first log-odds of a true end, which most steps are not
FEW_ACTIONS = 8  # up to so many, using every action's matrix is quicker than copying one out


class Model(NamedTuple):
    """Probabilities."""

    transition: Array
    """`[units, actions, next units]`. With few rewards, each action is there once for each."""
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
        alphabet = Alphabet(question.space)
        actions, symbols = len(question.space.actions) * len(alphabet.rewards), alphabet.size
        return sum(k * ((actions + 1) * (k + symbols) + len(question)) for k in self.units)

    def check(self, question: Question) -> None:
        if self.size(question) > MAX_BELIEF_WEIGHTS:
            raise InputError(
                f"the belief network is past the limit of {MAX_BELIEF_WEIGHTS:,} weights; "
                "use fewer units"
            )


def first_logits(
    alphabet: Alphabet, actions: int, sizes: Sequence[int], key: Array
) -> list[Logits]:
    # A longer draw begins with a shorter one, so one serves all members, and compiles once.
    most = max(sizes) * max(actions * max(sizes), alphabet.size)
    keys = jax.vmap(jax.random.split)(jax.random.split(key, len(sizes))).ravel()
    normal = jax.vmap(lambda key: jax.random.normal(key, (most,), jnp.float32))(keys).astype(float)
    ending = ENDING * (np.arange(alphabet.size) == alphabet.ending)[:, None]
    return [
        Logits(
            moves[: k * actions * k].reshape(k, -1, k) + math.log(STAYING * k) * np.eye(k)[:, None],
            shown[: alphabet.size * k].reshape(-1, k) + ending,
            jnp.zeros((actions + 1, alphabet.size, k)),
            jnp.zeros(k),
        )
        for k, moves, shown in zip(sizes, normal[::2], normal[1::2], strict=True)
    ]


def model_of(alphabet: Alphabet, logits: Logits, live: Array | bool = True) -> Model:
    """Only `live` units can be reached. Learning keeps logits too small to overflow."""

    def chances(logits: Array, in_rows: Callable = jnp.asarray) -> Array:
        odds = in_rows(jnp.where(jnp.broadcast_to(live, logits.shape), jnp.exp(logits), 0))
        return (odds / odds.sum(-1, keepdims=True)).reshape(logits.shape)

    odds = jnp.exp(logits.emission[None] + logits.emission_by_action)
    emission = jnp.pad(odds / alphabet.totals(odds), ((0, 0), (0, 1), (0, 0)), constant_values=1)
    return Model(chances(logits.transition, alphabet.by_action), emission, chances(logits.start))


def safely_padded(model: Model) -> Model:
    """Padding shows what a real unit does, or it could be so much likelier that they round to 0."""
    shown = jnp.where(model.start[None, None] > 0, model.emission, model.emission[..., :1])
    return model._replace(emission=shown)


def likelihood(emission: Array, action: Array, symbols: Array) -> tuple[Array, Array]:
    """Each unit's chance of `symbols[..., factors]` over the largest, and that one's logarithm."""
    table = emission.reshape(-1, emission.shape[-1])
    rows = action[..., None] * emission.shape[1] + symbols
    # The logarithm is taken of whichever has fewer entries.
    log = take(jnp.log(table), rows) if rows.size > len(table) else jnp.log(take(table, rows))
    log = log.sum(-2)
    return jnp.exp(log - log.max(-1, keepdims=True)), log.max(-1)


def weighed(prior: Array, likelihood: Array) -> tuple[Array, Array]:
    """Bayes' rule: the posterior, and the chance of what was seen."""
    joint = prior * likelihood
    total = joint.sum(-1, keepdims=True)
    return joint / total, total[..., 0]


def bayes_step(model: Model, h: Array, step: Steps) -> tuple[Array, Array]:
    """The next belief, and the logarithm of the chance that `h` gave the observation."""
    seen, log_scale = likelihood(model.emission, step.action, step.symbols)
    h_next, chance = weighed(through(model.transition, h, step.action), seen)
    return h_next, jnp.log(chance) + log_scale


def through(matrices: Array, vector: Array, action: Array) -> Array:
    """`vector @ matrices[:, action]`."""
    units, actions, _ = matrices.shape
    if actions > FEW_ACTIONS:
        return vector @ lax.dynamic_index_in_dim(matrices, action, 1, keepdims=False)
    return take((vector @ matrices.reshape(units, -1)).reshape(actions, units), action)


def before(model: Model, h: Array, step: Steps) -> Array:
    """`h`, or at an episode's start the belief given what the reset showed."""
    shown, _ = likelihood(model.emission[-1:], jnp.int32(0), step.start)
    return jnp.where(step.first, weighed(model.start, shown)[0], h)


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
    checked = sorted(checks.whole("units", size, maximum=MAX_UNITS) for size in sizes)
    checks.whole("the number of sizes in units", len(checked), maximum=MAX_MEMBERS)
    return BeliefAnswer(tuple(checked))
