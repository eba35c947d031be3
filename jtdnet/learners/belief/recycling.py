"""Freeing a belief network from a poor optimum, by merging two units and splitting a third.

Gradient steps often leave two units on one hidden state, and two states in one unit. Merging the
most alike frees a unit at almost no loss. It becomes a copy of a busy unit and takes a random part
of the ways into it, which changes no prediction but lets the two drift apart.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jtdnet.learners.belief.store import evenly
from jtdnet.network.belief import Model

OFFSETS = 1009


class Swap(NamedTuple):
    """Three one-hots over the units, which are all 0 if nothing is to change."""

    kept: Array
    freed: Array
    split: Array
    part: Array
    """The freed unit's part in the merged one."""

    def outgoing(self, rows: Array) -> Array:
        """For what each unit gives, with units on the first axis."""
        flat = rows.reshape(len(rows), -1)
        kept, freed, split = jnp.stack([self.kept, self.freed, self.split]) @ flat
        change = jnp.outer(self.kept, self.part * (freed - kept))
        return (jnp.where(self.freed[:, None] > 0, split[None], flat) + change).reshape(rows.shape)

    def incoming(self, chances: Array, share: Array | float = 0.5) -> Array:
        """For chances of being in each unit, which is the last axis."""
        kept, freed, split = (jnp.broadcast_to(unit, chances.shape) for unit in self[:3])
        merged, halved = ((chances * unit).sum(-1, keepdims=True) for unit in (freed, split))
        staying = chances * (1 - freed) * (1 - split * share)
        return staying + kept * merged + freed * halved * share

    def model(self, model: Model, shares: Array) -> Model:
        transition = self.incoming(self.outgoing(model.transition), shares)
        return Model(transition, self.outgoing(model.emission.T).T, self.incoming(model.start))


def cheapest_swap(model: Model, left: Array, draw: Array, most_loss: Array) -> Swap:
    """No swap, if merging would lose more log-likelihood a step than about `most_loss`.

    `left` is `[actions, units]`, the share of steps in which each action left each unit.
    """
    units, actions, _ = model.transition.shape
    # An episode's last unit is reached but never left, and its first is left but never reached.
    usage = (left.sum(0) + left.T.ravel() @ model.transition.reshape(-1, units)) / 2
    habits = [model.transition.reshape(units, -1), model.emission[:-1].T.reshape(units, -1)]
    roots = jnp.sqrt(jnp.concatenate(habits, 1))
    overlap = roots @ roots.T
    own = jnp.diagonal(overlap)
    distance = jnp.maximum(own[:, None] + own[None] - 2 * overlap, 0) / actions
    parts = usage[None] / (usage[:, None] + usage[None] + 1e-18)
    loss = jnp.where(jnp.eye(units, dtype=bool), jnp.inf, distance * usage[:, None] * parts)
    loss = jnp.where(parts <= 0.5, loss, jnp.inf)
    pair = (jnp.arange(units**2) == loss.argmin()).reshape(units, units) & (loss < most_loss)
    kept, freed = pair.any(1), pair.any(0)
    # The unit to split is drawn in proportion to its use.
    others = jnp.where(kept | freed, 0, usage).cumsum()
    split = jnp.arange(units) == (others > evenly(draw).astype(float) * others[-1]).argmax()
    possible = pair.any() & (others[-1] > 0)
    one_hots = ((unit & possible).astype(float) for unit in (kept, freed, split))
    return Swap(*one_hots, jnp.where(pair, parts, 0).sum())  # type: ignore[call-arg]


def noise(shape: tuple[int, int], draw: Array) -> Array:
    """Standard normal numbers from a fixed table, which is cheaper than carrying a key."""
    size = shape[0] * shape[1]
    table = jnp.asarray(np.random.RandomState(0).normal(size=size + OFFSETS), float)
    return lax.dynamic_slice_in_dim(table, draw * 101 % OFFSETS, size).reshape(shape)
