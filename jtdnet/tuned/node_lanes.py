"""Weights and features of one run, with its nodes in the vector lanes."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jtdnet.arrays import PyTree, add_at, pairwise_sum, take
from jtdnet.network.answers import Features, LinearAnswer
from jtdnet.network.features import Part
from jtdnet.network.questions import Question
from jtdnet.space import Experience
from jtdnet.tuned.xla import apart

VECTOR = 8
TILE = 8  # rows of a wide weight set that are worked on together
SHORTEST_LOOP = 40  # LLVM unrolls shorter loops, and then does not vectorise them
LARGEST_DENSE_ONE_HOT = 16  # beyond this, reading one row beats multiplying by zeros


class Input(NamedTuple):
    dense: Array
    rows: tuple[Array, ...]
    """For each large one-hot feature, its row of the lookup weights."""
    lit: Array
    """The value of those features: 1, or 0 before the first step."""
    gate: Array
    history: Array


class Weights(NamedTuple):
    dense: Array
    """`[dense features, nodes]`, folded into longer rows. When gated: flat sets, or their tiles."""
    lookup: Array
    """`[sets * lookup features, nodes]`."""


class NodeLanes:
    run_axes, steps_per_write = 0, 1

    def __init__(self, question: Question, answer: LinearAnswer) -> None:
        self.space, self.answer, self.nodes = question.space, answer, len(question)
        self.width = self.rounded(self.nodes)
        self.dense_parts, self.lookup_parts = [], []
        dense, self.lookup_columns, first = [np.zeros(0, int)], [], 0
        for part in answer.parts(question):
            columns, first = np.arange(first, first + part.size), first + part.size
            if part.hot and is_looked_up(part):
                self.lookup_parts.append(part.hot)
                self.lookup_columns.append(columns)
            else:
                self.dense_parts.append(part.vector)
                dense.append(columns)
        self.dense_columns = np.concatenate(dense)
        self.order = np.concatenate([self.dense_columns, *self.lookup_columns])
        self.offsets = np.cumsum([0, *map(len, self.lookup_columns)]).tolist()
        # Rows of weights lie side by side until they make a loop long enough to vectorise.
        self.fold = round_up(SHORTEST_LOOP, self.width) // self.width
        # A wide weight set is worked on in place, a tile at a time; a narrow one is copied out.
        self.tiled = bool(answer.gate) and self.fold == 1
        self.dense_size = round_up(
            max(len(self.dense_columns), 1), TILE if self.tiled else self.fold
        )
        self.tiles = self.dense_size // TILE

    def weighed(self, values: Array) -> Array:
        return values

    def stage(self, function: Callable[..., PyTree]) -> Callable[..., PyTree]:
        return apart(function)

    def rounded(self, nodes: int) -> int:
        return round_up(nodes, VECTOR)

    def encode(self, history: Array, experience: Experience, y: Array) -> Input:
        sight = self.answer.look(self.space, history, experience, y[: self.nodes])
        gate = self.answer.weight_set(self.space, experience)
        filler = jnp.zeros(self.dense_size - len(self.dense_columns))
        # Apart from what it joins, a concatenation is a few memcpys.
        dense = apart(jnp.concatenate)([*(vector(sight) for vector in self.dense_parts), filler])
        rows = self._rows(gate, [index(sight) for index in self.lookup_parts])
        return Input(dense, rows, jnp.ones(len(rows)), gate, sight.history)

    def product(self, weights: Weights, x: Input) -> Array:
        """W x."""
        if self.tiled:
            s = self._tiled_product(weights.dense, x)
        else:
            dense = apart(take)(weights.dense, x.gate) if self.answer.gate else weights.dense
            s = x.dense @ dense.reshape(-1, self.width)
        return sum((take(weights.lookup, row) for row in x.rows), s)

    def overlap(self, x: Input, other: Input) -> Array:
        """x . other, or 0 if they use different weight sets."""
        if len(x.dense) <= 64:
            overlap = pairwise_sum(a * b for a, b in zip(x.dense, other.dense, strict=True))
        else:
            overlap = x.dense @ other.dense
        for k, (row, other_row) in enumerate(zip(x.rows, other.rows, strict=True)):
            overlap += jnp.where(row == other_row, x.lit[k], 0)
        return jnp.where(x.gate == other.gate, overlap, 0) if self.answer.gate else overlap

    def add_outers(self, weights: Weights, changes: Sequence[tuple[Input, Array]]) -> Weights:
        """W plus d x^T for each (x, d)."""
        for x, d in changes:
            weights = self._add_one(weights, x, d)
        return weights

    def _add_one(self, weights: Weights, x: Input, d: Array) -> Weights:
        dense, lookup = weights
        if self.tiled:
            dense = self._tiled_add_outer(dense, x, d)
        elif self.answer.gate:
            # Kept apart, reading and writing a flat weight set are one memcpy each.
            old = apart(take)(dense, x.gate).reshape(-1, self.fold * self.width)
            new = apart(jnp.ravel)(apart(self._add_outer)(old, x.dense, d))
            dense = jax.lax.dynamic_update_index_in_dim(dense, new, x.gate.astype(jnp.uint32), 0)
        else:
            dense = self._add_outer(dense, x.dense, d)
        for k, row in enumerate(x.rows):
            lookup = add_at(lookup, row, x.lit[k] * d)
        return Weights(dense, lookup)

    def _tiled_product(self, dense: Array, x: Input) -> Array:
        rows, first = dense.reshape(-1, self.width), x.gate * self.dense_size

        def add_tile(tile: Array, s: Array) -> Array:
            features = (tile * TILE + k for k in range(TILE))
            return s + pairwise_sum(take(rows, first + j) * take(x.dense, j) for j in features)

        return jax.lax.fori_loop(
            jnp.int32(0), jnp.int32(self.tiles), add_tile, jnp.zeros_like(rows[0])
        )

    def _tiled_add_outer(self, dense: Array, x: Input, d: Array) -> Array:
        def add_tile(tile: Array, dense: Array) -> Array:
            place = x.gate * self.tiles + tile
            old = apart(take)(dense.reshape(len(dense), -1), place).reshape(TILE, self.width)
            new = old + take(x.dense.reshape(-1, TILE), tile)[:, None] * d[None]
            return jax.lax.dynamic_update_index_in_dim(dense, new, place.astype(jnp.uint32), 0)

        return jax.lax.fori_loop(jnp.int32(0), jnp.int32(self.tiles), add_tile, dense)

    def _add_outer(self, dense: Array, x: Array, d: Array) -> Array:
        if self.fold == 1:
            return dense + x[:, None] * d[None]
        x = x.reshape(-1, self.fold, 1)
        column = jnp.arange(self.fold * self.width, dtype=jnp.int32)[None]
        repeated = x[:, 0]
        for k in range(1, self.fold):
            repeated = jnp.where(column >= k * self.width, x[:, k], repeated)
        return dense + repeated * apart(jnp.concatenate)([d] * self.fold)[None]

    def _rows(self, gate: Array, indices: list[Array]) -> tuple[Array, ...]:
        first = gate * self.offsets[-1]
        return tuple(first + offset + i for offset, i in zip(self.offsets, indices, strict=False))

    def pack_weights(self, plain: Array) -> Weights:
        sets = plain if self.answer.gate else plain[None]
        rows = widen(jnp.swapaxes(sets, 1, 2)[:, self.order], self.width)
        split = len(self.dense_columns)
        dense = jnp.pad(rows[:, :split], [(0, 0), (0, self.dense_size - split), (0, 0)])
        shape: tuple[int, ...] = (
            (len(sets), -1) if self.answer.gate else (-1, self.fold * self.width)
        )
        if self.tiled:
            shape = (-1, TILE, self.width)
        return Weights(dense.reshape(shape), rows[:, split:].reshape(-1, self.width))

    def unpack_weights(self, weights: Weights) -> Array:
        dense = weights.dense.reshape(-1, self.dense_size, self.width)[:, : len(self.dense_columns)]
        lookup = weights.lookup.reshape(len(dense), self.offsets[-1], self.width)
        rows = jnp.concatenate([dense, lookup], 1)[:, np.argsort(self.order), : self.nodes]
        return jnp.swapaxes(rows, 1, 2) if self.answer.gate else rows[0].T

    def pack_input(self, x: Features) -> Input:
        hot = [x.vector[columns] for columns in self.lookup_columns]
        rows = self._rows(x.gate, [jnp.argmax(part).astype(jnp.int32) for part in hot])
        dense = widen(x.vector[self.dense_columns], self.dense_size)
        return Input(dense, rows, jnp.array([part.max() for part in hot]), x.gate, x.history)

    def unpack_input(self, x: Input) -> Features:
        hot = jnp.zeros(self.offsets[-1])
        for k, row in enumerate(x.rows):
            hot = hot.at[row % self.offsets[-1]].set(x.lit[k])
        vector = jnp.concatenate([x.dense[: len(self.dense_columns)], hot])
        return Features(vector[np.argsort(self.order)], x.gate, x.history)


def is_looked_up(part: Part) -> bool:
    return part.hot is not None and part.size > LARGEST_DENSE_ONE_HOT


def round_up(count: int, multiple: int) -> int:
    return -(-count // multiple) * multiple


def widen(array: Array, width: int) -> Array:
    """Pads the last axis with zeros."""
    return jnp.pad(array, [(0, 0)] * (array.ndim - 1) + [(0, width - array.shape[-1])])
