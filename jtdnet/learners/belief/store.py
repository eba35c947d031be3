"""A bounded store of the latest steps as symbols, and the windows that are replayed from it."""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jtdnet.common.arrays import take
from jtdnet.network.symbols import Alphabet, Steps

MOST_STORED = 2**22  # numbers, so that wide observations keep fewer steps
GOLDEN = 2654435769  # 2**32 over the golden ratio, whose multiples spread evenly


def empty_store(alphabet: Alphabet, actions: int, capacity: int, least: int) -> Array:
    width = 2 + 2 * alphabet.factors
    length = max(least, min(capacity, MOST_STORED // width))
    return jnp.zeros((length, width), np.min_scalar_type(max(alphabet.size, actions)))


def packed(store: Array, step: Steps) -> Array:
    """A step as a row of the store."""
    return jnp.concatenate([jnp.atleast_1d(field).astype(store.dtype) for field in step])


def remember(store: Array, time: Array, step: Steps) -> Array:
    slot, row = lax.rem(time, jnp.int32(len(store))), packed(store, step)
    return lax.dynamic_update_index_in_dim(store, row, slot, 0, allow_negative_indices=False)


def evenly(index: Array) -> Array:
    """A sequence in [0, 1) that covers it more evenly than random numbers would."""
    return (index.astype(jnp.uint32) * np.uint32(GOLDEN) >> 8).astype(jnp.float32) / 2**24


def windows(
    store: Array, steps: Array, draw: Array, count: int, length: int
) -> tuple[Steps, Array]:
    """`[count, length]`: the newest steps, and stretches from all over the store; and their times.

    Until there are enough steps, a window begins with negative times, which hold nothing.
    """
    spread = evenly(draw * count + jnp.arange(count, dtype=jnp.int32))
    room = jnp.clip(steps - length, 0, len(store) - length).astype(jnp.float32)
    back = jnp.round(jnp.where(jnp.arange(count) > 0, spread, 0) * room).astype(jnp.int32)
    times = steps - back[:, None] + jnp.arange(-length, 0, dtype=jnp.int32)[None]
    rows = take(store, times % len(store)).astype(jnp.int32)
    symbols, start = jnp.split(rows[..., 2:], 2, -1)
    return Steps(rows[..., 0], rows[..., 1] > 0, symbols, start), times
