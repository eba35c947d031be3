"""Learning from one chunk of experience while summing the errors, by the plain or tuned path."""

import functools
import math
import operator
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jtdnet.arrays import PyTree, add_at, pairwise_sum, spread, take
from jtdnet.learners.base import Hyperparameters, Info, Learner
from jtdnet.space import Experience
from jtdnet.tuned import kernel, xla
from jtdnet.tuned.kernel import Kernel
from jtdnet.tuned.layout import SHORTEST_LOOP, VECTOR, round_up, widen

MOST_LANES = 64
STEPS_PER_WRITE = 2  # writing the weights costs more than reading them
MOST_STATES_SELECTED = 12


class Sums(NamedTuple):
    """A row for each bin."""

    squared_error: Array
    """By node, against the true values; it has no columns where there are none."""
    empirical: Array
    empirical_weight: Array


class Shared(NamedTuple):
    learner: Learner
    table: Array | None
    """True values `[states, n]`, if `Own.truth` holds states."""
    bins: Array
    """The bin of each step, counted from the chunk's first."""


class Own(NamedTuple):
    state: PyTree
    hyperparameters: Hyperparameters
    experience: Experience
    truth: Array | None
    """For each step, the state or the true values."""


Learned = tuple[PyTree, Sums, Array | None]


def learn(shared: Shared, own: Own, *, bins: int, record: bool, tuned: bool) -> Learned:
    """The next state, the sums of `bins` bins, and every prediction if `record`."""
    scan = functools.partial(_scan, bins=bins, record=record)

    def plain(shared: Shared, own: Own) -> Learned:
        if not shared.learner.stream_shape:
            return scan(shared.learner.step, shared, own)
        return _across_streams(scan, shared, own)

    def one(shared: Shared, own: Own) -> Learned:
        if not kernel.serves(shared.learner):
            return xla.one_kernel(plain, shared, own)
        return _nodes_in_lanes(scan, shared, own)

    def many(shared: Shared, own: Own) -> Learned:
        # With fewer runs, the idle lanes cost more than taking the runs in turn.
        enough = len(own.experience.action) >= 8 + 0.75 * len(shared.learner.question)
        if enough and kernel.serves(shared.learner):
            across = Kernel(shared.learner, across_runs=True)
            if across.layout.suits_runs_in_lanes:
                return _runs_in_lanes(scan, across, shared, own)
        return xla.in_turn(one)(shared, own)

    return xla.tuned(plain, one, many, shared, own) if tuned else plain(shared, own)


