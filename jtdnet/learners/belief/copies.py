"""A push towards long memory: starting a member again as copies of a smaller one.

Units forget quickly at first, so no gradient leads from a cue to what it foretells much later. The
copies are joined by a hidden switch that seldom moves. That changes no prediction, but gives the
cue somewhere to stay, and a little noise lets the copies come to mean different things.
"""

import math

import jax.numpy as jnp
from jax import Array, lax

from jtdnet.common.arrays import take
from jtdnet.learners.belief.store import evenly
from jtdnet.network.belief import Logits

# Stored states go on under these numbers, so another value needs a setting of its own.
FIRST_RESTART = 2**13  # steps; and then whenever they have doubled
LEAST_GAIN = 0.002  # log-likelihood a step over a smaller member, which saves one from a restart
SWITCHING = 0.01  # the odds of moving to each other copy
NOISE = 1.0  # the most that a logit is moved
# The pull of a distant cue is faint, and more replay with shorter steps keeps noise from hiding it.
MORE_WINDOWS, SHORTER_ALPHA = 16, 0.07
# The member that first fits the world needs one of twice its size, or it is never copied.
DOUBLING_UNITS = (8, 16, 32, 64)


def restarts(units: tuple[int, ...], fit: Array, steps: Array) -> Array:
    """For each member, the one to copy now, or -1."""
    sizes = jnp.array(units)
    fits = jnp.where(2 * sizes[None] <= sizes[:, None], fit[None], -jnp.inf)
    due = (steps >= FIRST_RESTART) & (steps & (steps - 1) == 0)
    idle = fit < fits.max(1) + LEAST_GAIN
    return jnp.where(due & idle, lax.argmax(fits, 1, jnp.int32), -1)


def copied(logits: Logits, size: Array, live: Array, draw: Array) -> tuple[Logits, Array, Array]:
    """From the first `size` units. Also the unit that each is a copy of, and its share of that."""
    unit = jnp.arange(len(live), dtype=jnp.int32)
    original, copy = lax.rem(unit, size), lax.div(unit, size)
    alike = ((original[:, None] == original[None]) & live[:, None]).astype(float)
    odds = jnp.where(copy[:, None] == copy[None], 1, SWITCHING)
    switch, share = jnp.log(odds / (odds @ alike)), jnp.where(live, 1 / alike.sum(0), 0)

    def noisy(values: Array) -> Array:
        index = draw + jnp.arange(math.prod(values.shape), dtype=jnp.int32).reshape(values.shape)
        return values + NOISE * (2 * evenly(index * index).astype(float) - 1)

    moves, shown, by_action, start = (values[..., original] for values in logits)
    moves = noisy(take(moves, original)) + switch[:, None]
    return Logits(moves, noisy(shown), by_action, start), original, share
