"""Conditions for questions about another way of acting than the behaviour's."""

import jax.numpy as jnp
import numpy as np
from jax import Array

from jtdnet.common.checks import SUM_TOLERANCE, InputError
from jtdnet.network.questions import OptionQuestion
from jtdnet.network.space import Experience


def importance_ratio(question: OptionQuestion, experience: Experience, c: Array) -> Array:
    """c over the behaviour's chance of the action, for the nodes that say how to act."""
    if (chance := experience.probability) is None:
        raise InputError("this learner needs the `probability` field of its experience")
    # A traced chance cannot be refused, but it must not pass for a right one.
    chance = jnp.where((chance > 0) & (chance <= 1 + SUM_TOLERANCE), chance, jnp.nan)
    return jnp.where(_on_one_action(question) | (np.array(question.options) >= 0), c / chance, c)


def while_executed(question: OptionQuestion, experience: Experience, c: Array) -> Array:
    """1 while a node's option is the one chosen, and otherwise 0."""
    if (chosen := experience.option) is None:
        raise InputError("this learner needs the `option` field of its experience")
    options = np.array(question.options, np.int32)
    own = jnp.where(_on_one_action(question) & (chosen >= 0), 0, c)
    return jnp.where(options >= 0, (chosen == options).astype(float), own)


def reweighted(question: OptionQuestion, experience: Experience, c: Array) -> Array:
    """c, by whichever of the two ways the experience allows."""
    asked = question.space.option_policies()[sorted(set(question.options) - {-1})]
    if experience.probability is None and (asked.max(1) == 1).all():
        return c  # an option with one action needs no weighing of its actions
    if experience.probability is None and experience.option is not None:
        return jnp.where(c > 0, while_executed(question, experience, c), 0)
    return jnp.where(c > 0, importance_ratio(question, experience, c), 0)


def unsupported(question: OptionQuestion, policy: np.ndarray) -> str | None:
    """Why importance ratios do not hold under this policy, if they do not."""
    space = question.space
    policies, executed = space.option_policies(), policy[len(space.actions) :] > 0
    # The behaviour may be choosing afresh, or be inside any option that it executes.
    afresh = policy @ np.vstack([np.eye(len(space.actions)), policies])
    allowed = np.vstack([afresh, policies[executed]]).all(0)
    for index in sorted(set(question.options) - {-1}):
        if policies[index][~allowed].any():
            return (
                f"importance ratios for {space.options[index].name!r} need a policy that may take "
                "each of its actions at every step, such as one over the actions alone"
            )
    return None


def _on_one_action(question: OptionQuestion) -> Array:
    """Such a node has that action as its option."""
    return jnp.asarray((question.outcome.conditions > 0).sum(0) == 1)
