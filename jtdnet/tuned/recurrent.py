"""`learn_chunk` for `bptt` with a GRU, an interval at a time.

The state's window and the chunk are laid end to end as one timeline. The weights stay fixed between
updates, so each interval is one forward pass. Where the interval equals the truncation, that pass
is also the one that the update would repeat, and it is kept.
"""

from typing import NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jtdnet.chunks.types import Learned, Own, Shared, Sums
from jtdnet.common.arrays import PyTree, pairwise_sum, scan_some, take, varying_alike
from jtdnet.learners.bptt import BPTT, RecurrentState
from jtdnet.learners.parts.base import checked_inputs
from jtdnet.learners.parts.episodes import unless_terminal
from jtdnet.learners.parts.optimizers import descend, squared
from jtdnet.network.answers import forget
from jtdnet.network.cells import GRU
from jtdnet.network.space import Experience
from jtdnet.tuned import gru
from jtdnet.tuned.deltas import by_node, deltas


class _Timeline(NamedTuple):
    """`[steps, streams, ...]`: the state's window, then the chunk, then an interval of padding."""

    experience: Experience
    history: Array
    """The feature `History`, before each step."""
    truth: Array | None


class _Carry(NamedTuple):
    weights: PyTree
    optimizer: PyTree
    h: Array
    """The hidden state before each step of the latest window, as the step first met it."""
    h_earlier: Array
    """The same for the interval before that window."""
    y: Array
    """The predictions after each step of the latest interval."""
    known: gru.Pass
    """Room for the next pass, with the hidden states that it starts from."""
    reports: tuple[Sums, Array | None]
    """The errors and predictions, with a row for each step of the timeline."""


def serves(shared: Shared, own: Own) -> bool:
    learner = shared.learner
    plain_steps = own.experience.start is None and not learner.question.off_policy
    return type(learner) is BPTT and type(learner.cell) is GRU and plain_steps


def learn_in_intervals(shared: Shared, own: Own, *, bins: int, record: bool) -> Learned:
    learner, state = cast(BPTT, shared.learner), own.state
    state = state._replace(steps=learner.count_on(state.steps, 0))
    size, room = learner.truncation + 1, len(own.experience.action)
    steps = room if shared.limit is None else shared.limit
    experience, numbers = jax.vmap(
        lambda step: checked_inputs(learner, state, step, own.hyperparameters), out_axes=(0, None)
    )(own.experience)
    first, opening = experience.first, jax.tree.map(lambda x: x[0], experience)
    first = jnp.zeros(experience.action.shape, bool) if first is None else first
    experience = experience._replace(first=first.at[0].set(first[0] | (state.steps == 0)))

    def with_streams(tree: PyTree) -> PyTree:
        return tree if learner.stream_shape else jax.tree.map(lambda x: x[:, None], tree)

    def as_given(tree: PyTree) -> PyTree:
        return tree if learner.stream_shape else jax.tree.map(lambda x: x[:, 0], tree)

    def joined(*parts: PyTree) -> PyTree:
        return with_streams(jax.tree.map(lambda *rows: jnp.concatenate(rows), *parts))

    slots = jnp.arange(size, dtype=jnp.int32)
    hiddens, *old = jax.tree.map(lambda x: take(x, (state.steps + slots) % size), state.window)
    h, history = joined(hiddens, jax.tree.map(lambda x: x[None], state.hidden))
    later = _histories(learner, history[-1], with_streams(experience), shared.limit)
    history = jnp.concatenate([history, later])
    kept, seen = joined(tuple(old), jax.vmap(learner.stored)(experience))
    unused = [name for name in ("state", "terminal", "start") if getattr(experience, name) is None]
    truth = _padded(with_streams(own.truth), size, 0)
    timeline = _Timeline(kept._replace(**dict.fromkeys(unused)), history, truth)
    last = _intervals(shared, state, numbers, timeline, h, opening, size + steps, record)

    ring = (slots - state.steps - steps) % size
    history, (kept, seen), h = (
        _rows(history, steps, size + 1),
        _rows((kept, seen), steps, size),
        last.h,
    )
    window = as_given(jax.tree.map(lambda x: take(x, ring), ((h, history), kept, seen)))
    hidden, y = jax.tree.map(lambda x: x[-1], as_given(((h, history), last.y)))
    errors, predictions = jax.tree.map(lambda x: x[size : size + room], last.reports)
    return Learned(
        RecurrentState(
            last.weights, last.optimizer, hidden, y, state.steps + steps, window, state.ended
        ),
        jax.tree.map(lambda x: jax.ops.segment_sum(x, shared.bins, bins), errors),
        as_given(predictions),
    )


