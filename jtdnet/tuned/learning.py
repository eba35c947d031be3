"""Choosing how a chunk is learned from: which layout of the kernel, or the plain scan in one."""

import functools
import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array

from jtdnet.chunk import Learned, Own, Shared
from jtdnet.learners.base import Learner
from jtdnet.tuned import beliefs, recurrent, xla
from jtdnet.tuned.batching import by_layout, in_turn
from jtdnet.tuned.kernel import Kernel, served
from jtdnet.tuned.loop import scan_kernel
from jtdnet.tuned.node_lanes import NodeLanes, widen
from jtdnet.tuned.run_lanes import LANES, RunLanes, suits_run_lanes

LONGEST_CHUNK = 50_000


def learn_chunk(plain: Callable, shared: Shared, own: Own, *, bins: int, record: bool) -> Learned:
    plain = functools.partial(plain, bins=bins, record=record)
    scan = functools.partial(scan_kernel, bins=bins, record=record)

    whole = own.experience.missing is None

    def one(shared: Shared, own: Own) -> Learned:
        if whole and served(shared.learner):
            return _nodes_in_lanes(scan, shared, own)
        if beliefs.served(shared.learner):
            return beliefs.learn_in_stretches(shared, own, bins=bins, record=record)
        if whole and recurrent.serves(shared, own):
            return recurrent.learn_chunk(shared, own, bins=bins, record=record)
        return xla.one_kernel(plain, shared, own)

    def many(shared: Shared, own: Own) -> Learned:
        if whole and suits_run_lanes(shared.learner, runs=len(own.experience.action)):
            return _runs_in_lanes(scan, shared, own)
        return in_turn(one)(shared, own)

    return by_layout(plain, one, many, shared, own)


def longest_chunk(plain: Callable[[Learner], int], learner: Learner) -> int:
    """The weights are rearranged for each chunk, so more weights take longer chunks."""
    if beliefs.served(learner):  # it holds every prediction of a chunk
        return min(plain(learner), max(2**22 // len(learner.question), 128))
    rule = served(learner)
    weights = math.prod(rule.answer.shape(rule.question)) if rule else 0
    return min(max(plain(learner), weights // 8), LONGEST_CHUNK)


def numbers_a_step(plain: Callable[..., float], learner: Learner, state_size: int) -> float:
    """Only one weight set is touched, and only one row of a large one-hot feature."""
    if not (rule := served(learner)):
        return plain(learner, state_size)
    layout = NodeLanes(rule.question, rule.answer)
    return layout.dense_size * layout.nodes


def _nodes_in_lanes(scan: Callable[..., Learned], shared: Shared, own: Own) -> Learned:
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
        sums._replace(squared_error=sums.squared_error[:, :nodes]),
        None if predictions is None else predictions[:, :nodes],
    )


def _runs_in_lanes(scan: Callable[..., Learned], shared: Shared, own: Own) -> Learned:
    kernel, runs = Kernel(shared.learner, RunLanes), len(own.experience.action)
    blocks = math.ceil(runs / LANES)

    def into_blocks(leaf: Array) -> Array:
        idle = [(0, 0)] * (leaf.ndim - 1) + [(0, blocks * LANES - runs)]
        padded = jnp.pad(jnp.moveaxis(leaf, 0, -1), idle)
        return jnp.moveaxis(padded.reshape(*leaf.shape[1:], blocks, LANES), -2, 0)

    def out_of_blocks(leaf: Array) -> Array:
        return jnp.moveaxis(leaf, -1, 1).reshape(blocks * LANES, *leaf.shape[1:-1])[:runs]

    def block(own: Own) -> Learned:
        return xla.one_kernel(functools.partial(scan, kernel, shared), own)

    packed = own._replace(state=jax.vmap(kernel.pack)(own.state))
    learned = jax.tree.map(out_of_blocks, jax.lax.map(block, jax.tree.map(into_blocks, packed)))
    return learned._replace(state=jax.vmap(kernel.unpack)(learned.state))
