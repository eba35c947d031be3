"""A belief learner, a stretch at a time.

Its weights stand still between updates. So one small kernel carries the beliefs through the whole
stretch, and one product then gives all of its predictions.
"""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jtdnet.chunks.types import Learned, Own, Shared, Sums
from jtdnet.common.arrays import PyTree, take, varying_alike
from jtdnet.learners.belief.rule import (
    INTERVAL,
    BeliefState,
    BeliefTD,
    all_values,
    mixed,
    until_update,
)
from jtdnet.learners.belief.store import packed
from jtdnet.learners.parts.base import Learner
from jtdnet.network.questions import LinearQuestion
from jtdnet.network.space import Experience
from jtdnet.network.symbols import Steps
from jtdnet.tuned.xla import one_kernel


def served(learner: Learner) -> bool:
    return isinstance(learner, BeliefTD) and isinstance(learner.question, LinearQuestion)


def learn_in_stretches(shared: Shared, own: Own, *, bins: int, record: bool) -> Learned:
    learner, experience, alpha = shared.learner, own.experience, own.hyperparameters["alpha"]
    assert isinstance(learner, BeliefTD)
    room, began = len(experience.action), own.state.steps
    count = room if shared.limit is None else shared.limit
    steps = jax.vmap(learner.as_symbols)(experience, began + jnp.arange(room, dtype=jnp.int32))
    steps = jax.tree.map(lambda x: jnp.pad(x, [(0, INTERVAL)] + [(0, 0)] * (x.ndim - 1)), steps)

    def stretch(carry: tuple[BeliefState, Array, Array]) -> tuple[BeliefState, Array, Array]:
        (state, found, done), offsets = carry, jnp.arange(INTERVAL, dtype=jnp.int32)
        length = jnp.minimum(until_update(state.steps), count - done)
        ahead = jax.tree.map(lambda x: lax.dynamic_slice_in_dim(x, done, INTERVAL), steps)
        rows = jax.vmap(packed, (None, 0))(state.store, ahead)
        slots = jnp.where(
            offsets < length, (state.steps % len(state.store) + offsets) % len(state.store), 2**30
        )
        store = state.store.at[slots].set(rows, mode="drop")
        state, beliefs = _observed(learner, state, ahead, length, experience, alpha)
        # Rows past the stretch's end are overwritten by the next.
        found = lax.dynamic_update_slice_in_dim(found, beliefs @ all_values(state.weights), done, 0)
        state = learner.learn_if_due(state._replace(store=store), experience, alpha, _in_turn)
        return varying_alike((state, found, done + length), own)

    empty = jnp.zeros((room + INTERVAL, 1 + (experience.start is not None), len(learner.question)))
    start = varying_alike((own.state, empty, jnp.int32(0)), own)
    state, found, _ = lax.while_loop(lambda carry: carry[2] < count, stretch, start)
    y_next, y_start = found[:room, 0], found[:room, -1]
    y = jnp.concatenate([own.state.y[None], y_next[:-1]])
    info, _ = jax.vmap(learner.report)(y, y_start, y_next, experience)
    truth = own.truth if shared.table is None else take(shared.table, own.truth)
    scored = np.isin(np.arange(y.shape[1]), learner.question.scored).astype(y.dtype)
    each = Sums(
        y_next[:, :0] if truth is None else (y_next - truth) ** 2,
        (info.condition * info.error**2) @ scored,
        info.condition @ scored,
    )

    def binned(rows: Array) -> Array:
        return rows.sum(0)[None] if bins == 1 else jax.ops.segment_sum(rows, shared.bins, bins)

    state = state._replace(y=take(y_next, count - 1))
    return Learned(state, jax.tree.map(binned, each), y_next if record else None)


def _in_turn(passes: Callable) -> Callable:
    return lambda windows: one_kernel(functools.partial(lax.map, passes), windows)


def _observed(
    learner: BeliefTD,
    state: BeliefState,
    steps: Steps,
    length: Array,
    example: Experience,
    alpha: Array,
) -> tuple[BeliefState, Array]:
    """The state after `length` steps, and the mixed belief after each (and before, with resets)."""

    def moving(state: BeliefState) -> PyTree:
        return state.beliefs, state.weights.shares, state.steps, state.fit, state.latest

    def moved(
        beliefs: PyTree, shares: Array, steps: Array, fit: Array, latest: Array
    ) -> BeliefState:
        weights = state.weights._replace(shares=shares)
        return state._replace(beliefs=beliefs, weights=weights, steps=steps, fit=fit, latest=latest)

    def step(index: Array, carry: PyTree) -> PyTree:
        before, row = moved(*carry[0]), jax.tree.map(lambda x: take(x, index), steps)
        after, h = learner.observe(before, row, example, alpha)
        both = [mixed(after.weights.shares, after.beliefs), mixed(before.weights.shares, h)]
        found = lax.dynamic_update_index_in_dim(carry[1], jnp.stack(both[:kept]), index, 0)
        return moving(after), found

    kept = 1 + (example.start is not None)
    empty = jnp.zeros((INTERVAL, kept, sum(learner.answer.units)))
    start = varying_alike((moving(state), empty), (state, steps, alpha))
    last, found = one_kernel(lambda start: lax.fori_loop(jnp.int32(0), length, step, start), start)
    return moved(*last), found
