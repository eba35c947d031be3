"""TD(lambda) networks (Tanner & Sutton, 2005), for chains and trees.

A node's error is also owed to the earlier predictions that had the node as their target, for as
long as every action on the way met its condition. Let p(i, k) be the node k links up from node i,
and q(i, k) the weight of the link from it to the next. The prediction that node i made k steps ago
has the eligibility

    e[t](i, 0) = c[t](i) sigma'(y[t](i))
    e[t](i, k) = c[t](p(i, k)) lambda q(i, k - 1) e[t-1](i, k - 1)

and row i of the weights changes by

    w[t+1] - w[t] = alpha sum_k (z[t] - y[t])(p(i, k)) e[t](i, k) x[t-k]

The rest is in the order of td.py. Any other linear network takes pair_traces.py.
"""

from typing import NamedTuple

import chex
import jax
import numpy as np
from jax import Array

from jtdnet.common.arrays import push, pytree
from jtdnet.common.checks import InputError
from jtdnet.learners.options import GVFTraces
from jtdnet.learners.pair_traces import PairTraces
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
from jtdnet.network.answers import (
    MAX_WEIGHTS,
    Answer,
    Features,
    LinearAnswer,
    checked_answer,
    require_linear_answer,
)
from jtdnet.network.graph import Lineage, lineage, reachable
from jtdnet.network.gvfs import GVFQuestion
from jtdnet.network.questions import LinearQuestion, Question, require_linear
from jtdnet.network.space import Experience


class Window(NamedTuple):
    """Row k is about the predictions made k steps ago."""

    x: Features
    eligibility: Array


@pytree
class WindowTraces(OnlineRule):
    """A trace ends after `depth` steps, so a window of that many x stands in for it."""

    question: LinearQuestion
    answer: LinearAnswer
    optimizer: Transformation

    @property
    def hyperparameters(self) -> dict[str, float | None]:
        return super().hyperparameters | {"lam": None}

    def no_memory(self, w: Array, x: Features, y: Array) -> Window:
        return empty_window(Window(x, y), len(self.family.ancestors))

    @checked
    def step(
        self, state: LearnerState, experience: Experience, hyperparameters: Hyperparameters
    ) -> tuple[LearnerState, Info]:
        question, answer = self.question, self.answer
        no_traces = state.memory._replace(eligibility=0 * state.memory.eligibility)
        state, experience = begun(question, answer, state, experience, no_traces)
        x = state.x
        y, c, x_next, z = self.until_target(state, experience)

        family = self.family
        p, q = family.ancestors, family.link_weights(question)
        e = push(answer.slope(y), hyperparameters["lam"] * q * state.memory.eligibility) * c[p]
        xs = push(x, state.memory.x)
        chex.assert_equal_shape([p, q, e])

        def rule(base: Array, alpha: Array | float) -> Array:
            d = alpha * e * (z - y)[p]
            if answer.gate is None:
                return base + d.T @ xs.vector
            return jax.lax.scan(add_row, base, (xs, d))[0]

        def add_row(base: Array, row: tuple[Features, Array]) -> tuple[Array, None]:
            x_then, d = row
            return answer.add_outer(base, x_then, d), None

        alpha, loss = hyperparameters["alpha"], squared(z - y, c)
        w_next, optimizer = update(self, rule, alpha, state, experience, loss)
        y_next = answer.predict(w_next, x_next)
        state = LearnerState(w_next, x_next, y_next, optimizer, Window(xs, e))
        return state, Info(y_next, z - y, c)

    @property
    def family(self) -> Lineage:
        family = lineage(self.question)
        assert family is not None
        return family


def td_lambda(
    question: Question, answer: Answer | None = None, *, optimizer: Optimizer = None
) -> Learner:
    """TD with eligibility traces (Tanner & Sutton, 2005). With `lam=0` it is `td`.

    A node's error is also owed to each earlier prediction whose target led to that node:

        w[t+1] - w[t] = alpha sum_j (z[t] - y[t])(j) e[t](i, j)

    for the weights of node i. At each step the trace e(i, j) moves one link on, and is multiplied
    by lambda, by the link's weight and by the condition c(j).

    Args:
        question: A linear question network without options; or GVFs, whose traces follow each
            one's own discount and importance ratio.
        answer: A linear answer network; `linear_answer()` by default.
        optimizer: An optax transformation or schedule. `alpha` then scales its updates, and is 1 by
            default.

    Returns:
        A `Learner` that takes `alpha` and `lam`.

    Example:
        >>> jt.td_lambda(jt.tree(jt.ring().space, 3)).hyperparameters
        {'alpha': None, 'lam': None}
    """
    linear = require_linear_answer(checked_answer(question, answer), "TD(lambda)")
    if isinstance(question, GVFQuestion):
        return GVFTraces(question, linear, checked_optimizer(optimizer, question, linear))
    question = require_linear(question, "TD(lambda)")
    if lineage(question) is not None:
        return WindowTraces(question, linear, checked_optimizer(optimizer, question, linear))
    if len(reachable(question)) * np.prod(linear.shape(question)) > MAX_WEIGHTS:
        raise InputError(f"the traces are past the limit of {MAX_WEIGHTS:,} numbers")
    return PairTraces(question, linear, checked_optimizer(optimizer, question, linear))
