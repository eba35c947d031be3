"""TD(lambda) networks (Tanner & Sutton, 2005).

A node's error is also owed to the earlier predictions that had the node as their target, for as
long as every action on the way met its condition.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jtdnet.arrays import push, pytree
from jtdnet.checks import InputError
from jtdnet.learners.base import (
    Learner,
    NetworkLearner,
    Optimizer,
    Step,
    as_optimizer,
    empty_window,
)
from jtdnet.network.answers import (
    MAX_WEIGHTS,
    Answer,
    Features,
    LinearAnswer,
    checked_answer,
    require_linear_answer,
)
from jtdnet.network.graph import Lineage, lineage, reachable
from jtdnet.network.questions import LinearQuestion, Question, require_linear


class Window(NamedTuple):
    """Row k is about the predictions made k steps ago."""

    x: Features
    eligibility: Array


@pytree
class TraceLearner(NetworkLearner):
    question: LinearQuestion
    answer: LinearAnswer

    @property
    def hyperparameters(self) -> dict[str, float | None]:
        return {**super().hyperparameters, "lam": None}


@pytree
class WindowTraces(TraceLearner):
    """For chains and trees, where a trace ends after `depth` steps."""

    @property
    def family(self) -> Lineage:
        family = lineage(self.question)
        assert family is not None
        return family

    def empty_memory(self, weights: Array, x: Features) -> Window:
        return empty_window(Window(x, jnp.zeros(len(self.question))), len(self.family.ancestors))

    def add_update(self, base: Array, alpha: Array | float, step: Step) -> tuple[Array, Window]:
        state, family = step.state, self.family
        decay = step.hyperparameters["lam"] * family.link_weights(self.question)
        older = decay * state.memory.eligibility
        eligibility = push(self.answer.slope(state.y), older) * step.c[family.ancestors]
        xs = push(state.x, state.memory.x)
        d = alpha * eligibility * step.error[family.ancestors]
        if self.answer.gate is None:
            return base + d.T @ xs.vector, Window(xs, eligibility)
        base, _ = jax.lax.scan(lambda w, row: (self.answer.add_outer(w, *row), None), base, (xs, d))
        return base, Window(xs, eligibility)


@pytree
class PairTraces(TraceLearner):
    """For any linear network: a trace from each node to every node that its target leads to."""

    def empty_memory(self, weights: Array, x: Features) -> Array:
        return jnp.zeros((len(reachable(self.question)), *weights.shape))

    def add_update(self, base: Array, alpha: Array | float, step: Step) -> tuple[Array, Array]:
        state, n = step.state, len(self.question)
        reach = reachable(self.question)
        nodes, real = np.maximum(reach, 0), reach >= 0
        no_data = jnp.zeros(len(self.question.space.observations))
        q = jax.jacobian(self.question.target, argnums=1)(no_data, jnp.zeros(n))
        links = q[nodes[:, None], nodes[None]] * (real[:, None] & real[None])

        traces = step.hyperparameters["lam"] * jnp.einsum("j...im,jki->k...im", state.memory, links)
        traces = traces.at[0].set(
            self.answer.add_outer(traces[0], state.x, self.answer.slope(state.y))
        )
        traces = jnp.einsum("j...im,ji->j...im", traces, step.c[nodes])
        return base + alpha * jnp.einsum("j...im,ji->...im", traces, step.error[nodes]), traces


def td_lambda(
    question: Question, answer: Answer | None = None, *, optimizer: Optimizer = None
) -> Learner:
    """TD with eligibility traces. It takes `alpha` and `lam`; `lam=0` is the 2004 rule."""
    question = require_linear(question, "TD(lambda)")
    linear = require_linear_answer(checked_answer(question, answer), "TD(lambda)")
    if lineage(question) is not None:
        return WindowTraces(question, linear, as_optimizer(optimizer))
    if len(reachable(question)) * np.prod(linear.shape(question)) > MAX_WEIGHTS:
        raise InputError(f"the traces are past the limit of {MAX_WEIGHTS:,} numbers")
    return PairTraces(question, linear, as_optimizer(optimizer))
