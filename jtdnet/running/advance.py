"""The compiled programs that start a run and take it further, a chunk at a time."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jtdnet.arrays import PyTree
from jtdnet.learners.base import Hyperparameters, Learner
from jtdnet.running.chunk import Own, Shared, Sums, learn
from jtdnet.running.sampling import Stream, advance_stream, split_key, start_stream
from jtdnet.space import Experience
from jtdnet.tuned import xla
from jtdnet.tuned.kernel import serves
from jtdnet.worlds.base import World

CHUNK, LONGEST_CHUNK = 1024, 50_000


class RunState(NamedTuple):
    """All that a run needs to go on."""

    learner: PyTree
    world: Stream


class Plan(NamedTuple):
    """What is fixed at compile time."""

    steps: int
    bin: int
    record: bool = False
    tuned: bool = True
    aligned: bool = True
    """Whether the offset into the first bin is known to be 0."""


@jax.jit
def start_run(world: World, learner: Learner, key: Array) -> RunState:
    return xla.fused(_start, (world, learner), key)


def _start(shared: tuple[World, Learner], key: Array) -> RunState:
    world, learner = shared
    world_key, learner_key = split_key(key)
    if learner.stream_shape:
        keys = jax.random.split(world_key, learner.stream_shape)
        stream = jax.vmap(start_stream, (None, 0))(world, keys)
    else:
        stream = start_stream(world, world_key)
    shown = stream.state if world.space.states else None
    return RunState(learner.init(learner_key, shown), stream)


@functools.partial(jax.jit, static_argnames="plan")
def advance_run(
    world: World,
    learner: Learner,
    table: Array | None,
    state: RunState,
    hyperparameters: Hyperparameters,
    offset: Array | int,
    plan: Plan,
) -> tuple[RunState, Sums, Array | None]:
    """`plan.steps` more steps, the first of which is `offset` steps into its bin."""

    def source(stream: Stream, first: Array, steps: int) -> tuple[Stream, Experience, PyTree]:
        draw = functools.partial(advance_stream, world, steps=steps, table=table)
        return (jax.vmap(draw, out_axes=(0, 1, 1)) if learner.stream_shape else draw)(stream)

    by_state = table if state.world.belief is None else None
    (learner_state, stream), sums, predictions = _chunks(
        source, learner, by_state, tuple(state), hyperparameters, offset, plan
    )
    return RunState(learner_state, stream), sums, predictions


@functools.partial(jax.jit, static_argnames="plan")
def advance_replay(
    learner: Learner,
    experience: Experience,
    truth: Array | None,
    state: PyTree,
    hyperparameters: Hyperparameters,
    offset: Array | int,
    plan: Plan,
) -> tuple[PyTree, Sums, Array | None]:
    def source(_: None, first: Array, steps: int) -> tuple[None, Experience, PyTree]:
        rows = functools.partial(jax.lax.dynamic_slice_in_dim, start_index=first, slice_size=steps)
        return None, jax.tree.map(rows, experience), jax.tree.map(rows, truth)

    (state, _), sums, predictions = _chunks(
        source, learner, None, (state, None), hyperparameters, offset, plan
    )
    return state, sums, predictions


def even_part(total: int, most: int) -> int:
    """A length of at most `most` that divides `total` if any good one does, to compile once."""
    longest = min(most, total)
    return next((n for n in range(longest, most // 8, -1) if total % n == 0), longest)


def _chunks(
    source: Callable[[PyTree, Array, int], tuple[PyTree, Experience, PyTree]],
    learner: Learner,
    table: Array | None,
    states: PyTree,
    hyperparameters: Hyperparameters,
    offset: Array | int,
    plan: Plan,
) -> tuple[PyTree, Sums, Array | None]:
    """Alternates between drawing a chunk and learning from it, so that memory stays flat."""

    def bins_touched(steps: int) -> int:
        aligned = plan.aligned and plan.bin % length == 0 and steps <= length
        return 1 if aligned else (steps + plan.bin - 2) // plan.bin + 1

    def chunk(steps: int, carry: tuple[PyTree, Sums], first: Array) -> PyTree:
        (state, position), sums = carry
        position, experience, truth = source(position, first, steps)
        times = offset + first + jnp.arange(steps, dtype=jnp.int32)
        bins = jax.lax.div(times, jnp.int32(plan.bin))
        state, new, predictions = learn(
            Shared(learner, table, bins - bins[0]),
            Own(state, hyperparameters, experience, truth),
            bins=bins_touched(steps),
            record=plan.record,
            tuned=plan.tuned,
        )

        def add(rows: Array, values: Array) -> Array:
            row = bins[0].astype(jnp.uint32)  # unsigned, to skip the check for a negative index
            values += jax.lax.dynamic_slice_in_dim(rows, row, len(values))
            return jax.lax.dynamic_update_slice_in_dim(rows, values, row, 0)

        return ((state, position), jax.tree.map(add, sums, new)), predictions

    # The tuned path rearranges the weights for each chunk, so more weights take longer chunks.
    size = states[0].weights.size if plan.tuned and serves(learner) else 0
    length = even_part(plan.steps, min(max(CHUNK, size // 8), LONGEST_CHUNK))
    whole, rest = divmod(plan.steps, length)
    scored = jax.eval_shape(lambda: source(states[1], jnp.int32(0), 1))[2] is not None
    rows = bins_touched(plan.steps) + 1
    empty = Sums(jnp.zeros((rows, len(learner.question) * scored)), *jnp.zeros((2, rows)))
    firsts = length * jnp.arange(whole, dtype=jnp.int32)
    carry, predictions = jax.lax.scan(functools.partial(chunk, length), (states, empty), firsts)
    if plan.record:
        predictions = predictions.reshape(-1, *predictions.shape[2:])
    if rest:
        carry, last = chunk(rest, carry, jnp.int32(whole * length))
        predictions = jnp.concatenate([predictions, last]) if plan.record else None
    return *carry, predictions


def bin_ends(steps: int, bin: int) -> np.ndarray:
    return np.minimum(np.arange(bin, steps + bin, bin), steps)
