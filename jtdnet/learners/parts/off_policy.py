"""Conditions for questions about another way of acting than the behaviour's."""

import logging

import jax.numpy as jnp
import numpy as np
from jax import Array

from jtdnet.common.arrays import take
from jtdnet.common.checks import SUM_TOLERANCE, InputError
from jtdnet.network.gvfs import GVFQuestion
from jtdnet.network.questions import OptionQuestion, Question
from jtdnet.network.space import Experience


def importance_ratio(target: Array, applies: Array | np.ndarray, experience: Experience) -> Array:
    """Each node's chance of the action over the behaviour's, where that applies."""
    return jnp.where(applies, target / behaviour_chance(experience), target)


def behaviour_chance(experience: Experience) -> Array:
    if (chance := experience.probability) is None:
        raise InputError(
            "learning off-policy needs the chance that each action had: give the `probability` "
            "field of the experience, or name a log's column in data.probability"
        )
    # A traced chance cannot be refused, but it must not pass for a right one.
    return jnp.where((chance > 0) & (chance <= 1 + SUM_TOLERANCE), chance, jnp.nan)


def condition(question: Question, experience: Experience, y: Array) -> Array:
    """c, which for a GVF with a target policy is the importance ratio."""
    c = question.condition(experience.action, y)
    if not isinstance(question, GVFQuestion) or not question.off_policy:
        return c
    chances = question.policies(jnp.asarray(experience.previous))
    # A policy written as `o @ table` gives zeros before anything is seen, and teaches nothing.
    sound = (chances >= 0).all(1) & ((abs(chances.sum(1) - 1) <= SUM_TOLERANCE) | ~chances.any(1))
    chance = jnp.where(sound, take(chances.T, experience.action), jnp.nan)
    applies = np.array(question.has_policy)
    return importance_ratio(jnp.where(applies, chance, c), applies, experience)


def with_previous(experience: Experience, last: Array) -> Experience:
    """With what each action was taken on: a reset's observation, or else the `last`."""
    previous = last if experience.previous is None else experience.previous
    if experience.start is not None:
        previous = jnp.where(jnp.isnan(experience.start), previous, experience.start)
    return experience._replace(previous=previous)


def nothing_seen(question: Question, streams: tuple[int, ...] = ()) -> Array | None:
    """The first `seen` of a learner's state. Only a target policy needs one."""
    return jnp.zeros((*streams, len(question.space.observations))) if question.off_policy else None


def warn_if_unused(question: Question, source: str) -> None:
    if not question.off_policy and not isinstance(question, OptionQuestion):
        logging.getLogger("jtdnet").warning(
            "No node uses %s, so one that does not name its actions predicts what follows under "
            "the behaviour. To ask about another policy, give it to a GVF (jt.gvf_question, or "
            'question.kind = "gvf"), or ask about an option with option_td(off_policy=True).',
            source,
        )


def option_ratio(question: OptionQuestion, experience: Experience, c: Array) -> Array:
    """c over the behaviour's chance of the action, for the nodes that say how to act."""
    applies = _on_one_action(question) | (np.array(question.options) >= 0)
    return importance_ratio(c, applies, experience)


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
    return jnp.where(c > 0, option_ratio(question, experience, c), 0)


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
