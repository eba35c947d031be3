"""The loop of `running/learning.py` around the kernel. Arrays may have a trailing axis of runs."""

import functools
import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jtdnet.arrays import PyTree, add_at, pairwise_sum, scan, spread, take
from jtdnet.chunk import Learned, Own, Shared, Sums
from jtdnet.learners.base import Info
from jtdnet.tuned.kernel import Kernel
from jtdnet.tuned.vectors import LANES, stage

MOST_STATES_SELECTED = 12


class Step(NamedTuple):
    """What it takes to score a step."""

    info: Callable[[], Info]
    truth: Array | None
    bin: Array


def scan_kernel(kernel: Kernel, shared: Shared, own: Own, *, bins: int, record: bool) -> Learned:
    steps, *runs = own.experience.action.shape
    stride = math.gcd(steps, kernel.layout.steps_per_write)

    def shaped(flat: PyTree) -> PyTree:
        return jax.tree.map(lambda leaf, like: leaf.reshape(like.shape), flat, start)

    def until_write(flat: PyTree, first: Array) -> PyTree:
        (state, sums), taken, predictions = shaped(flat), [], []
        for k in range(stride):
            experience, truth = stage(_rows)((own.experience, own.truth), first + k)
            state, info = kernel.step(state, experience, own.hyperparameters)
            taken.append(Step(info, truth, take(shared.bins, first + k)))
            predictions.append(state.y)
        carry = kernel.write(state), _added(shared, sums, taken)
        return _flat(carry), jnp.stack(predictions) if record else None

    width = 0 if own.truth is None else kernel.layout.width
    start = own.state, Sums(jnp.zeros((bins, width, *runs)), *jnp.zeros((2, bins, *runs)))
    flat, found = scan(until_write, _flat(start), jnp.arange(0, steps, stride, dtype=jnp.int32))
    state, sums = shaped(flat)
    return Learned(state, sums, found.reshape(steps, *found.shape[2:]) if record else None)


def _rows(tree: PyTree, step: Array) -> PyTree:
    return jax.tree.map(lambda leaf: take(leaf, step), tree)


def _added(shared: Shared, sums: Sums, taken: list[Step]) -> Sums:
    def into_only_bin(sums: Sums) -> Sums:
        for step in taken:
            sums = jax.tree.map(lambda rows, new: rows + new[None], sums, _errors(shared, step))
        return sums

    if len(sums.empirical) == 1:
        return stage(into_only_bin)(sums)
    for step in taken:
        new = stage(functools.partial(_errors, shared, step))()
        sums = jax.tree.map(functools.partial(_add_to_row, step.bin), sums, new)
    return sums


def _errors(shared: Shared, step: Step) -> Sums:
    info, truth, scored = step.info(), step.truth, np.array(shared.learner.question.scored)

    def total(values: Array) -> Array:
        few = len(scored) <= 16
        return pairwise_sum(values[i] for i in scored) if few else values[scored].sum(0)

    if shared.table is not None and truth is not None:
        truth = _look_up(shared.table, truth)
    squared = info.prediction[:0] if truth is None else (info.prediction - truth) ** 2
    return Sums(squared, total(info.condition * info.error**2), total(info.condition))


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
    # Halving the rows by each bit of the state vectorises across runs; a gather does not.
    rows = list(spread(table, 1))
    for bit in range((len(rows) - 1).bit_length()):
        odd = (state & 1 << bit)[None] != 0
        pairs = [rows[k : k + 2] for k in range(0, len(rows), 2)]
        rows = [jnp.where(odd, pair[-1], pair[0]) for pair in pairs]
    return rows[0]