def _scan(
    step: Callable,
    shared: Shared,
    own: Own,
    write: Callable[[PyTree], PyTree] = lambda state: state,
    stride: int = 1,
    *,
    bins: int,
    record: bool,
) -> Learned:
    """The loop, which calls `write` every `stride` steps. `Info` may have trailing run axes."""
    runs = own.experience.action.shape[1:]
    scored = np.array(shared.learner.question.scored)
    values = own.truth if shared.table is None else shared.table
    width = 0 if values is None else values.shape[1]

    def total(values: Array) -> Array:
        return (
            pairwise_sum(values[i] for i in scored) if len(scored) <= 16 else values[scored].sum(0)
        )

    def body(carry: tuple[PyTree, Sums], inputs: PyTree) -> PyTree:
        (state, sums), (experience, truth, bin) = carry, inputs
        state, info = step(state, experience, own.hyperparameters)
        if shared.table is not None:
            truth = _look_up(shared.table, truth)
        squared = info.prediction[:0] if truth is None else (info.prediction - truth) ** 2
        new = Sums(squared, total(info.condition * info.error**2), total(info.condition))
        if bins == 1:
            sums = jax.tree.map(lambda rows, value: rows + value[None], sums, new)
        else:
            sums = jax.tree.map(lambda rows, value: add_at(rows, bin, value), sums, new)
        return (state, sums), info.prediction if record else None

    def strides(carry: tuple[PyTree, Sums], inputs: PyTree) -> PyTree:
        predictions = []
        for k in range(stride):
            carry, prediction = body(carry, jax.tree.map(operator.itemgetter(k), inputs))
            predictions.append(prediction)
        return (write(carry[0]), carry[1]), jnp.stack(predictions) if record else None

    empty = Sums(jnp.zeros((bins, width, *runs)), *jnp.zeros((2, bins, *runs)))
    inputs = (own.experience, own.truth, shared.bins)
    inputs = jax.tree.map(lambda x: x.reshape(len(x) // stride, stride, *x.shape[1:]), inputs)
    (state, sums), predictions = jax.lax.scan(strides, (own.state, empty), inputs)
    return state, sums, predictions.reshape(-1, *predictions.shape[2:]) if record else None


def _look_up(table: Array, state: Array) -> Array:
    if state.ndim == 0:
        return take(table, state)
    if len(table) > MOST_STATES_SELECTED:
        return take(table, state).T
    # Selecting among a few rows vectorises across runs; a gather does not.
    rows = spread(table, 1)
    return functools.reduce(
        lambda found, s: jnp.where(state[None] == s, rows[s], found), range(len(table)), rows[0]
    )


def _across_streams(scan: Callable, shared: Shared, own: Own) -> Learned:
    def step(*args: PyTree) -> tuple[PyTree, Info]:
        state, info = shared.learner.step(*args)
        return state, Info(*(values.T for values in info))

    if own.truth is not None and shared.table is None:
        own = own._replace(truth=jnp.swapaxes(own.truth, 1, 2))
    state, sums, predictions = scan(step, shared, own)
    predictions = None if predictions is None else jnp.swapaxes(predictions, 1, 2)
    return state, jax.tree.map(lambda rows: rows.mean(-1), sums), predictions


def _nodes_in_lanes(scan: Callable, shared: Shared, own: Own) -> Learned:
    tuned = Kernel(shared.learner, across_runs=False)
    nodes, width = tuned.layout.nodes, tuned.layout.width
    packed = own._replace(state=tuned.pack(own.state))
    if shared.table is not None:
        shared = shared._replace(table=widen(shared.table, width))
    elif own.truth is not None:
        packed = packed._replace(truth=widen(own.truth, width))
    carry, sums, predictions = xla.one_kernel(
        lambda packed: scan(tuned.step, shared, packed, tuned.write), packed
    )
    return (
        tuned.unpack(carry),
        sums._replace(squared_error=sums.squared_error[:, :nodes]),
        None if predictions is None else predictions[:, :nodes],
    )


def _runs_in_lanes(scan: Callable, tuned: Kernel, shared: Shared, own: Own) -> Learned:
    runs, steps = own.experience.action.shape
    stride = math.gcd(steps, STEPS_PER_WRITE)
    blocks = math.ceil(runs / MOST_LANES)
    lanes = max(round_up(math.ceil(runs / blocks), VECTOR), SHORTEST_LOOP)

    def into_blocks(leaf: Array) -> Array:
        padded = jnp.pad(leaf, [(0, blocks * lanes - runs)] + [(0, 0)] * (leaf.ndim - 1))
        return jnp.moveaxis(padded.reshape(blocks, lanes, *leaf.shape[1:]), 1, -1)

    def out_of_blocks(leaf: Array) -> Array:
        return jnp.moveaxis(leaf, -1, 1).reshape(blocks * lanes, *leaf.shape[1:-1])[:runs]

    def block(own: Own) -> Learned:
        return xla.one_kernel(lambda own: scan(tuned.step, shared, own, tuned.write, stride), own)

    packed = own._replace(state=jax.vmap(tuned.pack)(own.state))
    learned = jax.lax.map(block, jax.tree.map(into_blocks, packed))
    carry, sums, predictions = jax.tree.map(out_of_blocks, learned)
    return jax.vmap(tuned.unpack)(carry), sums, predictions
