"""Freeing a belief network from a poor optimum, by merging two units and splitting a third.

Gradient steps often leave two units on one hidden state, and two states in one unit. Merging the
most alike frees a unit at almost no loss. It becomes a copy of a busy unit and takes a random part
of the ways into it, which changes no prediction but lets the two drift apart.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jtdnet.common.arrays import take
from jtdnet.learners.belief.store import evenly
from jtdnet.network.belief import Model

OFFSETS, HOP = 1009, 101  # primes, so that draws go through every offset of a table of noise
UNEVEN = 2  # the spread of a split's log-odds: most ways in go mainly to one of the two
TINY = 1e-18  # keeps a share of nothing finite


class Swap(NamedTuple):
    """Three units, which are all -1 if nothing is to change."""

    kept: Array
    freed: Array
    split: Array
    part: Array
    """The freed unit's part in the merged one."""

    def outgoing(self, rows: Array, axis: int = 0) -> Array:
        """For what each unit gives."""
        unit, (kept, freed, split) = self._along(rows, axis)
        merged = jnp.where(unit == self.kept, kept + self.part * (freed - kept), rows)
        return jnp.where(unit == self.freed, split, merged)

    def incoming(self, chances: Array, share: Array | float = 0.5) -> Array:
        """For chances of being in each unit, which is the last axis."""
        unit, (kept, freed, split) = self._along(chances, -1)
        chances = jnp.where(unit == self.kept, kept + freed, chances)
        chances = jnp.where(unit == self.split, split * (1 - share), chances)
        return jnp.where(unit == self.freed, split * share, chances)

    def _along(self, array: Array, axis: int) -> tuple[Array, list[Array]]:
        """Each entry's unit, and the entries of the three."""
        three = [lax.dynamic_slice_in_dim(array, unit, 1, axis) for unit in self[:3]]
        return lax.broadcasted_iota(jnp.int32, array.shape, axis % array.ndim), three

    def model(self, model: Model, shares: Array, nudge: Array | None = None) -> Model:
        """`nudge` multiplies the freed unit's moves."""
        moves = self.incoming(self.outgoing(model.transition), shares)
        if nudge is not None:
            moves *= jnp.where(self._along(moves, 0)[0] == self.freed, nudge[None], 1)
        return Model(moves, self.outgoing(model.emission, -1), self.incoming(model.start))


def cheapest_swap(model: Model, left: Array, live: Array, draw: Array, most_loss: Array) -> Swap:
    """No swap, if merging would lose more log-likelihood a step than about `most_loss`.

    `left` is `[actions, units]`, the share of steps in which each action left each unit.
    """
    (actions, units), rewards = left.shape, model.transition.shape[1] // len(left)
    unit = jnp.arange(units, dtype=jnp.int32)
    # An episode's last unit is reached but never left, and its first is left but never reached.
    usage = (left.sum(0) + left.T.repeat(rewards) @ model.transition.reshape(-1, units)) / 2
    chances = [
        model.transition.reshape(units, -1),
        model.emission[:-1].reshape(-1, units).T / rewards,
    ]
    roots = jnp.sqrt(jnp.concatenate(chances, 1))
    overlap = roots @ roots.T
    own = jnp.diagonal(overlap)
    distance = jnp.maximum(own[:, None] + own[None] - 2 * overlap, 0) / actions
    parts = usage[None] / (usage[:, None] + usage[None] + TINY)
    allowed = live[:, None] & live[None] & (unit[:, None] != unit[None]) & (parts <= 0.5)
    loss = jnp.where(allowed, distance * usage[:, None] * parts, jnp.inf).ravel()
    pair = lax.argmin(loss, 0, jnp.int32)
    kept, freed = lax.div(pair, jnp.int32(units)), lax.rem(pair, jnp.int32(units))
    # The unit to split is drawn in proportion to its use.
    others = jnp.where((unit == kept) | (unit == freed), 0, usage).cumsum()
    split = lax.argmax(others > evenly(draw).astype(float) * others[-1], 0, jnp.int32)
    possible = (take(loss, pair) < most_loss) & (others[-1] > 0)
    kept, freed, split = jnp.where(possible, jnp.stack([kept, freed, split]), -1)
    return Swap(kept, freed, split, take(parts.ravel(), pair))


def split_noise(shape: tuple[int, ...], units: Array, draw: Array) -> tuple[Array, Array]:
    """The freed unit's share of each way into the split one, and a nudge for its own moves.

    They come from a fixed table of normal numbers, which is cheaper than carrying a key. `shape` is
    `[actions, units]`, with any padding.
    """
    table = np.random.RandomState(0).normal(size=math.prod(shape) + OFFSETS)
    action, unit = (index.astype(np.int32) for index in np.indices(shape))
    odds = take(table, draw * HOP % OFFSETS + (unit * shape[0] + action).T[..., None])
    nudge = take(table, (draw + 1) * HOP % OFFSETS + action * units + unit)
    return jax.nn.sigmoid(UNEVEN * odds), jnp.exp(nudge)
