"""Learning option-conditional questions (Sutton, Rafols & Koop, 2005).

Let beta be the chance that a node's option ends at this step, which is 1 for a node with no option.
Its c is 1 while its option is executed and 0 otherwise or, off-policy, the importance ratio. Then

    z[t] = beta[t+1] z(o[t+1], y~[t+1]) + (1 - beta[t+1]) y~[t+1]
    e[t] = c[t] (lambda (1 - beta[t]) e[t-1] + dy[t]/dw)
    w[t+1] - w[t] = alpha (z[t] - y[t]) e[t]

The rest is in the order of td.py.
"""

import abc

import jax.numpy as jnp
import numpy as np
from jax import Array

from jtdnet.common.arrays import pytree, static
from jtdnet.common.checks import InputError
from jtdnet.learners.parts.base import Hyperparameters, Info, Learner, LearnerState, checked
from jtdnet.learners.parts.episodes import begun, unless_idle
from jtdnet.learners.parts.off_policy import option_ratio, unsupported, while_executed
from jtdnet.learners.parts.online import OnlineRule
from jtdnet.learners.parts.optimizers import (
    Optimizer,
    Transformation,
    checked_optimizer,
    squared,
    update,
)
from jtdnet.network.answers import (
    Answer,
    Features,
    LinearAnswer,
    checked_answer,
    require_linear_answer,
)
from jtdnet.network.gvfs import GVFQuestion
from jtdnet.network.questions import OptionQuestion, Question
from jtdnet.network.space import Experience


class OwnTraces(OnlineRule):
    """A trace along each node's own discounting. With a discount for 1 - beta, it serves GVFs."""

    answer: LinearAnswer

    @abc.abstractmethod
    def continuation(self, observation: Array) -> Array:
        """The weight of each node in its own target."""

    def no_memory(self, w: Array, x: Features, y: Array) -> Array:
        return jnp.zeros_like(w)

    @checked
    def step(
        self, state: LearnerState, experience: Experience, hyperparameters: Hyperparameters
    ) -> tuple[LearnerState, Info]:
        question, answer = self.question, self.answer
        state, experience = begun(question, answer, state, experience)
        w, x = state.weights, state.x
        y, c, x_next, z = self.until_target(state, experience)

        def by_node(values: Array) -> Array:
            return jnp.broadcast_to(values[:, None], w.shape)

        e = by_node(c) * answer.add_outer(state.memory, x, answer.slope(y))
        decayed = by_node(hyperparameters["lam"] * self.continuation(experience.observation)) * e

        def rule(base: Array, alpha: Array | float) -> Array:
            # The trace holds c. A second factor of it would square an importance ratio.
            return base + by_node(alpha * (z - y)) * e

        alpha, loss = hyperparameters["alpha"], squared(z - y, c)
        w_next, optimizer = update(self, rule, alpha, state, experience, loss)
        y_next = answer.predict(w_next, x_next)
        return LearnerState(w_next, x_next, y_next, optimizer, decayed), Info(y_next, z - y, c)


@pytree
class GVFTraces(OwnTraces):
    question: GVFQuestion
    answer: LinearAnswer
    optimizer: Transformation

    @property
    def hyperparameters(self) -> dict[str, float | None]:
        return super().hyperparameters | {"lam": None}

    def continuation(self, observation: Array) -> Array:
        return self.question.discounts(observation)


@pytree
class OptionTD(OwnTraces):
    question: OptionQuestion
    answer: LinearAnswer
    optimizer: Transformation
    off_policy: bool = static()

    @property
    def hyperparameters(self) -> dict[str, float | None]:
        return super().hyperparameters | {"lam": 0.0}

    def continuation(self, observation: Array) -> Array:
        return 1 - self.question.termination(observation)

    def condition(self, experience: Experience, y: Array) -> Array:
        weigh = option_ratio if self.off_policy else while_executed
        c = weigh(self.question, experience, self.question.condition(experience.action, y))
        return unless_idle(c, self.question, experience)

    def check_policy(self, policy: np.ndarray) -> None:
        space = self.question.space
        if self.off_policy and (reason := unsupported(self.question, policy)):
            raise InputError(reason)
        for index in sorted(set(self.question.options) - {-1}):
            if not self.off_policy and not policy[len(space.actions) + index]:
                name = space.options[index].name
                raise InputError(f"the policy never executes {name!r}; learn it with off_policy")


def option_td(
    question: Question,
    answer: Answer | None = None,
    *,
    off_policy: bool = False,
    optimizer: Optimizer = None,
) -> Learner:
    """TD for questions about options (Sutton, Rafols & Koop, 2005).

        e[t] = c[t] (lambda (1 - beta[t]) e[t-1] + dy[t]/dw)
        w[t+1] - w[t] = alpha (z[t] - y[t]) e[t]

    where beta is the chance that the node's option ends.

    Args:
        question: A linear question network in which some `Node` has an option.
        answer: A linear answer network; `linear_answer()` by default.
        off_policy: If False, c is 1 while the node's option is executed, which needs
            `Experience.option`. If True, c is the importance ratio, which needs
            `Experience.probability`.
        optimizer: An optax transformation or schedule. `alpha` then scales its updates, and is 1 by
            default.

    Returns:
        A `Learner` that takes `alpha`, and optionally `lam` for traces along each option's own
        steps.

    Example:
        >>> jt.option_td(jt.compass_questions(jt.compass().space)).hyperparameters
        {'alpha': None, 'lam': 0.0}
    """
    if not isinstance(question, OptionQuestion):
        raise InputError("no node is conditional on an option; use the TD learner")
    linear = require_linear_answer(checked_answer(question, answer), "learning options")
    return OptionTD(question, linear, checked_optimizer(optimizer, question, linear), off_policy)