def _intervals(
    shared: Shared,
    state: RecurrentState,
    numbers: dict[str, Array],
    timeline: _Timeline,
    h: Array,
    opening: Experience,
    end: Array | int,
    record: bool,
) -> _Carry:
    """The last carry, with `h` and `y` cut off at the chunk's end."""
    learner = cast(BPTT, shared.learner)
    cell, truncation, interval = cast(GRU, learner.cell), learner.truncation, learner.interval
    size, room, newer = truncation + 1, len(timeline.experience.action), truncation - interval
    first_due = size + interval - 1 - state.steps % interval
    timeline = _padded(timeline, 0, interval + 1)

    def one_interval(k: Array, carry: _Carry) -> _Carry:
        """The steps before the k-th update, and that update if the chunk reaches it."""
        w, due = carry.weights, first_due + k * interval
        oldest = due - truncation
        window, history = _rows(timeline.experience, oldest, size), timeline.history
        inputs = gru.inputs(cell, learner.question, w, window, _rows(history, oldest + 1, size))
        known = gru.forward(w, inputs, carry.known, jnp.maximum(newer, size - oldest), truncation)
        h = known.h[:size]

        # The first window began before this chunk, so its pass is never at hand.
        at_hand = (newer == 0) & (k > 0)
        known = gru.forward(w, inputs, known, jnp.where(at_hand, truncation, jnp.int32(0)), size)
        outputs = gru.read(cell, w, known.h[1:])
        y = lax.cond(at_hand, lambda: outputs[newer:-1], lambda: gru.read(cell, w, h[-interval:]))

        begins = due - interval + jnp.arange(interval, dtype=jnp.int32) == size
        before = jnp.concatenate([carry.y[-1:], y[:-1]])
        before = jnp.where(begins[:, None, None], state.y.reshape(1, *y.shape[1:]), before)
        errors = _errors(shared, _rows(timeline, due - interval, interval), before, y)
        reports = jax.tree.map(
            lambda rows, new: lax.dynamic_update_slice_in_dim(rows, new, due - interval, 0),
            carry.reports,
            (errors, y if record else None),
        )

        def update() -> tuple[PyTree, PyTree]:
            delta = deltas(learner, outputs, jax.tree.map(lambda x: x[1:], window), numbers["lam"])
            terms = truncation * learner.streams
            d_s = -delta * cell.answer.slope(by_node(outputs[:-1])) / terms
            value = squared(delta, jnp.ones_like(delta)) / terms
            gradient = gru.backward(w, inputs, known, d_s)
            moved = descend(gradient, numbers["alpha"], learner.optimizer, carry, value)
            steps = state.steps + due - truncation
            window_seen = window._replace(missing=None)
            return learner.unless_resting(moved, carry, gradient, window_seen, steps, opening)

        w_next, optimizer = lax.cond(due < end, update, lambda: (w, carry.optimizer))
        known = known._replace(h=lax.dynamic_update_slice_in_dim(known.h, h[interval:], 0, 0))
        return _Carry(w_next, optimizer, h, carry.h[:interval], y, known, reports)

    h = _rows(_padded(h, interval, interval), first_due - truncation, interval + size + 1)
    y = jnp.zeros((interval, learner.streams, len(learner.question)))
    sums = _errors(shared, _rows(timeline, 0, interval), y, y), y if record else None
    reports = jax.tree.map(lambda x: jnp.zeros((room + interval, *x.shape[1:]), x.dtype), sums)
    known = gru.blank_pass(h[interval:])
    start = _Carry(state.weights, state.optimizer, h[:size], h[:interval], y, known, reports)
    start = varying_alike(start, (start, timeline, numbers))
    updates = (end - first_due + interval - 1) // interval
    last = lax.fori_loop(jnp.int32(0), updates + 1, one_interval, start)
    taken = end - (first_due + (updates - 1) * interval)
    h = jnp.concatenate([last.h_earlier, last.h])
    return last._replace(h=_rows(h, taken - 1, size + 1), y=_rows(last.y, taken - 1, 1))


def _histories(learner: BPTT, history: Array, experience: Experience, count: Array | None) -> Array:
    """The feature `History` after each step. It does not depend on the weights."""
    answer, question = cast(GRU, learner.cell).answer, learner.question

    def step(history: Array, experience: Experience) -> tuple[Array, Array]:
        sight = answer.look(question.space, history, experience, jnp.zeros(len(question)))
        return sight.history, sight.history

    return scan_some(jax.vmap(step), history, experience, count, history)[1]


def _errors(shared: Shared, steps: _Timeline, y: Array, y_next: Array) -> Sums:
    """A row for each step."""
    question, scored = shared.learner.question, np.array(shared.learner.question.scored)

    def empirical(experience: Experience, y: Array, y_next: Array) -> tuple[Array, Array]:
        c = forget(question.condition(experience.action, y), experience)
        z = question.target(experience.observation, unless_terminal(y_next, experience))
        return (c * (z - y) ** 2)[scored].sum(), c[scored].sum()

    def mean(rows: Array) -> Array:
        # XLA fuses a few adds with what they add up, but not a reduction.
        streams = rows.shape[1]
        return rows.mean(1) if streams > 16 else pairwise_sum(jnp.unstack(rows, axis=1)) / streams

    truth = steps.truth if shared.table is None else take(shared.table, steps.truth)
    squares = y_next[..., :0] if truth is None else (y_next - truth) ** 2
    return Sums(*map(mean, (squares, *jax.vmap(jax.vmap(empirical))(steps.experience, y, y_next))))


def _rows(tree: PyTree, start: Array | int, count: int) -> PyTree:
    return jax.tree.map(lambda x: lax.dynamic_slice_in_dim(x, start, count), tree)


def _padded(tree: PyTree, before: int, after: int) -> PyTree:
    return jax.tree.map(lambda x: jnp.pad(x, [(before, after)] + [(0, 0)] * (x.ndim - 1)), tree)
