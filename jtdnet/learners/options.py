"""Learning option-conditional questions (Sutton, Rafols & Koop, 2005)."""

import jax.numpy as jnp
import numpy as np
from jax import Array

from jtdnet.arrays import pytree, static
from jtdnet.checks import InputError
from jtdnet.learners.base import Learner, NetworkLearner, Optimizer, Step, as_optimizer
from jtdnet.network.answers import (
    Answer,
    Features,
    LinearAnswer,
    checked_answer,
    require_linear_answer,
)
from jtdnet.network.questions import OptionQuestion, Question
from jtdnet.space import Experience


@pytree
class OptionTD(NetworkLearner):
    question: OptionQuestion
    answer: LinearAnswer
    off_policy: bool = static()

    @property
    def hyperparameters(self) -> dict[str, float | None]:
        return {**super().hyperparameters, "lam": 0.0}

    def condition(self, experience: Experience, y: Array) -> Array:
        """1 while the node's option is executed or, off-policy, the importance ratio."""
        needed = "probability" if self.off_policy else "option"
        given = getattr(experience, needed)
        if given is None:
            raise InputError(f"this learner needs the `{needed}` field of its experience")
        c, options = self.question.condition(experience.action, y), np.array(self.question.options)
        # A node that is conditional on one action has that action as its option.
        primitive = (options < 0) & ((self.question.outcome.conditions > 0).sum(0) == 1)
        if self.off_policy:
            return jnp.where(primitive | (options >= 0), c / given, c)
        return jnp.where(options >= 0, given == options, jnp.where(primitive & (given >= 0), 0, c))

    def empty_memory(self, weights: Array, x: Features) -> Array:
        return jnp.zeros_like(weights)

    def add_update(self, base: Array, alpha: Array | float, step: Step) -> tuple[Array, Array]:
        def by_node(values: Array) -> Array:
            return jnp.broadcast_to(values[:, None], base.shape)

        state, lam = step.state, step.hyperparameters["lam"]
        trace = by_node(step.c) * self.answer.add_outer(
            state.memory, state.x, self.answer.slope(state.y)
        )
        # The trace holds c. A second factor of it would square an importance ratio.
        changed = base + by_node(alpha * step.error) * trace
        going_on = 1 - self.question.termination(step.experience.observation)
        return changed, by_node(lam * going_on) * trace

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
    """Takes `alpha`, and `lam` for traces along each option's own steps."""
    if not isinstance(question, OptionQuestion):
        raise InputError("no node is conditional on an option; use the TD learner")
    linear = require_linear_answer(checked_answer(question, answer), "learning options")
    return OptionTD(question, linear, as_optimizer(optimizer), off_policy)
