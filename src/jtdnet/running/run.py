"""Running a learner on a world, or on experience that is already recorded."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jtdnet import checks
from jtdnet.arrays import PyTree, Table, in_precision
from jtdnet.checks import InputError
from jtdnet.learners.base import Hyperparameters, Learner, checked_hyperparameters
from jtdnet.running import xla
from jtdnet.running.chunk import Own, Shared, Sums, learn
from jtdnet.running.kernel import serves
from jtdnet.running.pairing import check_pairing, truth_table
from jtdnet.running.sampling import Stream, advance_stream, split_key, start_stream
from jtdnet.space import Experience, checked_experience
from jtdnet.worlds.base import World

CHUNK, LONGEST_CHUNK = 1024, 50_000
DEFAULT_BIN = 1000


class RunState(NamedTuple):
    """All that a run needs to go on."""

    learner: PyTree
    world: Stream


class Result(NamedTuple):
    """The errors in each bin. Those against the true values are None where there are none."""

    rmse: Array | None
    node_rmse: Array | None
    """`[bins, n]`."""
    empirical_rmse: Array
    step: Array
    """The last step of each bin, counted from this call's first."""
    state: PyTree
    predictions: Array | None
    """`[steps, n]`, if asked for with `record=True`."""


class Plan(NamedTuple):
    """What is fixed at compile time."""

    steps: int
    bin: int
    record: bool = False
    tuned: bool = True
    aligned: bool = True
    """Whether the offset into the first bin is known to be 0."""


def run(
    world: World,
    learner: Learner,
    start: Array | RunState,
    *,
    steps: int,
    bin: int = DEFAULT_BIN,
    record: bool = False,
    truth: bool = True,
    tuned: bool = True,
    **hyperparameters: Any,
) -> Result:
    """Runs from a random key, or on from the `state` of an earlier result.

    `truth=False` skips the true values. `tuned=False` takes the plain path, a scan of
    `learner.step`. Other keywords, such as `alpha`, go to the learner.
    """
    plan = Plan(checks.whole("steps", steps), checks.whole("bin", bin), record, tuned)
    check_pairing(world, learner)
    values = _numbers(learner, hyperparameters)
    table = truth_table(world, learner) if truth else None
    world, learner, table = in_precision((world, learner, table))
    if isinstance(start, RunState):
        _check_state(start, jax.eval_shape(start_run, world, learner, jax.random.key(0)))
    else:
        split_key(start)
        start = start_run(world, learner, start)
    return _result(plan, *advance_run(world, learner, table, start, values, 0, plan))


def replay(
    learner: Learner,
    experience: Experience,
    state: PyTree = None,
    *,
    bin: int = DEFAULT_BIN,
    record: bool = False,
    truth: Table | None = None,
    tuned: bool = True,
    **hyperparameters: Any,
) -> Result:
    """Learns from given arrays, starting from `learner.init` or from an earlier `state`.

    `truth`, of shape `[steps, n]`, holds the right predictions after each step, if you know them.
    """
    if np.ndim(experience.action) == 0:
        raise InputError("the experience must have time on its first axis")
    steps = checks.whole("the number of steps", len(experience.action))
    plan = Plan(steps, checks.whole("bin", bin), record, tuned)
    lead = (steps, *learner.stream_shape)
    experience = checked_experience(learner.question.space, experience, lead)
    if truth is not None:
        checks.shaped("truth", truth, (*lead, len(learner.question)))
        truth = jnp.asarray(truth, float)
    values = _numbers(learner, hyperparameters)
    learner, key = in_precision(learner), jax.random.key(0)
    if state is None:
        state = learner.init(key)
    _check_state(state, jax.eval_shape(learner.init, key, jnp.zeros(lead[1:], jnp.int32)))
    return _result(plan, *advance_replay(learner, experience, truth, state, values, 0, plan))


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
    return next(
        (n for n in range(min(most, total), most // 8, -1) if total % n == 0), min(most, total)
    )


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
            row = bins[0].astype(
                jnp.uint32
            )  # unsigned, so that nothing checks for a negative index
            values += jax.lax.dynamic_slice_in_dim(rows, row, len(values))
            return jax.lax.dynamic_update_slice_in_dim(rows, values, row, 0)

        return ((state, position), jax.tree.map(add, sums, new)), predictions

    # The tuned path rearranges the weights for each chunk, so more weights take longer chunks.
    size = (
        sum(leaf.size for leaf in jax.tree.leaves(states[0]))
        if plan.tuned and serves(learner)
        else 0
    )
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


def _result(plan: Plan, state: PyTree, sums: Sums, predictions: Array | None) -> Result:
    ends = bin_ends(plan.steps, plan.bin)
    squared, empirical, weight = (rows[: len(ends)] for rows in sums)
    # A bin in which no condition held has no error to report, and must not spoil a gradient.
    empirical_rmse = jnp.where(
        weight > 0, jnp.sqrt(empirical / jnp.where(weight > 0, weight, 1)), jnp.nan
    )
    if not squared.size:
        return Result(None, None, empirical_rmse, jnp.asarray(ends), state, predictions)
    mean = squared / np.diff(ends, prepend=0)[:, None].astype(float)
    rmse = jnp.sqrt(mean.mean(1))
    return Result(rmse, jnp.sqrt(mean), empirical_rmse, jnp.asarray(ends), state, predictions)


def _numbers(learner: Learner, given: Hyperparameters) -> dict[str, Array]:
    return {k: jnp.asarray(v, float) for k, v in checked_hyperparameters(learner, given).items()}


def _check_state(given: PyTree, expected: PyTree) -> None:
    if jax.tree.structure(given) != jax.tree.structure(expected):  # type: ignore[operator]
        raise InputError("this state is from another kind of learner or world")
    for (path, a), b in zip(
        jax.tree.leaves_with_path(given), jax.tree.leaves(expected), strict=True
    ):
        checks.shaped(f"state{jax.tree_util.keystr(path)}", a, b.shape)
