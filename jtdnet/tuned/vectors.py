"""Getting LLVM to compute short rows as whole vectors, which both layouts of the kernel need.

A weight set or a row is also updated in one stage, or XLA would copy the whole array at each step.
"""

import functools
import math
from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp
from jax import Array

from jtdnet.common.arrays import PyTree, T, pairwise_sum
from jtdnet.tuned.xla import apart

LANES = 16
FEATURES_IN_REGISTERS = 12
UNROLLED = 300  # LLVM unrolls a loop whose length times its operations is under about this
SHORTEST_LOOP = 40  # any work on a row of this length passes that


def stage(function: Callable[..., PyTree]) -> Callable[..., PyTree]:
    """`function`, computed once and in vectors along the last axis of each result."""
    return apart(lambda *args: jax.tree.map(_weighed, function(*args)))


def _weighed(values: Array) -> Array:
    """`values`, in so many operations that LLVM vectorises the loop over the last axis.

    It would unroll a cheaper loop of this length, and then compute each lane alone. The operations
    depend on the lane's number and nothing else, so they fold away afterwards.
    """
    if not values.ndim or not LANES <= values.shape[-1] < SHORTEST_LOOP:
        return values
    lane = jax.lax.broadcasted_iota(jnp.int32, values.shape, values.ndim - 1)
    one = (1 + 1e-30 * lane.astype(jnp.float32)) ** 2 ** (UNROLLED // values.shape[-1])
    return jnp.where(one > 0, values, jnp.zeros_like(values))


def add_in_place(rows: Array, first: Array, change: Array) -> Array:
    """`rows` with `change` added from row `first` on. Call it inside `apart`.

    XLA leaves the other rows alone only if one stage reads and writes at one unsigned index.
    """
    first = first.astype(jnp.uint32)
    new = jax.lax.dynamic_slice_in_dim(rows, first, len(change)) + change
    return jax.lax.dynamic_update_slice_in_dim(rows, _weighed(new), first, 0)


def chained(products: list[Array]) -> Array:
    """A sum in two chains, whose every link is one fused multiply-add."""
    return pairwise_sum(
        functools.reduce(jnp.add, chain) for chain in (products[::2], products[1::2]) if chain
    )


def sum_in_groups(term: Callable[[T], Array], features: Sequence[T], *so_far: Array) -> Array:
    """`so_far` plus each feature's term, in the fewest even groups that fit in the registers.

    The last group is left to the caller's stage.
    """

    def add(group: Sequence[T], *so_far: Array) -> Array:
        return chained([*so_far, *map(term, group)])

    count = max(math.ceil(len(features) / FEATURES_IN_REGISTERS), 1)
    size = math.ceil(len(features) / count)
    *early, last = (features[k * size : (k + 1) * size] for k in range(count))
    for group in early:
        so_far = (stage(functools.partial(add, group))(*so_far),)
    return add(last, *so_far)


def round_up(count: int, multiple: int) -> int:
    return -(-count // multiple) * multiple


def widen(array: Array, width: int) -> Array:
    """Pads the last axis with zeros."""
    return jnp.pad(array, [(0, 0)] * (array.ndim - 1) + [(0, width - array.shape[-1])])
