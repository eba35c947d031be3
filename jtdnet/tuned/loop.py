"""The loop of `chunks/learning.py` around the kernel. Arrays may have a trailing axis of runs.

Writing the weights costs more than reading them, so a pass writes the changes of several steps.
Finding the bin at every step would cost as much as a small network, so sums wait until a bin ends.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jtdnet.chunks.types import Learned, Own, Shared, Sums
from jtdnet.common.arrays import PyTree, pairwise_sum, put, select, spread, take, varying_alike
from jtdnet.learners.parts.base import Info
from jtdnet.tuned.kernel import Carry, Kernel
from jtdnet.tuned.vectors import LANES, add_in_place, stage
from jtdnet.tuned.xla import apart

MOST_STATES_SELECTED = 12


class Stepped(NamedTuple):
    state: Carry
    info: Callable[[], Info]
    truth: Array | None
    bin: Array
    counts: Array | None
    """False for a step past the end."""

    def counted(self, values: Array) -> Array:
        return values if self.counts is None else jnp.where(self.counts, values, 0)


class Loop(NamedTuple):
    done: Array
    state: Carry
    sums: Sums
    predictions: Array | None


def scan_kernel(kernel: Kernel, shared: Shared, own: Own, *, bins: int, record: bool) -> Learned:
    steps, *runs = own.experience.action.shape
    stride, limit = kernel.layout.steps_per_write, shared.limit
    whole = limit is None and steps % stride == 0

    def shaped(flat: Carry) -> Carry:
        return jax.tree.map(lambda leaf, given: leaf.reshape(given.shape), flat, own.state)

    def until_write(end: Array | int, loop: Loop) -> Loop:
        """Steps past the end are taken too, and then dropped."""
        state, taken, predictions = shaped(loop.state), [], loop.predictions
        for k in range(stride):
            index = loop.done + k
            inputs = own.experience, own.truth, shared.bins
            experience, truth, row = stage(_rows)(inputs, jnp.minimum(index, steps - 1))
            state, info = kernel.step(state, experience, own.hyperparameters)
            counts = index < end if k and not whole else None
            taken.append(Stepped(state, info, truth, row, counts))
            if predictions is not None:
                predictions = put(predictions, index, state.y)
        sums = _added(shared, loop.sums, taken)
        return Loop(loop.done + stride, _flat(_written(kernel, taken, sums)), sums, predictions)

    def until(end: Array | int, loop: Loop) -> Loop:
        return repeat(end, functools.partial(until_write, end), loop)

    def through_row(loop: Loop) -> Loop:
        """Sums that stay in one place for a whole row cost far less."""
        row = take(shared.bins, loop.done)
        end = _steps_up_to(row, shared.bins)
        new = until(end, loop._replace(sums=empty(1)))
        add = apart(functools.partial(jax.tree.map, lambda x, y: add_in_place(x, row, y)))
        return new._replace(done=end, sums=add(loop.sums, new.sums))

    def empty(rows: int) -> Sums:
        width = 0 if own.truth is None else kernel.layout.width
        return Sums(jnp.zeros((rows, width, *runs)), *jnp.zeros((2, rows, *runs)))

    def repeat(end: Array | int, body: Callable[[Loop], Loop], loop: Loop) -> Loop:
        typed = functools.partial(varying_alike, like=(shared, own))
        return lax.while_loop(lambda now: now.done < end, lambda now: typed(body(now)), typed(loop))

    y = jnp.zeros((steps + stride, *own.state.y.shape)) if record else None
    loop = Loop(jnp.int32(0), _flat(own.state), empty(bins), y)
    if limit is None or bins > steps:
        loop = until(steps if limit is None else limit, loop)
    else:
        loop = repeat(limit, through_row, loop)
    y = None if loop.predictions is None else loop.predictions[:steps]
    return Learned(shaped(loop.state), loop.sums, y)


def _written(kernel: Kernel, taken: list[Stepped], sums: Sums) -> Carry:
    """The state after the last step that counts, with its held changes in the weights."""
    state = taken[-1].state
    if taken[-1].counts is None:
        return kernel.write(state)
    held = [
        (x, d if step.counts is None else stage(step.counted)(d))
        for step, (x, d) in zip(taken, state.held, strict=True)
    ]
    weights = kernel.write(state._replace(held=tuple(held))).weights

    # Once nothing more reads the old state, XLA writes the new one in its place, without a copy.
    corners = [x[(0,) * x.ndim] for x in jax.tree.leaves((weights, sums)) if x.size]
    late = functools.reduce(jnp.logical_and, ((x == x) | (x != x) for x in corners))

    def last() -> Carry:
        kept, *later = (step.state._replace(weights=(), held=()) for step in taken)
        for step, small in zip(taken[1:], later, strict=True):
            kept = select(late & step.counts, small, kept)
        return kept

    return stage(last)()._replace(weights=weights)


def _steps_up_to(row: Array, rows: Array) -> Array:
    """`searchsorted`, in operations that a kernel can hold."""

    def halved(k: Array, found: Array) -> Array:
        more = jnp.minimum(found + (1 << bits - 1 - k), len(rows))
        return jnp.where(take(rows, more - 1) <= row, more, found)

    bits = len(rows).bit_length()
    return lax.fori_loop(jnp.int32(0), jnp.int32(bits), halved, 0 * row)


def _rows(tree: PyTree, step: Array) -> PyTree:
    return jax.tree.map(lambda leaf: take(leaf, step), tree)


def _added(shared: Shared, sums: Sums, taken: list[Stepped]) -> Sums:
    def into_only_bin(sums: Sums) -> Sums:
        for step in taken:
            sums = jax.tree.map(lambda rows, new: rows + new[None], sums, _errors(shared, step))
        return sums

    def into_its_bin(step: Stepped, sums: Sums) -> Sums:
        new = _errors(shared, step)
        return jax.tree.map(lambda rows, new: add_in_place(rows, step.bin, new[None]), sums, new)

    if len(sums.empirical) == 1:
        return stage(into_only_bin)(sums)
    for step in taken:
        sums = apart(functools.partial(into_its_bin, step))(sums)
    return sums


def _errors(shared: Shared, step: Stepped) -> Sums:
    info, truth, scored = step.info(), step.truth, np.array(shared.learner.question.scored)

    def total(values: Array) -> Array:
        few = len(scored) <= 16
        return pairwise_sum(values[i] for i in scored) if few else values[scored].sum(0)

    if shared.table is not None and truth is not None:
        truth = _look_up(shared.table, truth)
    squared = info.prediction[:0] if truth is None else (info.prediction - truth) ** 2
    sums = Sums(squared, total(info.condition * info.error**2), total(info.condition))
    return jax.tree.map(step.counted, sums)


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
