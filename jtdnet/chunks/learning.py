"""Scanning a learner over one chunk of experience, and summing its errors."""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jtdnet.chunks.types import Learned, Own, Shared, Sums
from jtdnet.common.arrays import PyTree, add_at, scan_some, take
from jtdnet.learners.parts.base import Info
from jtdnet.network.space import Experience


def learn_chunk(shared: Shared, own: Own, *, bins: int, record: bool) -> Learned:
    """The next state, `bins` rows of sums, and every prediction if `record`."""

    def step(state: PyTree, row: tuple[Experience, PyTree]) -> tuple[PyTree, Info, PyTree]:
        state, info = shared.learner.step(state, row[0], own.hyperparameters)
        return state, info, squared_errors(shared, info, row[1])

    columns = len(shared.learner.question) * (own.truth is not None)
    return scan_and_score(shared, step, own.state, own[2:], columns, bins, record)


def squared_errors(shared: Shared, info: Info, truth: Array | None) -> Array:
    if shared.table is not None:
        truth = take(shared.table, truth)
    return info.prediction[..., :0] if truth is None else (info.prediction - truth) ** 2


def scan_and_score(
    shared: Shared,
    step: Callable[[PyTree, PyTree], tuple[PyTree, Info, PyTree]],
    state: PyTree,
    inputs: PyTree,
    columns: int,
    bins: int,
    record: bool,
) -> Learned:
    """Scans `step`, which gives the next state, the learner's report, and `Sums.by_column`."""
    learner = shared.learner
    scored, nodes = np.array(learner.question.scored), len(learner.question)

    def scored_step(carry: tuple[PyTree, Sums], row: PyTree) -> tuple[PyTree, Array | None]:
        (state, sums), (given, bin) = carry, row
        state, info, by_column = step(state, given)
        new = Sums(
            by_column,
            (info.condition * info.error**2)[..., scored].sum(-1),
            info.condition[..., scored].sum(-1),
        )
        if learner.stream_shape:
            new = jax.tree.map(lambda streams: streams.mean(0), new)
        sums = jax.tree.map(lambda rows, values: add_at(rows, bin, values), sums, new)
        return (state, sums), info.prediction if record else None

    start = state, no_sums(bins, columns)
    y = jnp.zeros((*learner.stream_shape, nodes)) if record else None
    (state, sums), y = scan_some(scored_step, start, (inputs, shared.bins), shared.limit, y)
    return Learned(state, sums, y)


def learn_group(shared: Shared, own: Own, *, many: bool, bins: int, record: bool) -> Learned:
    """`learn_chunk` for one run or `many`. Their axis comes first, but in experience after time."""
    learn = functools.partial(learn_chunk, shared, bins=bins, record=record)
    return jax.vmap(learn, (Own(0, 0, 1, 1),))(own) if many else learn(own)  # type: ignore[arg-type]


def no_sums(bins: int, nodes: int) -> Sums:
    return Sums(jnp.zeros((bins, nodes)), jnp.zeros(bins), jnp.zeros(bins))
