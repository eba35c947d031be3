"""Products of `[streams, size]` rows, each with the weight set that its action chose.

The other sets would only be multiplied by zero. This pays while the sets fit in the cache.
"""

import functools
from collections.abc import Callable

import jax.numpy as jnp
from jax import Array, lax

from jtdnet.common.arrays import PyTree, pairwise_sum, take
from jtdnet.tuned import xla

MOST_SETS = 32  # each is a branch of the program
CACHED_WEIGHTS = 2**17
TILE = 64


def loop_with(
    loop: Callable, weights: Array, streams: int, *args: PyTree, transposed: bool = False
) -> PyTree:
    """`loop(times, *args)`, where `times(rows, chosen)` uses `weights[chosen]` or its transpose.

    One product for all the streams reads the weights once, but most of them meet zeros. A product
    for each stream reads only its own set, which pays while the weights stay in the cache.
    """
    sets = len(weights)
    if sets <= MOST_SETS and (streams == 1 or (sets > 1 and weights.size <= CACHED_WEIGHTS)):
        return xla.one_kernel(
            lambda each, *args: loop(functools.partial(_in_turn, each, transposed), *args),
            list(weights),
            *args,
        )
    stacked = weights.reshape(-1, weights.shape[2])
    if not transposed:
        return loop(lambda rows, chosen: _routed(rows, chosen, sets) @ stacked, *args)
    wide = stacked.T
    return loop(lambda rows, chosen: _picked(rows @ wide, chosen, sets), *args)


def _in_turn(weights: list[Array], transposed: bool, rows: Array, chosen: Array) -> Array:
    # Branches, because XLA would copy a set that is taken by its index.
    branches = [lambda row, w=w: w @ row if transposed else row @ w for w in weights]
    return lax.map(lambda each: lax.switch(each[0], branches, each[1]), (chosen, rows))


def summed_outer(a: Array, b: Array, chosen: Array, sets: int) -> Array:
    """For each set, the sum of the outer products of its rows of `a` and `b`, stacked."""
    tiles = (len(a) + sets * (TILE - 1)) // TILE
    if 3 * tiles * TILE > 2 * sets * len(a):
        return _routed(a, chosen, sets).T @ b
    # The rows are sorted into tiles of one set each, so that few products are with zeros.
    member = (chosen[:, None] == jnp.arange(sets, dtype=chosen.dtype)[None]).astype(jnp.int32)
    ranks = member.cumsum(0)
    needed = (ranks[-1] + TILE - 1) // TILE
    ends = needed.cumsum()
    places = (member * ((ends - needed)[None] * TILE + ranks - 1)).sum(1)
    order = jnp.full(tiles * TILE, -1).at[places].set(jnp.arange(len(a))).reshape(tiles, TILE)
    rows = jnp.maximum(order, 0)
    a = jnp.where(order[..., None] < 0, 0, take(a, rows))
    products = jnp.einsum("tri,trj->tij", a, take(b, rows))
    tile = jnp.arange(tiles, dtype=ends.dtype)[None]
    owns = (ends[:, None] > tile) & ((ends - needed)[:, None] <= tile)
    return jnp.tensordot(owns.astype(a.dtype), products, 1).reshape(-1, b.shape[1])


def _routed(rows: Array, chosen: Array, sets: int) -> Array:
    """Each row in the place of its weight set, and zeros in the others."""
    member = chosen[:, None] == jnp.arange(sets, dtype=chosen.dtype)[None]
    return jnp.where(member[..., None], rows[:, None], 0).reshape(len(rows), -1)


def _picked(products: Array, chosen: Array, sets: int) -> Array:
    by_set = enumerate(jnp.split(products, sets, -1))
    return pairwise_sum(jnp.where(chosen[:, None] == k, rows, 0) for k, rows in by_set)
