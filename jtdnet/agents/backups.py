"""Point-based value iteration (Pineau, Gordon & Thrun, 2003).

The value of a belief h is the largest of `vector @ h`. Each of some beliefs keeps a vector, and the
action that it begins with. A backup gives it the best action followed by the best known vectors.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jtdnet.common.arrays import put, take
from jtdnet.learners.belief.store import evenly

HORIZONS, MOST_BACKUPS = 3, 300  # after three horizons, a twentieth of the value is left
SWEEPS = 2  # backups for each choice of successors, which is most of the work
Plan = tuple[Array, Array]


class Dynamics(NamedTuple):
    moves: Array
    """`[units, actions, rewards, next units]`: the chance of that reward and next unit."""
    shown: Array
    """`[actions, rewards, observations, next units]`: the chance of seeing it, and of no end."""
    rewards: Array


def backed_up(dynamics: Dynamics, beliefs: Array, discount: Array) -> Plan:
    """A vector `[beliefs, units]` and an action for each belief."""
    moves, shown, rewards = dynamics
    paid = jnp.einsum("sart,r->as", moves, rewards)
    after = jnp.einsum("ns,sart->nart", beliefs, moves)[:, :, :, None] * shown[None]
    rounds = jnp.minimum(HORIZONS / (1 - discount), MOST_BACKUPS).astype(jnp.int32)

    def repeating(_: Array, values: Array) -> Array:
        return paid + discount * jnp.einsum("sart,art,at->as", moves, shown.sum(2), values)

    def improved(_: Array, plan: Plan) -> Plan:
        successors = _largest(after @ plan[0].T)
        return lax.fori_loop(0, SWEEPS, lambda _, plan: backup(successors, *plan), plan)

    def backup(successors: Array, vectors: Array, actions: Array) -> Plan:
        chosen = take(vectors, successors)
        later = jnp.einsum("sart,nart->nas", moves, (chosen * shown[None]).sum(3))
        by_action = paid[None] + discount * later
        # An old vector stays unless the new is better, so that values only rise.
        worth, old = jnp.einsum("nas,ns->na", by_action, beliefs), beliefs @ vectors.T
        action, kept, better = _largest(worth), _largest(old), worth.max(1) >= old.max(1)
        new = jnp.take_along_axis(by_action, action[:, None, None], 1)[:, 0]
        vectors = jnp.where(better[:, None], new, take(vectors, kept))
        return vectors, jnp.where(better, action, take(actions, kept))

    # Repeating one action for ever is a plan that is surely possible.
    blind = lax.fori_loop(jnp.int32(0), HORIZONS * rounds, repeating, jnp.zeros_like(paid))
    first = _largest(beliefs @ blind.T)
    return lax.fori_loop(jnp.int32(0), rounds // SWEEPS, improved, (take(blind, first), first))


def _largest(values: Array) -> Array:
    """`argmax` over the last axis, as two reductions that vectorise."""
    places = lax.broadcasted_iota(jnp.int32, values.shape, values.ndim - 1)
    return jnp.where(values == values.max(-1, keepdims=True), places, 0).max(-1)


def spread_out(beliefs: Array, count: int) -> Array:
    """Draws each by its squared distance from those drawn so far, as k-means++ does."""

    def draw(index: Array, both: tuple[Array, Array]) -> tuple[Array, Array]:
        chosen, distances = both
        sums = distances.cumsum()
        below = (sums < evenly(index + 1).astype(float) * sums[-1]).sum(dtype="i4")
        new = take(beliefs, jnp.minimum(below, len(sums) - 1))
        return put(chosen, index, new), jnp.minimum(distances, ((beliefs - new[None]) ** 2).sum(1))

    start = jnp.zeros((count, beliefs.shape[1])), jnp.full(len(beliefs), 2.0, float)
    return lax.fori_loop(jnp.int32(0), jnp.int32(count), draw, start)[0]
