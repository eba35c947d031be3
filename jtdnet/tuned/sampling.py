"""Drawing experience in one kernel."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp

from jtdnet.common.arrays import PyTree
from jtdnet.tuned.batching import fused
from jtdnet.tuned.xla import one_kernel
from jtdnet.worlds.base import World
from jtdnet.worlds.finite import FiniteWorld


def start_streams(plain: Callable[..., PyTree], shared: PyTree, key: jax.Array) -> PyTree:
    return fused(plain, shared, key)


def draw_steps(
    plain: Callable[..., PyTree], shared: tuple[World, PyTree], stream: PyTree, **static: Any
) -> PyTree:
    (world, _), draw = shared, functools.partial(plain, **static)

    def side_by_side(shared: PyTree, streams: PyTree) -> PyTree:
        # Runs go last, as the learner's lanes want them, and XLA cancels the moves between.
        drawn = one_kernel(jax.vmap(draw, (None, 0), -1), shared, streams)
        return jax.tree.map(lambda leaf: jnp.moveaxis(leaf, -1, 0), drawn)

    # A step through tables is a chain of look-ups, and runs side by side hide each other's waits.
    by_table = isinstance(world, FiniteWorld) and stream.belief is None
    return fused(draw, shared, stream, side_by_side if by_table else None)


def fold_in(plain: Callable, key: Any, data: jax.Array) -> tuple[jax.Array, jax.Array]:
    """The two words of `jax.random.fold_in`, element-wise (Threefry-2x32, 20 rounds).

    On the CPU, JAX keeps the rounds in a loop that passes over the whole array each time.
    """
    schedule = key[0], key[1], key[0] ^ key[1] ^ jnp.uint32(0x1BD11BDA)
    a, b = schedule[0], data.astype(jnp.uint32) + schedule[1]
    for group in range(1, 6):
        for bits in (13, 15, 26, 6) if group % 2 else (17, 29, 16, 24):
            a = a + b
            b = a ^ (b << bits | b >> 32 - bits)
        a, b = a + schedule[group % 3], b + schedule[(group + 1) % 3] + group
    return a, b
