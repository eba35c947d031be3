"""Learning option-conditional questions (Sutton, Rafols & Koop, 2005).

Let beta be the chance that a node's option ends at this step, which is 1 for a node with no option.
Its c is 1 while its option is executed and 0 otherwise or, off-policy, the importance ratio. Then

    z[t] = beta[t+1] z(o[t+1], y~[t+1]) + (1 - beta[t+1]) y~[t+1]
    e[t] = c[t] (lambda (1 - beta[t]) e[t-1] + dy[t]/dw)
    w[t+1] - w[t] = alpha (z[t] - y[t]) e[t]

The rest is in the order of td.py.
"""

import chex
import jax.numpy as jnp
import numpy as np
from jax import Array

from jtdnet.arrays import pytree, static
from jtdnet.checks import InputError
from jtdnet.learners.base import Hyperparameters, Info, Learner, LearnerState, checked_inputs
from jtdnet.learners.episodes import begun, unless_missing, unless_terminal
from jtdnet.learners.optimizers import (
    Optimizer,
    Transformation,
    checked_optimizer,
    default_alpha,
    init_optimizer,
    squared,
    update,
)
from jtdnet.network.answers import (
    Answer,
    LinearAnswer,
    checked_answer,
    forget,
    require_linear_answer,
)
from jtdnet.network.questions import OptionQuestion, Question
from jtdnet.space import Experience


@pytree
class OptionTD(Learner):
    question: OptionQuestion
    answer: LinearAnswer
    optimizer: Transformation
    off_policy: bool = static()

    @property
    def hyperparameters(self) -> dict[str, float | None]:
        return {"alpha": default_alpha(self.optimizer), "lam": 0.0}

    @property
    def bounded(self) -> bool:
        return self.answer.bounded

    def init(self, key: Array, start_state: Array | None = None) -> LearnerState:
        w, x, y = self.answer.init(self.question, key, start_state)
        return LearnerState(w, x, y, init_optimizer(self.optimizer, w), jnp.zeros_like(w))

    def step(
        self, state: LearnerState, experience: Experience, hyperparameters: Hyperparameters
    ) -> tuple[LearnerState, Info]:
        experience, numbers = checked_inputs(self, state, experience, hyperparameters)
        question, answer = self.question, self.answer
        state, experience = begun(question, answer, state, experience)
        w, x = state.weights, state.x

        y = forget(state.y, experience)
        c = unless_missing(
            forget(self.condition(experience, y), experience), self.question, experience
        )
        x_next = answer.encode(question, x, experience, y)
        y_tilde = unless_terminal(answer.predict(w, x_next), experience)
        z = question.target(experience.observation, y_tilde)  # mixed by beta, as above
        chex.assert_equal_shape([y, c, y_tilde, z])

        def by_node(values: Array) -> Array:
            return jnp.broadcast_to(values[:, None], w.shape)

        e = by_node(c) * answer.add_outer(state.memory, x, answer.slope(y))
        beta = question.termination(experience.observation)
        decayed = by_node(numbers["lam"] * (1 - beta)) * e

        def rule(base: Array, alpha: Array | float) -> Array:
            # The trace holds c. A second factor of it would square an importance ratio.
            return base + by_node(alpha * (z - y)) * e

        w_next, optimizer = update(rule, numbers["alpha"], self.optimizer, state, squared(z - y, c))
        y_next = answer.predict(w_next, x_next)
        return LearnerState(w_next, x_next, y_next, optimizer, decayed), Info(y_next, z - y, c)

    def condition(self, experience: Experience, y: Array) -> Array:
        """1 while the node's option is executed or, off-policy, the importance ratio."""
        needed = "probability" if self.off_policy else "option"
        given = getattr(experience, needed)
        if given is None:
            raise InputError(f"this learner needs the `{needed}` field of its experience")
        c = self.question.condition(experience.action, y)
        options = np.array(self.question.options, np.int32)
        # A node that is conditional on one action has that action as its option.
        primitive = (options < 0) & ((self.question.outcome.conditions > 0).sum(0) == 1)
        if self.off_policy:
            return jnp.where(primitive | (options >= 0), c / given, c)
        executed = (given == options).astype(float)
        return jnp.where(options >= 0, executed, jnp.where(primitive & (given >= 0), 0, c))

    def check_policy(self, policy: np.ndarray) -> None:
        space = self.question.space
        choices = np.vstack([np.eye(len(space.actions)), space.option_policies()])
        executed = policy[len(space.actions) :] > 0
        # The behaviour may be choosing afresh, or be inside any option that it executes.
        allowed = np.vstack([policy @ choices, choices[len(space.actions) :][executed]]).all(0)
        for index in sorted(set(self.question.options) - {-1}):
            name = space.options[index].name
            if not self.off_policy and not executed[index]:
                raise InputError(f"the policy never executes {name!r}; learn it with off_policy")
            if self.off_policy and space.option_policies()[index][~allowed].any():
                raise InputError(
                    f"importance ratios for {name!r} need a policy that may take each of its "
                    "actions at every step, such as one over the actions alone"
                )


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
