"""Weights and features of one run, with its nodes in the vector lanes.

This serves few runs, gates and large networks: one run stays in the cache, and reads only its own
weight set, and only the lit row of a long one-hot feature.
"""

import functools
import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jtdnet.common.arrays import pairwise_sum, take
from jtdnet.network.answers import Features, LinearAnswer
from jtdnet.network.features import Part
from jtdnet.network.questions import Question
from jtdnet.network.space import Experience
from jtdnet.tuned.vectors import (
    FEATURES_IN_REGISTERS,
    LANES,
    add_in_place,
    chained,
    round_up,
    stage,
    sum_in_groups,
    widen,
)
from jtdnet.tuned.xla import apart

LARGEST_DENSE_ONE_HOT = 16  # beyond this, reading one row beats multiplying by zeros
MOST_FEATURES_UNROLLED = 72
MOST_SLICES = 24  # beyond this, a gather beats copying slices


class Input(NamedTuple):
    dense: tuple[Array, ...]
    """The small features joined, and then the predictions; either may be absent."""
    rows: tuple[Array, ...]
    """For each large one-hot feature, its row of the lookup weights."""
    lit: Array
    """The value of those features: 1, or 0 before the first step."""
    gate: Array
    history: Array


class Weights(NamedTuple):
    dense: tuple[Array, ...]
    """Each is `[sets * features, nodes]`."""
    lookup: Array
    """`[sets * lookup features, nodes]`."""


