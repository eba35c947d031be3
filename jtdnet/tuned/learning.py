"""Choosing how a chunk is learned from: which layout of the kernel, or the plain scan in one."""

import functools
import math

import jax
import jax.numpy as jnp

from jtdnet.chunks import choices
from jtdnet.chunks.learning import learn_chunk
from jtdnet.chunks.types import Learned, Own, Shared
from jtdnet.common.arrays import take
from jtdnet.learners.parts.base import Learner, ending
from jtdnet.tuned import beliefs, layouts, recurrent, xla
from jtdnet.tuned.batching import by_layout, in_turn
from jtdnet.tuned.kernel import served
from jtdnet.tuned.loop import scan_kernel
from jtdnet.tuned.node_lanes import NodeLanes
from jtdnet.tuned.run_lanes import suits_run_lanes
from jtdnet.tuned.vectors import LANES

LONGEST_CHUNK = 50_000
WEIGHTS_PER_STEP = 8  # rearranging this many costs about as much as a step that looks up a row
# Cheap runs that go in turn still share a call, if there are so many that few places stay idle.
MANY_RUNS = 4 * LANES


def learn_by_layout(shared: Shared, own: Own, *, bins: int, record: bool) -> Learned:
    """`learn_chunk`, under any depth of `vmap` and under `grad`."""
    plain, one, many = (
        functools.partial(learn, bins=bins, record=record)
        for learn in (learn_chunk, learn_one, _many)
    )
    return by_layout(plain, one, many, shared, own)


def learn_in_one_kernel(
    shared: Shared, own: Own, *, many: bool, bins: int, record: bool
) -> Learned:
    """`learn_group`. It traces only the layout that it takes."""
    if not many:
        return learn_one(shared, own, bins=bins, record=record)
    experience, truth = jax.tree.map(lambda x: jnp.swapaxes(x, 0, 1), (own.experience, own.truth))
    own = own._replace(experience=experience, truth=truth)
    return _many((len(experience.action),), shared, own, bins=bins, record=record)


def learn_one(shared: Shared, own: Own, *, bins: int, record: bool) -> Learned:
    whole = own.experience.missing is None
    if whole and served(shared.learner):
        scan = functools.partial(scan_kernel, bins=bins, record=record)
        learned = layouts.nodes_in_lanes(scan, shared, own)
    elif beliefs.served(shared.learner):
        learned = beliefs.learn_in_stretches(shared, own, bins=bins, record=record)
    elif whole and recurrent.serves(shared, own):
        learned = recurrent.learn_in_intervals(shared, own, bins=bins, record=record)
    else:
        return xla.one_kernel(functools.partial(learn_chunk, bins=bins, record=record), shared, own)
    return _with_ending(shared, own, learned, time=0)


def _many(sizes: tuple[int, ...], shared: Shared, own: Own, *, bins: int, record: bool) -> Learned:
    if own.experience.missing is None and suits_run_lanes(shared.learner, math.prod(sizes)):
        scan = functools.partial(scan_kernel, bins=bins, record=record)
        return _with_ending(shared, own, layouts.runs_in_lanes(scan, sizes, shared, own), time=1)
    return in_turn(functools.partial(learn_one, bins=bins, record=record))(shared, own)


def _with_ending(shared: Shared, own: Own, learned: Learned, time: int) -> Learned:
    last = (len(shared.bins) if shared.limit is None else shared.limit) - 1
    ended = take(jnp.moveaxis(ending(own.experience), time, 0), last)
    return learned._replace(state=learned.state._replace(ended=ended))


def lanes_or_one(learner: Learner, runs: int, cost: float) -> int:
    """The width may not depend on the cores, so it is what suits two, with half the runs each."""
    many_and_cheap = runs >= MANY_RUNS and cost <= choices.CHEAP_STEP
    return LANES if suits_run_lanes(learner, runs / 2) or many_and_cheap else 1


def long_enough_chunk(learner: Learner, usual: int) -> int:
    """The weights are rearranged for each chunk, so more weights take longer chunks."""
    rule = served(learner)
    weights = math.prod(rule.answer.shape(rule.question)) if rule else 0
    return min(max(usual, weights // WEIGHTS_PER_STEP), LONGEST_CHUNK)


def numbers_touched(learner: Learner, state_size: int) -> float:
    """Only one weight set is touched, and only one row of a large one-hot feature."""
    if not (rule := served(learner)):
        return choices.numbers_a_step(learner, state_size)
    layout = NodeLanes(rule.question, rule.answer)
    return max(sum(layout.sizes), 1) * layout.nodes
