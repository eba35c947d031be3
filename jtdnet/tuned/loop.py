"""The loop of `running/learning.py` around the kernel. Arrays may have a trailing axis of runs."""

import functools
import math
import operator
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jtdnet.arrays import PyTree, add_at, pairwise_sum, scan, spread, take
from jtdnet.chunk import Learned, Own, Shared, Sums
from jtdnet.learners.base import Info
from jtdnet.tuned.kernel import Kernel
from jtdnet.tuned.run_lanes import LANES

MOST_STATES_SELECTED = 12


def scan_kernel(kernel: Kernel, shared: Shared, own: Own, *, bins: int, record: bool) -> Learned:
    steps, *runs = own.experience.action.shape
    stride = math.gcd(steps, kernel.layout.steps_per_write)
    scored, stage = np.array(shared.learner.question.scored), kernel.layout.stage

    def total(values: Array) -> Array:
        few = len(scored) <= 16
        return pairwise_sum(values[i] for i in scored) if few else values[scored].sum(0)

    def errors(info: Info, truth: Array | None) -> Sums:
        if shared.table is not None and truth is not None:
            truth = _look_up(shared.table, truth)
        squared = info.prediction[:0] if truth is None else (info.prediction - truth) ** 2
        return Sums(squared, total(info.condition * info.error**2), total(info.condition))

    def added(sums: Sums, info: Callable[[], Info], truth: Array | None, bin: Array) -> Sums:
        def into_only_bin(sums: Sums) -> Sums:
            return jax.tree.map(lambda rows, new: rows + new[None], sums, errors(info(), truth))

        if bins == 1:
            return stage(into_only_bin)(sums)
        new = stage(lambda: errors(info(), truth))()
        return jax.tree.map(functools.partial(_add_to_row, bin), sums, new)

    def shaped(carry: PyTree) -> PyTree:
        return jax.tree.map(lambda leaf, like: leaf.reshape(like.shape), carry, (own.state, empty))

    def until_write(carry: tuple[PyTree, Sums], inputs: PyTree) -> PyTree:
        (state, sums), predictions = shaped(carry), []
        for k in range(stride):
            experience, truth, bin = jax.tree.map(operator.itemgetter(k), inputs)
            state, info = kernel.step(state, experience, own.hyperparameters)
            sums = added(sums, info, truth, bin)
            predictions.append(state.y)
        return _flat((kernel.write(state), sums)), jnp.stack(predictions) if record else None

    width = 0 if own.truth is None else kernel.layout.width
    empty = Sums(jnp.zeros((bins, width, *runs)), *jnp.zeros((2, bins, *runs)))
    inputs = (own.experience, own.truth, shared.bins)
    inputs = jax.tree.map(lambda x: x.reshape(steps // stride, stride, *x.shape[1:]), inputs)
    carry, found = scan(until_write, _flat((own.state, empty)), inputs)
    state, sums = shaped(carry)
    return Learned(state, sums, found.reshape(steps, *found.shape[2:]) if record else None)


def _add_to_row(bin: Array, rows: Array, values: Array) -> Array:
    return add_at(rows.reshape(len(rows), values.size), bin, values.ravel()).reshape(rows.shape)


def _flat(carry: PyTree) -> PyTree:
    """XLA copies some of a loop's state at each step, and vectorises only a long copy."""
    return jax.tree.map(lambda x: x.ravel() if x.shape[1:] == (LANES,) else x, carry)


def _look_up(table: Array, state: Array) -> Array:
    if state.ndim == 0:
        return take(table, state)
    if len(table) > MOST_STATES_SELECTED:
        return take(table, state).T
    # Selecting among a few rows vectorises across runs; a gather does not.
    rows = spread(table, 1)
    return functools.reduce(
        lambda found, s: jnp.where(state[None] == s, rows[s], found), range(1, len(table)), rows[0]
    )
