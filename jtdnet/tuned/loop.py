"""The loop of `chunks/learning.py` around the kernel. Arrays may have a trailing axis of runs."""

import functools
import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jtdnet.chunks.types import Learned, Own, Shared, Sums
from jtdnet.common.arrays import PyTree, pairwise_sum, scan_some, spread, take
from jtdnet.learners.parts.base import Info
from jtdnet.tuned.kernel import Carry, Kernel
from jtdnet.tuned.vectors import LANES, add_in_place, stage
from jtdnet.tuned.xla import apart

MOST_STATES_SELECTED = 12


class Step(NamedTuple):
    """What it takes to score a step."""

    info: Callable[[], Info]
    truth: Array | None
    bin: Array


def scan_kernel(kernel: Kernel, shared: Shared, own: Own, *, bins: int, record: bool) -> Learned:
    steps, *runs = own.experience.action.shape
    stride, count = kernel.layout.steps_per_write, shared.limit
    stride = math.gcd(steps, stride) if count is None else stride

    def shaped(flat: Carry) -> Carry:
        return jax.tree.map(lambda leaf, given: leaf.reshape(given.shape), flat, own.state)

    def until_write(carry: tuple[Carry, Sums], first: Array) -> PyTree:
        flat, sums = carry
        state, taken, predictions = shaped(flat), [], []
        for k in range(stride):
            experience, truth = stage(_rows)((own.experience, own.truth), first + k)
            before, (state, info) = state, kernel.step(state, experience, own.hyperparameters)
            if k and count is not None:
                state = kernel.undone_unless(first + k < count, state, before)
            taken.append(Step(info, truth, take(shared.bins, first + k)))
            predictions.append(state.y)
        carry = _flat(kernel.write(state)), _added(shared, sums, taken)
        return carry, jnp.stack(predictions) if record else None

    width = 0 if own.truth is None else kernel.layout.width
    empty = Sums(jnp.zeros((bins, width, *runs)), *jnp.zeros((2, bins, *runs)))
    firsts = jnp.arange(0, steps, stride, dtype=jnp.int32)
    writes = None if count is None else jax.lax.div(count + stride - 1, jnp.int32(stride))
    y = jnp.stack([own.state.y] * stride) if record else None
    (flat, sums), found = scan_some(until_write, (_flat(own.state), empty), firsts, writes, y)
    return Learned(shaped(flat), sums, found.reshape(-1, *found.shape[2:]) if record else None)


def _rows(tree: PyTree, step: Array) -> PyTree:
    return jax.tree.map(lambda leaf: take(leaf, step), tree)


def _added(shared: Shared, sums: Sums, taken: list[Step]) -> Sums:
    def into_only_bin(sums: Sums) -> Sums:
        for step in taken:
            sums = jax.tree.map(lambda rows, new: rows + new[None], sums, _errors(shared, step))
        return sums

    def into_its_bin(step: Step, sums: Sums) -> Sums:
        new = _errors(shared, step)
        return jax.tree.map(lambda rows, new: add_in_place(rows, step.bin, new[None]), sums, new)

    if len(sums.empirical) == 1:
        return stage(into_only_bin)(sums)
    for step in taken:
        sums = apart(functools.partial(into_its_bin, step))(sums)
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


def _flat(state: Carry) -> Carry:
    """XLA copies x and y at each step, and vectorises only a long copy."""
    small = state._replace(weights=())
    flat = jax.tree.map(lambda x: x.ravel() if x.shape[1:] == (LANES,) else x, small)
    return flat._replace(weights=state.weights)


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
