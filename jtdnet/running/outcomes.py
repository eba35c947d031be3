"""What each prediction turned out to be worth, worked out backwards from the observations."""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jtdnet.chunks.choices import as_one
from jtdnet.common.arrays import in_precision, put, scan, take
from jtdnet.common.checks import InputError
from jtdnet.learners.parts.episodes import held, split_reset, unless_idle
from jtdnet.learners.parts.off_policy import with_previous
from jtdnet.network.gvfs import GVFQuestion
from jtdnet.network.intake import checked_experience
from jtdnet.network.questions import LinearQuestion, Question, require_linear
from jtdnet.network.roots import Roots, roots_of
from jtdnet.network.space import Experience
from jtdnet.running.faster import faster

UNSETTLED = 1e-4


class Worth(NamedTuple):
    """Of the predictions made before a step."""

    value: Array
    unseen: Array
    """How much of that value rests on observations that were not seen."""

    @classmethod
    def unknown(cls, nodes: int) -> "Worth":
        return in_precision(cls(np.zeros(nodes), np.full(nodes, np.inf)))  # type: ignore[arg-type]


def returns(question: Question, experience: Experience) -> Array:
    """What the prediction made after each step turned out to be worth, from later observations.

        G[t] = target(o[t+1], G[t+1])

    It is NaN where the data does not settle it: another action was taken, a value is missing, or
    the episode or the data ends too soon. A discounted return counts as settled once less than
    0.0001 of its weight is unseen, and the last observation (for a GVF, 0) stands in for that part.

    Args:
        question: GVFs, or a linear question network without options. A GVF with a target policy
            has each step weighed by its importance ratio, so that its mean is the value.
        experience: One sequence, with time on the first axis.

    Returns:
        `[steps, nodes]`, row for row like `replay(..., record=True).predictions`.

    Example:
        >>> seen = jt.Experience(np.zeros(4, int), np.array([[0.0], [1.0], [0.0], [1.0]]))
        >>> jt.returns(jt.chain(jt.cycle().space, 2), seen).tolist()
        [[1.0, 0.0], [0.0, 1.0], [1.0, nan], [nan, nan]]
    """
    roots = None
    if not isinstance(question, GVFQuestion):
        roots = roots_of(require_linear(question, "returns"), "returns")
    if np.ndim(experience.action) != 1:
        raise InputError("returns needs one sequence, with time on its first axis")
    experience = checked_experience(question.space, experience, np.shape(experience.action))
    if question.off_policy:
        seen = experience.observation
        experience = with_previous(experience, jnp.concatenate([0 * seen[:1], seen[:-1]]))
    shared = in_precision((question, roots))
    return worked_back(*shared, experience, Worth.unknown(len(question)))[1]


@jax.jit
def worked_back(
    question: Question, roots: Roots | None, experience: Experience, later: Worth
) -> tuple[Worth, Array]:
    """The worth before a stretch of steps and the returns within it, from the worth after it."""
    return faster(as_one)(_backwards, (question, roots), (experience, later))


def _backwards(
    shared: tuple[Question, Roots | None], own: tuple[Experience, Worth]
) -> tuple[Worth, Array]:
    (question, roots), (experience, last) = shared, own

    is_gvf = isinstance(question, GVFQuestion)

    def back(later: Worth, step: Experience) -> tuple[Worth, Array]:
        cut = jnp.isinf(later.unseen)
        found = jnp.where(later.unseen < UNSETTLED, later.value, jnp.nan)
        value = jnp.where(
            cut, 0 if roots is None or is_gvf else roots.unchanged(step.observation), later.value
        )
        unseen = jnp.where(cut, 1, jnp.minimum(later.unseen, 1e6))
        if step.terminal is not None:
            value, unseen = (jnp.where(step.terminal, 0, x) for x in (value, unseen))
        c = held(question, step, value)
        met = unless_idle(jnp.ones_like(c), question, step) > 0 if is_gvf else c > 0
        if step.start is not None:
            met &= ~split_reset(step)[0]
        unseen = _weighed_by_size(question, step.observation, value, unseen)
        value = question.target(step.observation, value)
        if is_gvf:
            value, unseen = c * value, c * unseen
        return Worth(value, jnp.where(met, unseen, jnp.inf)), found

    def by_series(later: Worth, step: Experience) -> tuple[Worth, Array]:
        """A log of several has a row of worth for each, and names it in `state`."""
        own, found = back(Worth(*(take(rows, step.state) for rows in later)), step)
        return jax.tree.map(lambda rows, row: put(rows, step.state, row), later, own), found  # type: ignore[arg-type]

    return scan(by_series if last.value.ndim > 1 else back, last, experience, reverse=True)


def _weighed_by_size(question: Question, observation: Array, y: Array, amounts: Array) -> Array:
    """|dz/dy| times the amounts."""
    if isinstance(question, LinearQuestion):
        sizes = dataclasses.replace(question, weights=jnp.abs(question.weights))
        return sizes.target(jnp.zeros_like(observation), amounts)
    return abs(jax.jacfwd(question.target, 1)(observation, y)) @ amounts
