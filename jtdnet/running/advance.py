"""The compiled programs that start a run and take it further, a chunk at a time."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jtdnet.chunks.learning import learn_chunk, no_sums
from jtdnet.chunks.streams import Stream, advance_stream, same_draws, split_key, start_stream
from jtdnet.chunks.types import Learned, Own, Shared, Sums
from jtdnet.common.arrays import PyTree, scan
from jtdnet.learners.parts.base import Hyperparameters, Learner
from jtdnet.network.space import Experience
from jtdnet.running.faster import faster
from jtdnet.worlds.base import World


class RunState(NamedTuple):
    """All that a run needs to go on."""

    learner: PyTree
    world: PyTree
    """The `Stream` of experience."""


class Plan(NamedTuple):
    """What is fixed at compile time."""

    steps: int
    bin: int
    record: bool = False
    tuned: bool = True
    aligned: bool = True
    """Whether the offset into the first bin is known to be 0."""


@functools.partial(jax.jit, static_argnames="tuned")
def start_run(world: World, learner: Learner, key: Array, tuned: bool = True) -> RunState:
    return faster(start_streams, tuned)((world, learner), key)


@same_draws
def start_streams(shared: tuple[World, Learner], key: Array) -> RunState:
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
) -> Learned:
    """`plan.steps` more steps, the first of which is `offset` steps into its bin."""

    def source(stream: Stream, first: Array, steps: int) -> tuple[Stream, Experience, PyTree]:
        draw = functools.partial(advance_stream, world, steps=steps, table=table, tuned=plan.tuned)
        return (jax.vmap(draw, out_axes=(0, 1, 1)) if learner.stream_shape else draw)(stream)

    by_state = table if state.world.belief is None else None
    return _chunks(
        source, learner, by_state, state, hyperparameters, offset, plan, table is not None
    )


@functools.partial(jax.jit, static_argnames="plan")
def advance_replay(
    learner: Learner,
    experience: Experience,
    truth: Array | None,
    state: PyTree,
    hyperparameters: Hyperparameters,
    offset: Array | int,
    plan: Plan,
) -> Learned:
    def source(_: None, first: Array, steps: int) -> tuple[None, Experience, PyTree]:
        rows = functools.partial(jax.lax.dynamic_slice_in_dim, start_index=first, slice_size=steps)
        return None, jax.tree.map(rows, experience), jax.tree.map(rows, truth)

    learned = _chunks(
        source,
        learner,
        None,
        RunState(state, None),
        hyperparameters,
        offset,
        plan,
        truth is not None,
    )
    return learned._replace(state=learned.state.learner)


def even_part(total: int, most: int) -> int:
    """A length of at most `most` that divides `total` if any good one does, to compile once."""
    longest = min(most, total)
    return next((n for n in range(longest, most // 8, -1) if total % n == 0), longest)


def _chunks(
    source: Callable[[PyTree, Array, int], tuple[PyTree, Experience, PyTree]],
    learner: Learner,
    table: Array | None,
    start: RunState,
    hyperparameters: Hyperparameters,
    offset: Array | int,
    plan: Plan,
    scored: bool,
) -> Learned:
    """Alternates between drawing a chunk and learning from it, so that memory stays flat."""

    def bins_touched(steps: int) -> int:
        aligned = plan.aligned and plan.bin % length == 0 and steps <= length
        return 1 if aligned else (steps + plan.bin - 2) // plan.bin + 1

    def chunk(steps: int, carry: tuple[RunState, Sums], first: Array) -> PyTree:
        state, sums = carry
        stream, experience, truth = source(state.world, first, steps)
        times = offset + first + jnp.arange(steps, dtype=jnp.int32)
        bins = jax.lax.div(times, jnp.int32(plan.bin))
        learned = faster(learn_chunk, plan.tuned)(
            Shared(learner, table, bins - bins[0]),
            Own(state.learner, hyperparameters, experience, truth),
            bins=bins_touched(steps),
            record=plan.record,
        )

        def add(rows: Array, values: Array) -> Array:
            row = bins[0].astype(jnp.uint32)  # unsigned, to skip the check for a negative index
            values += jax.lax.dynamic_slice_in_dim(rows, row, len(values))
            return jax.lax.dynamic_update_slice_in_dim(rows, values, row, 0)

        sums = jax.tree.map(add, sums, learned.sums)
        return (RunState(learned.state, stream), sums), learned.predictions

    length = even_part(plan.steps, faster(longest_chunk, plan.tuned)(learner))
    whole, rest = divmod(plan.steps, length)
    empty = no_sums(bins_touched(plan.steps) + 1, len(learner.question) if scored else 0)
    firsts = length * jnp.arange(whole, dtype=jnp.int32)
    carry, predictions = scan(functools.partial(chunk, length), (start, empty), firsts)
    if plan.record:
        predictions = predictions.reshape(-1, *predictions.shape[2:])
    if rest:
        carry, last = chunk(rest, carry, jnp.int32(whole * length))
        predictions = jnp.concatenate([predictions, last]) if plan.record else None
    state, sums = carry
    return Learned(state, sums, predictions)


def longest_chunk(learner: Learner) -> int:
    return 1024


def bin_ends(steps: int, bin: int) -> np.ndarray:
    return np.minimum(np.arange(bin, steps + bin, bin), steps)
