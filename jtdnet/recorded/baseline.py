"""The running mean, which a network should beat: each observation's mean over the rows so far."""

import dataclasses
from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jtdnet.common.arrays import in_precision
from jtdnet.learners.parts.episodes import held
from jtdnet.network.gvfs import GVFQuestion
from jtdnet.network.questions import LinearQuestion, Question, require_linear
from jtdnet.network.roots import Roots, roots_of
from jtdnet.network.space import Experience, checked_step
from jtdnet.recorded.model import FittedModel
from jtdnet.running.runs import padded


class RunningMean:
    """Goes on from the rows that `model` has seen. If `rewarded`, the last observation is one."""

    def __init__(self, asked: Question, model: FittedModel, rewarded: bool, chunk: int) -> None:
        self.chunk = chunk
        """The length that steps are made up to, so that any number of them compiles once."""
        question = as_links(asked)
        self.question, self.roots, self.rewarded = question, roots_of(question, "a score"), rewarded
        self.shared = jax.device_put(in_precision((asked, self.roots)))
        if isinstance(asked, GVFQuestion):
            discounts = np.where(asked.discounts.varies, np.nan, self.roots.discounts)
            self.roots = dataclasses.replace(self.roots, discounts=discounts)
        self.totals = np.zeros((2, len(question.space.observations)))
        """Each observation's sum and count."""
        if "observed" in model.arrays:
            self.totals = model.restore("observed", self.totals)
        elif model.rows:
            overlap = np.zeros((len(question.space.actions), self.totals.shape[1]))
            for column, conditions, totals in totals_by_node(question, model):
                self.totals[:, column] += totals
                overlap[:, column] += conditions
            self.totals /= np.maximum(overlap.max(0), 1)  # several nodes may have counted a row

    def store(self, model: FittedModel) -> None:
        model.store("observed", self.totals)
        # Format 2 also has totals for each scored node, which earlier releases go on from.
        means = self.totals[0] / np.maximum(self.totals[1], 1)
        terms = (self.question.terms(node)[0] for node in self.question.scored)
        targets = [sum(weight * means[at] for at, weight in data.items()) for data in terms]
        count = self.totals[1].max()
        model.store("running_mean", count * np.array([targets, np.ones(len(targets))]))

    def follow(self, experience: Experience) -> np.ndarray:
        """The means before these steps and after each; NaN until there is a value."""
        observation = np.asarray(experience.observation)
        seen = ~np.broadcast_to(
            False if experience.missing is None else experience.missing, observation.shape
        )
        if self.rewarded:  # a reset has no reward, and only shows a 0
            seen[:, -1] &= ~np.asarray(experience.first)
        new = np.stack([observation * seen, seen], 1)
        running = np.concatenate([self.totals[None], new]).cumsum(0)
        self.totals = running[-1].copy()
        return running[:, 0] / np.where(running[:, 1] > 0, running[:, 1], np.nan)

    def squared_errors(self, experience: Experience, before: np.ndarray) -> np.ndarray:
        """Each step's empirical error, summed as a learner's is; NaN if a target has no mean."""
        surprise = experience.observation - before
        found = _mean_errors(*self.shared, *padded((experience, surprise, before), self.chunk))
        return np.asarray(found)[: len(before)]


def as_links(question: Question) -> LinearQuestion:
    """What each node reads. A GVF's tables get weights that only stand for them."""
    if not isinstance(question, GVFQuestion):
        return require_linear(question, "a log")
    outline, policies = question.outline(), question.policies
    taken = np.where(policies.varies, 1, np.transpose(policies.constants) > 0).astype(float)
    weights = np.nan_to_num(outline.weights, nan=0.5)
    return dataclasses.replace(outline, weights=weights, conditions=taken)


def if_unchanged(question: Question, roots: Roots, values: Array) -> Array:
    """Each node's value if all later observations were these; NaN where one that it needs is."""
    if not isinstance(question, GVFQuestion):
        return data_part(roots.persistence, values)

    def of_step(o: Array) -> Array:
        discounts = question.discounts(o)
        fading = jnp.where(discounts < 1, 1 - discounts, 1)  # an endless sum counts once
        y = jnp.zeros(len(question))
        return jax.lax.fori_loop(0, passes, lambda _, y: question.cumulants(o, y) / fading, y)

    passes = 1 + sum(map(bool, question.weighted.parents))  # each settles one more link
    found = jax.vmap(of_step)(jnp.nan_to_num(values))
    return jnp.where(jnp.isnan(values).any(1, keepdims=True), jnp.nan, found)


def totals_by_node(
    question: LinearQuestion, model: FittedModel
) -> Iterator[tuple[int, np.ndarray, np.ndarray]]:
    """What an earlier release's model tells: an observation, conditions, and its sum and count."""
    stored = model.restore("running_mean", np.zeros((2, len(question.scored))))
    for node, totals in zip(question.scored, stored.T, strict=True):
        terms = [(at, weight) for at, weight in question.terms(node)[0].items() if weight]
        if len(terms) == 1:
            ((column, weight),) = terms
            yield column, np.asarray(question.conditions)[:, node], totals / [weight, 1]


def data_part(question: LinearQuestion, values: Array) -> Array:
    """P o for each step; NaN where a value that it needs is."""
    sizes = dataclasses.replace(question, weights=jnp.abs(question.weights))
    nodes = jnp.zeros((len(question), len(values)))
    unknown = sizes.target(jnp.isnan(values.T).astype(float), nodes) > 0
    return jnp.where(unknown, jnp.nan, question.target(jnp.nan_to_num(values.T), nodes)).T


@jax.jit
def _mean_errors(
    question: Any, roots: Roots, experience: Experience, surprise: Array, means: Array
) -> Array:
    experience = checked_step(question.space, experience, experience.action.shape)
    ended = False if experience.terminal is None else experience.terminal[:, None]
    guess = if_unchanged(question, roots, means)
    if isinstance(question, GVFQuestion):
        z = jax.vmap(question.target)(experience.observation, jnp.where(ended, 0, guess))
        error = z - guess
    else:  # were the mean to hold, the nodes in a target would cancel, except at a true end
        at_end = data_part(question, experience.observation) - guess
        error = jnp.where(ended, at_end, data_part(question, surprise))
    c = jax.vmap(lambda step: held(question, step, jnp.zeros(len(question))))(experience)
    return jnp.where(c > 0, c * error**2, 0)[:, np.array(question.scored)].sum(1)