class NodeLanes:
    run_axes = 0

    def __init__(self, question: Question, answer: LinearAnswer) -> None:
        self.space, self.answer, self.nodes = question.space, answer, len(question)
        self.width = round_up(self.nodes, LANES)
        self.sets = math.prod(answer.shape(question)[:-2])
        self.small_parts, self.lookup_parts, self.lookup_columns = [], [], []
        small: list[int] = []
        predictions: list[int] = []
        first = 0
        for feature, part in zip(answer.features, answer.parts(question), strict=True):
            columns, first = np.arange(first, first + part.size), first + part.size
            if part.hot and is_looked_up(part):
                self.lookup_parts.append(part.hot)
                self.lookup_columns.append(columns)
            elif feature == "predictions":
                predictions.extend(columns)
            elif part.size:
                self.small_parts.append(part.vector)
                small.extend(columns)
        self.dense_columns = [np.array(columns) for columns in (small, predictions) if columns]
        self.sizes = [len(columns) for columns in self.dense_columns]
        self.order = np.concatenate([*self.dense_columns, *self.lookup_columns])
        self.offsets = np.cumsum([0, *map(len, self.lookup_columns)]).tolist()
        # Writing the weights costs more than reading them. But gated changes cannot share a pass,
        # and XLA copies a lookup table that is read twice between writes.
        self.steps_per_write = 1 if answer.gate or self.lookup_parts else 2

    def encode(self, history: Array, experience: Experience, y: Array) -> Input:
        sight = self.answer.look(self.space, history, experience, y[: self.nodes])
        gate = self.answer.weight_set(self.space, experience)
        dense = [y] if "predictions" in self.answer.features else []
        if self.small_parts:
            dense.insert(0, apart(self._small_features)(history, experience, y))
        rows = self._rows(gate, [index(sight) for index in self.lookup_parts])
        return Input(tuple(dense), rows, jnp.ones(len(rows)), gate, sight.history)

    def _small_features(self, history: Array, experience: Experience, y: Array) -> Array:
        sight = self.answer.look(self.space, history, experience, y[: self.nodes])
        return jnp.concatenate([vector(sight) for vector in self.small_parts])

    def pick(self, observation: Array, y: Array, sources: np.ndarray) -> Callable[[], Array]:
        """`concatenate([observation, y])[sources]`, and zeros for the idle nodes."""
        known = len(observation)
        breaks = (np.diff(sources) != 1) | (sources[1:] == known)
        spans = [(span[0], len(span)) for span in np.split(sources, np.flatnonzero(breaks) + 1)]

        def slices() -> Array:
            rows = [(observation[i:] if i < known else y[i - known :])[:size] for i, size in spans]
            return jnp.concatenate([*rows, jnp.zeros(self.width - len(sources))])

        if len(spans) <= MOST_SLICES:
            found = apart(slices)()
        else:
            values = apart(jnp.concatenate)([observation, y])
            found = apart(take)(values, np.pad(sources, (0, self.width - len(sources))))
        return lambda: found

    def product(self, weights: Weights, x: Input) -> Array:
        """W x, a few features at a time."""

        def term(feature: tuple[int, Array | int]) -> Array:
            k, j = feature
            first = x.gate * self.sizes[k] if self.answer.gate else 0
            return take(weights.dense[k], first + j) * take(x.dense[k], j)

        def add_group(k: int, group: Array, s: Array) -> Array:
            first = group * FEATURES_IN_REGISTERS
            return sum_in_groups(term, [(k, first + j) for j in range(FEATURES_IN_REGISTERS)], s)

        so_far = [stage(take)(weights.lookup, row) for row in x.rows]
        unrolled: list[tuple[int, int]] = []
        for k, size in enumerate(self.sizes):
            if size <= MOST_FEATURES_UNROLLED:
                unrolled += [(k, j) for j in range(size)]
            elif self.answer.gate:  # a matrix product would first copy the set out
                groups = size // FEATURES_IN_REGISTERS
                loop = jnp.int32(0), jnp.int32(groups), functools.partial(add_group, k)
                so_far.append(jax.lax.fori_loop(*loop, jnp.zeros_like(weights.dense[k][0])))
                unrolled += [(k, j) for j in range(groups * FEATURES_IN_REGISTERS, size)]
            else:
                so_far.append(x.dense[k][:size] @ weights.dense[k])
        return sum_in_groups(term, unrolled, *so_far)

    def overlap(self, x: Input, other: Input) -> Array:
        """x . other, or 0 if they use different weight sets."""
        terms = [
            term
            for parts in zip(self.sizes, x.dense, other.dense, strict=True)
            for term in _partial_sums(*parts)
        ]
        for k, (row, other_row) in enumerate(zip(x.rows, other.rows, strict=True)):
            terms.append(jnp.where(row == other_row, x.lit[k], 0))
        overlap = pairwise_sum(terms)
        return jnp.where(x.gate == other.gate, overlap, 0) if self.answer.gate else overlap

    def add_outers(self, weights: Weights, changes: Sequence[tuple[Input, Array]]) -> Weights:
        """W plus d x^T for each (x, d)."""

        def outer(k: int, x: Input, d: Array) -> Array:
            return x.dense[k][: self.sizes[k], None] * d[None]

        def add(k: int, rows: Array, changes: Sequence[tuple[Input, Array]]) -> Array:
            return sum((outer(k, x, d) for x, d in changes), rows)

        def add_to_set(k: int, rows: Array, x: Input, d: Array) -> Array:
            return add_in_place(rows, x.gate * self.sizes[k], outer(k, x, d))

        def add_to_row(k: int, rows: Array, x: Input, d: Array) -> Array:
            return add_in_place(rows, x.rows[k], x.lit[k] * d[None])

        dense, lookup = list(weights.dense), weights.lookup
        if not self.answer.gate:
            dense = [
                stage(functools.partial(add, k))(rows, changes) for k, rows in enumerate(dense)
            ]
        for x, d in changes:
            if self.answer.gate:
                dense = [
                    apart(functools.partial(add_to_set, k))(rows, x, d)
                    for k, rows in enumerate(dense)
                ]
            for k in range(len(x.rows)):
                lookup = apart(functools.partial(add_to_row, k))(lookup, x, d)
        return Weights(tuple(dense), lookup)

    def _rows(self, gate: Array, indices: list[Array]) -> tuple[Array, ...]:
        first = gate * self.offsets[-1]
        return tuple(first + offset + i for offset, i in zip(self.offsets, indices, strict=False))

    def pack_weights(self, plain: Array) -> Weights:
        sets = plain if self.answer.gate else plain[None]
        rows = widen(jnp.swapaxes(sets, 1, 2)[:, self.order], self.width)
        parts = jnp.split(rows, np.cumsum(self.sizes, dtype=int), 1)
        *dense, lookup = (part.reshape(-1, self.width) for part in parts)
        return Weights(tuple(dense), lookup)

    def unpack_weights(self, weights: Weights) -> Array:
        parts = [p.reshape(self.sets, -1, self.width) for p in (*weights.dense, weights.lookup)]
        rows = jnp.concatenate(parts, 1)[:, np.argsort(self.order), : self.nodes]
        return jnp.swapaxes(rows, 1, 2) if self.answer.gate else rows[0].T

    def pack_input(self, x: Features) -> Input:
        hot = [x.vector[columns] for columns in self.lookup_columns]
        rows = self._rows(x.gate, [jnp.argmax(part).astype(jnp.int32) for part in hot])
        dense = [x.vector[columns] for columns in self.dense_columns]
        if "predictions" in self.answer.features:
            dense[-1] = widen(dense[-1], self.width)
        return Input(tuple(dense), rows, jnp.array([part.max() for part in hot]), x.gate, x.history)

    def unpack_input(self, x: Input) -> Features:
        hot = jnp.zeros(self.offsets[-1])
        for k, row in enumerate(x.rows):
            hot = hot.at[row % self.offsets[-1]].set(x.lit[k])
        dense = (part[:size] for part, size in zip(x.dense, self.sizes, strict=True))
        return Features(jnp.concatenate([*dense, hot])[np.argsort(self.order)], x.gate, x.history)


def _partial_sums(size: int, a: Array, b: Array) -> list[Array]:
    """A few numbers whose sum is `a[:size] . b[:size]`."""

    def by_lane() -> Array:
        *whole, last = (a * b).reshape(-1, LANES)
        used = jnp.arange(LANES, dtype=jnp.int32) < size - LANES * len(whole)
        return chained([*whole, jnp.where(used, last, 0)])

    if size > MOST_FEATURES_UNROLLED:
        return [a[:size] @ b[:size]]
    if size > LANES and len(a) % LANES == 0:
        return list(stage(by_lane)())
    return [a[j] * b[j] for j in range(size)]


def is_looked_up(part: Part) -> bool:
    return part.hot is not None and part.size > LARGEST_DENSE_ONE_HOT
