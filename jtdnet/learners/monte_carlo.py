"""Online Monte Carlo: each prediction learns from the outcome itself, once it has arrived.

Let p(i, k) be the node k links up from node i, r(i, k) the product of the weights of those links,
and d the number of links to the root. The prediction that node i made at step s has the outcome
and the condition

    G = sum_k r(i, k) (P o[s+k+1])(p(i, k))        C = prod_k c[s+k](p(i, k))        k = 0, ..., d

Both are whole at step t = s + d, or sooner at a true end, and the weights then change by

    w[t+1] - w[t] = alpha (G - y) C dy/dw,  where y = u(W[t], x[s])(i)

The rest is in the order of td.py. The TD error z - y is reported, but not learned from.
"""

from typing import NamedTuple

import chex
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jtdnet.common.arrays import PyTree, push, pytree
from jtdnet.common.checks import InputError
from jtdnet.learners.parts.base import (
    Hyperparameters,
    Info,
    Learner,
    LearnerState,
    checked,
    empty_window,
)
from jtdnet.learners.parts.episodes import begun
from jtdnet.learners.parts.online import OnlineRule
from jtdnet.learners.parts.optimizers import (
    Optimizer,
    Transformation,
    checked_optimizer,
    squared,
    update,
)
from jtdnet.network.answers import Answer, checked_answer
from jtdnet.network.graph import Lineage, lineage
from jtdnet.network.questions import LinearQuestion, Question, require_linear
from jtdnet.network.space import Experience


class Returns(NamedTuple):
    """Row k is about the predictions made k steps ago."""

    total: Array
    """The part of each outcome seen so far."""
    condition: Array
    """The product of the conditions met on the way."""

    def advance(self, question: LinearQuestion, observation: Array, c: Array) -> "Returns":
        family = require_lineage(question)
        n = len(question)
        reach = jnp.cumprod(push(jnp.ones(n), family.link_weights(question)), axis=0)
        data = question.target(observation, jnp.zeros(n))
        return Returns(
            push(jnp.zeros(n), self.total) + reach * data[family.ancestors],
            push(jnp.ones(n), self.condition) * c[family.ancestors],
        )


def _whole_rows(question: LinearQuestion) -> np.ndarray:
    """`[depth, n]`: 1 in the row where each node's outcome is whole."""
    alive = require_lineage(question).alive
    return (np.arange(len(alive))[:, None] == alive.sum(0)[None] - 1).astype(float)


def require_lineage(question: Question) -> Lineage:
    family = lineage(require_linear(question, "Monte Carlo"))
    if family is None:
        raise InputError(
            "Monte Carlo needs chains or trees: at most one node in each target, and no loops"
        )
    return family


@pytree
class MonteCarlo(OnlineRule):
    question: LinearQuestion
    answer: Answer
    optimizer: Transformation

    def no_memory(self, w: PyTree, x: PyTree, y: Array) -> PyTree:
        zeros = jnp.zeros(require_lineage(self.question).ancestors.shape)
        return empty_window(x, len(zeros)), Returns(zeros, zeros)

    @checked
    def step(
        self, state: LearnerState, experience: Experience, hyperparameters: Hyperparameters
    ) -> tuple[LearnerState, Info]:
        question, answer = self.question, self.answer
        state, experience = begun(question, answer, state, experience)
        w, x = state.weights, state.x
        y, c, x_next, z = self.until_target(state, experience)

        xs, outcomes = state.memory
        xs, outcomes = push(x, xs), outcomes.advance(question, experience.observation, c)
        whole = jnp.asarray(_whole_rows(question))
        if experience.terminal is not None:
            whole = jnp.where(
                experience.terminal, require_lineage(question).alive.astype(float), whole
            )
        due = outcomes.condition * whole
        loss = squared(outcomes.total - jax.vmap(answer.predict, (None, 0))(w, xs), due)
        chex.assert_equal_shape([outcomes.total, due])

        def rule(base: PyTree, alpha: Array | float) -> PyTree:
            def add_row(base: PyTree, row: tuple[PyTree, Array, Array]) -> tuple[PyTree, None]:
                x_then, outcome, condition = row
                # Today's weights: a stored prediction would be corrected twice for the same error.
                y_then = answer.predict(w, x_then)
                d = alpha * condition * (outcome - y_then)
                return answer.add_gradient(base, w, x_then, y_then, d), None

            return jax.lax.scan(add_row, base, (xs, outcomes.total, due))[0]

        w_next, optimizer = update(self, rule, hyperparameters["alpha"], state, experience, loss)
        y_next = answer.predict(w_next, x_next)
        state = LearnerState(w_next, x_next, y_next, optimizer, (xs, outcomes))
        return state, Info(y_next, z - y, c)


def monte_carlo(
    question: Question, answer: Answer | None = None, *, optimizer: Optimizer = None
) -> Learner:
    """Supervised learning of each node from its outcome G, once all of that has arrived.

        w[t+1] - w[t] = alpha (G - y) C dy/dw

    C is the product of the conditions on the way, so a node learns only if all its actions were
    taken.

    Args:
        question: Chains or trees: at most one node in each target, and no loops.
        answer: A linear or function answer network; `linear_answer()` by default.
        optimizer: An optax transformation or schedule. `alpha` then scales its updates, and is 1 by
            default.

    Returns:
        A `Learner` that takes `alpha`.

    Example:
        >>> jt.monte_carlo(jt.chain(jt.ring().space, 5)).hyperparameters
        {'alpha': None}
    """
    require_lineage(question)
    answer = checked_answer(question, answer)
    return MonteCarlo(
        require_linear(question, "Monte Carlo"),
        answer,
        checked_optimizer(optimizer, question, answer),
    )
