"""Online Monte Carlo: each prediction learns from the outcome itself, once it has arrived."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jtdnet.arrays import PyTree, push, pytree
from jtdnet.checks import InputError
from jtdnet.learners.base import (
    Learner,
    NetworkLearner,
    Optimizer,
    Step,
    as_optimizer,
    empty_window,
)
from jtdnet.network.answers import Answer, checked_answer
from jtdnet.network.graph import Lineage, lineage
from jtdnet.network.questions import LinearQuestion, Question, require_linear


class Outcomes(NamedTuple):
    """Row k is about the predictions made k steps ago."""

    total: Array
    """The part of each outcome seen so far."""
    condition: Array
    """The product of the conditions met on the way."""

    def advance(self, question: LinearQuestion, observation: Array, c: Array) -> "Outcomes":
        family = require_lineage(question)
        n = len(question)
        reach = jnp.cumprod(push(jnp.ones(n), family.link_weights(question)), axis=0)
        data = question.target(observation, jnp.zeros(n))
        return Outcomes(
            push(jnp.zeros(n), self.total) + reach * data[family.ancestors],
            push(jnp.ones(n), self.condition) * c[family.ancestors],
        )


def no_outcomes(question: LinearQuestion) -> Outcomes:
    zeros = jnp.zeros(require_lineage(question).ancestors.shape)
    return Outcomes(zeros, zeros)


def complete(question: LinearQuestion) -> np.ndarray:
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
class MonteCarlo(NetworkLearner):
    question: LinearQuestion

    def empty_memory(self, weights: PyTree, x: PyTree) -> PyTree:
        outcomes = no_outcomes(self.question)
        return empty_window(x, len(outcomes.total)), outcomes

    def add_update(self, base: PyTree, alpha: Array | float, step: Step) -> tuple[PyTree, PyTree]:
        weights, (xs, outcomes) = step.state.weights, step.state.memory
        xs = push(step.state.x, xs)
        outcomes = outcomes.advance(self.question, step.experience.observation, step.c)

        def add(base: PyTree, row: tuple[PyTree, Array, Array]) -> tuple[PyTree, None]:
            x, outcome, due = row
            # Today's weights: a stored prediction would be corrected twice for the same error.
            y = self.answer.predict(weights, x)
            return self.answer.add_gradient(base, weights, x, y, alpha * due * (outcome - y)), None

        due = outcomes.condition * complete(self.question)
        return jax.lax.scan(add, base, (xs, outcomes.total, due))[0], (xs, outcomes)


def monte_carlo(
    question: Question, answer: Answer | None = None, *, optimizer: Optimizer = None
) -> Learner:
    """Supervised learning of a chain or tree. A node learns only if all its actions were taken."""
    require_lineage(question)
    answer = checked_answer(question, answer)
    return MonteCarlo(require_linear(question, "Monte Carlo"), answer, as_optimizer(optimizer))
