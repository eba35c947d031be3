"""Taking a chunk through the kernel in either layout: one run alone, or many in blocks."""

import functools
import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jtdnet.chunks.types import Learned, Own, Shared
from jtdnet.tuned import xla
from jtdnet.tuned.kernel import Kernel
from jtdnet.tuned.node_lanes import NodeLanes
from jtdnet.tuned.run_lanes import RunLanes
from jtdnet.tuned.vectors import LANES, stage, widen

Scan = Callable[..., Learned]


def nodes_in_lanes(scan: Scan, shared: Shared, own: Own) -> Learned:
    kernel = Kernel(shared.learner, NodeLanes)
    nodes, width = kernel.layout.nodes, kernel.layout.width
    packed = own._replace(state=kernel.pack(own.state))
    if shared.table is not None:
        shared = shared._replace(table=widen(shared.table, width))
    elif own.truth is not None:
        packed = packed._replace(truth=widen(own.truth, width))
    carry, sums, predictions = xla.one_kernel(functools.partial(scan, kernel, shared), packed)
    return Learned(
        kernel.unpack(carry),
        sums._replace(by_column=sums.by_column[:, :nodes]),
        None if predictions is None else predictions[:, :nodes],
    )


def runs_in_lanes(scan: Scan, sizes: tuple[int, ...], shared: Shared, own: Own) -> Learned:
    """`sizes` are those of the `vmap`s that the runs came from."""
    kernel, runs = Kernel(shared.learner, RunLanes), len(own.experience.action)
    packed, filled = own._replace(state=jax.vmap(kernel.pack)(own.state)), max(runs, LANES)
    if sizes == (LANES,):  # one block, which need not be cut out
        inputs = jax.tree.map(lambda leaf: jnp.moveaxis(leaf, 0, -1), packed)
        learned = xla.one_kernel(functools.partial(scan, kernel, shared), inputs)
        learned = jax.tree.map(lambda leaf: jnp.moveaxis(leaf, -1, 0), learned)
        return learned._replace(state=jax.vmap(kernel.unpack)(learned.state))
    # The last block overlaps the one before it, which is cheaper than padding the runs.
    firsts = np.minimum(np.arange(0, runs, LANES), filled - LANES).astype(np.uint32)

    def runs_last(leaf: Array) -> Array:
        leaf = jnp.pad(leaf, [(0, filled - runs)] + [(0, 0)] * (leaf.ndim - 1))
        # With the axes of the `vmap`s apart, XLA sees which of them only repeat the experience.
        grid = sizes if math.prod(sizes) == filled else (filled,)
        return xla.apart(jnp.ravel)(jnp.moveaxis(leaf.reshape(*grid, leaf.size // filled), -1, 0))

    def block(flat: Own, first: Array) -> Own:
        def lanes(values: Array, like: Array) -> Array:
            rows = values.reshape(*like.shape[1:], filled)
            return jax.lax.dynamic_slice_in_dim(rows, first, LANES, rows.ndim - 1)

        return jax.tree.map(lanes, flat, packed)

    def all_blocks(flat: Own) -> Learned:
        return jax.lax.map(lambda first: scan(kernel, shared, stage(block)(flat, first)), firsts)

    def runs_first(leaf: Array) -> Array:
        rows = jnp.moveaxis(leaf, -1, 1).reshape(len(firsts) * LANES, *leaf.shape[1:-1])
        whole = len(rows) - LANES
        return jnp.concatenate([rows[:whole], rows[whole - filled :]])[:runs]

    learned = xla.one_kernel(all_blocks, jax.tree.map(runs_last, packed))
    learned = jax.tree.map(runs_first, learned)
    return learned._replace(state=jax.vmap(kernel.unpack)(learned.state))
