"""Drawing experience in one kernel, with Threefry spelt out since JAX's does not vectorise."""

import functools
from typing import Any

import jax
import jax.numpy as jnp

from jtdnet.chunks.streams import Drawn, Source, Stream, draw_steps
from jtdnet.tuned.batching import fused, in_turn
from jtdnet.tuned.xla import one_kernel
from jtdnet.worlds.finite import FiniteWorld


def draw_fused(shared: Source, streams: Stream, *, steps: int) -> Drawn:
    """`draw_steps`, which under `vmap` draws the runs as a group."""

    def group(shared: Source, streams: Stream) -> Drawn:
        return _swapped(draw_in_one_kernel(shared, streams, many=True, steps=steps))

    return fused(functools.partial(draw_steps, steps=steps, fold=threefry), shared, streams, group)


def draw_in_one_kernel(shared: Source, streams: Stream, *, many: bool, steps: int) -> Drawn:
    draw = functools.partial(draw_steps, steps=steps, fold=threefry)
    # A step through tables is a chain of look-ups, and runs side by side hide each other's waits.
    if not many or (isinstance(shared.world, FiniteWorld) and streams.belief is None):
        return one_kernel(draw, shared, streams)
    return _swapped(one_kernel(in_turn(draw), shared, streams))


def _swapped(drawn: Drawn) -> Drawn:
    """Time for runs. XLA cancels two such moves."""
    experience, truth = jax.tree.map(lambda steps: jnp.swapaxes(steps, 0, 1), drawn[1:])
    return drawn[0], experience, truth


def threefry(key: Any, data: jax.Array) -> tuple[jax.Array, jax.Array]:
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
