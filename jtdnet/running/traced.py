"""A whole run as one program, for when it is part of the caller's own `jit`, `vmap` or `grad`."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jtdnet.chunks.acting import act_chunk
from jtdnet.chunks.choices import longest_chunk
from jtdnet.chunks.learning import learn_chunk, no_sums
from jtdnet.chunks.streams import RunState, draw_steps, start_run
from jtdnet.chunks.types import Learned, Own, Shared, Sums
from jtdnet.common.arrays import PyTree, scan
from jtdnet.learners.parts.base import Hyperparameters, Learner
from jtdnet.network.space import Experience
from jtdnet.running.bins import LONGEST_SUM
from jtdnet.running.faster import faster
from jtdnet.running.pairing import Problem


class Plan(NamedTuple):
    """What the caller asks for, beside the problem and its numbers."""

    steps: int
    bin: int
    record: bool
    tuned: bool


@functools.partial(jax.jit, static_argnames="plan")
def whole_run(
    problem: Problem, start: Array | RunState, numbers: Hyperparameters, plan: Plan
) -> Learned:
    learner, (source, table) = problem.learner, problem.scoring()
    if not isinstance(start, RunState):
        start = faster(start_run, plan.tuned)(problem[:2], start)

    def through(state: RunState, first: Array, rows: Array, **static: Any) -> Learned:
        shared = Shared(learner, table, rows)
        if problem.closed:
            return faster(act_chunk, plan.tuned)((source, shared), (state, numbers), **static)
        stream, *drawn = faster(draw_steps, plan.tuned)(source, state.world, steps=len(rows))
        own = Own(state.learner, numbers, *drawn)  # type: ignore[arg-type]
        learned = faster(learn_chunk, plan.tuned)(shared, own, **static)
        return learned._replace(state=RunState(learned.state, stream))

    return _in_chunks(through, learner, start, plan, problem.columns)


@functools.partial(jax.jit, static_argnames="plan")
def whole_replay(
    learner: Learner,
    experience: Experience,
    truth: Array | None,
    state: PyTree,
    numbers: Hyperparameters,
    plan: Plan,
) -> Learned:
    def through(state: PyTree, first: Array, rows: Array, **static: Any) -> Learned:
        part = functools.partial(
            jax.lax.dynamic_slice_in_dim, start_index=first, slice_size=len(rows)
        )
        own = Own(state, numbers, *jax.tree.map(part, (experience, truth)))
        return faster(learn_chunk, plan.tuned)(Shared(learner, None, rows), own, **static)

    return _in_chunks(through, learner, state, plan, len(learner.question) * (truth is not None))


def _in_chunks(
    through: Callable[..., Learned], learner: Learner, start: PyTree, plan: Plan, columns: int
) -> Learned:
    """Takes the run `through` a chunk at a time, so that memory stays flat."""

    def chunk(steps: int, carry: tuple[PyTree, Sums], first: Array) -> PyTree:
        state, sums = carry
        bins = jax.lax.div(first + jnp.arange(steps, dtype=jnp.int32), jnp.int32(plan.bin))
        touched = 1 if plan.bin % length == 0 else (steps + plan.bin - 2) // plan.bin + 1
        learned = through(state, first, bins - bins[0], bins=touched, record=plan.record)

        def add(rows: Array, values: Array) -> Array:
            row = bins[0].astype(jnp.uint32)  # unsigned, to skip the check for a negative index
            values += jax.lax.dynamic_slice_in_dim(rows, row, len(values))
            return jax.lax.dynamic_update_slice_in_dim(rows, values, row, 0)

        sums = jax.tree.map(add, sums, learned.sums)
        return (learned.state, sums), learned.predictions

    length = _even_part(plan.steps, faster(longest_chunk, plan.tuned)(learner, LONGEST_SUM))
    (whole, rest), bins = divmod(plan.steps, length), -(-plan.steps // plan.bin)
    empty = no_sums(bins + 1, columns)
    firsts = length * jnp.arange(whole, dtype=jnp.int32)
    carry, predictions = scan(functools.partial(chunk, length), (start, empty), firsts)
    if plan.record:
        predictions = predictions.reshape(-1, *predictions.shape[2:])
    if rest:
        carry, last = chunk(rest, carry, jnp.int32(whole * length))
        predictions = jnp.concatenate([predictions, last]) if plan.record else None
    state, sums = carry
    return Learned(state, jax.tree.map(lambda rows: rows[:bins], sums), predictions)


def _even_part(total: int, most: int) -> int:
    """A length of at most `most` that divides `total` if any good one does, to compile once."""
    longest = min(most, total)
    return next((n for n in range(longest, most // 8, -1) if total % n == 0), longest)
