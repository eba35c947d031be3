"""The running mean, which a network should beat: each observation's mean over the rows so far."""

import dataclasses
from collections import defaultdict
from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jtdnet.common.arrays import in_precision
from jtdnet.learners.parts.episodes import held
from jtdnet.network.gvfs import GVFQuestion
from jtdnet.network.intake import checked_step
from jtdnet.network.questions import LinearQuestion, Question, require_linear
from jtdnet.network.roots import Roots, roots_of
from jtdnet.network.space import Experience
from jtdnet.recorded.model import FittedModel
from jtdnet.recorded.schema import Data
from jtdnet.recorded.tracks import by_series
from jtdnet.running.runs import padded


class RunningMean:
    """Goes on from the rows that `model` has seen. Each series has its own."""

    def __init__(self, asked: Question, model: FittedModel, data: Data, chunk: int) -> None:
        self.chunk = chunk
        """The length that steps are made up to, so that any number of them compiles once."""
        question = as_links(asked)
        self.question, self.roots, self.data = question, roots_of(question, "a score"), data
        self.shared = jax.device_put(in_precision((asked, self.roots)))
        if isinstance(asked, GVFQuestion):
            discounts = np.where(asked.discounts.varies, np.nan, self.roots.discounts)
            self.roots = dataclasses.replace(self.roots, discounts=discounts)
        blank = np.zeros((2, len(question.space.observations)))
        lead = (len(model.schema.series),) if data.series else ()
        stored = np.zeros(lead + blank.shape)
        if "observed" in model.arrays:
            stored = model.restore("observed", stored)
        elif model.rows:
            overlap = np.zeros((len(question.space.actions), blank.shape[1]))
            for column, conditions, totals in totals_by_node(question, model):
                stored[:, column] += totals
                overlap[:, column] += conditions
            stored /= np.maximum(overlap.max(0), 1)  # several nodes may have counted a row
        self.totals = defaultdict(blank.copy, enumerate(stored.reshape(-1, *blank.shape)))
        """By series, each observation's sum and count."""
        self._begun: dict[int, Any] = defaultdict(bool)

    def store(self, model: FittedModel) -> None:
        totals = np.stack([self.totals[at] for at in range(len(model.schema.series) or 1)])
        model.store("observed", totals if self.data.series else totals[0])

    def follow(self, experience: Experience) -> tuple[np.ndarray, np.ndarray]:
        """The means before each step and after it; NaN until there is a value."""
        observation, missing = np.asarray(experience.observation), experience.missing
        present = np.ones(observation.shape, bool) if missing is None else ~np.asarray(missing)
        seen = present.copy()
        if self.data.reward:  # a reset has no reward, and only shows a 0
            seen[:, -1] &= ~np.asarray(experience.first)
        new, (before, after) = np.stack([observation * seen, seen], 1), np.empty((2, *seen.shape))
        for series, at in by_series(series_of(experience)):
            running = np.concatenate([self.totals[series][None], new[at]]).cumsum(0)
            means = running[:, 0] / np.where(running[:, 1] > 0, running[:, 1], np.nan)
            # Before a column's first value in this log, nothing can persist.
            begun = self._begun[series] | np.logical_or.accumulate(present[at])
            before[at], after[at] = means[:-1], np.where(begun, means[1:], np.nan)
            self.totals[series], self._begun[series] = running[-1].copy(), begun[-1]
        return before, after

    def squared_errors(self, experience: Experience, before: np.ndarray) -> np.ndarray:
        """Each step's empirical error, summed as a learner's is; NaN if a target has no mean."""
        surprise = experience.observation - before
        found = _mean_errors(*self.shared, *padded((experience, surprise, before), self.chunk))
        return np.asarray(found)[: len(before)]


def series_of(experience: Experience) -> np.ndarray:
    none = np.zeros(len(experience.action), np.int32)
    return none if experience.state is None else np.asarray(experience.state)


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
