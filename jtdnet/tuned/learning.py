"""Choosing how a chunk is learned from: which layout of the kernel, or the plain scan in one."""

import functools
import math
from collections.abc import Callable

import jax

from jtdnet.chunks.types import Learned, Own, Shared
from jtdnet.learners.custom import CustomLearner
from jtdnet.learners.parts.base import Learner, ending
from jtdnet.tuned import beliefs, blocks, recurrent, xla
from jtdnet.tuned.batching import by_layout, in_turn
from jtdnet.tuned.kernel import served
from jtdnet.tuned.loop import scan_kernel
from jtdnet.tuned.node_lanes import NodeLanes
from jtdnet.tuned.run_lanes import suits_run_lanes

LONGEST_CHUNK = 50_000


def learn_chunk(plain: Callable, shared: Shared, own: Own, *, bins: int, record: bool) -> Learned:
    plain = functools.partial(plain, bins=bins, record=record)
    scan = functools.partial(scan_kernel, bins=bins, record=record)

    whole = own.experience.missing is None

    def one(shared: Shared, own: Own) -> Learned:
        if whole and served(shared.learner):
            return blocks.nodes_in_lanes(scan, shared, own)
        if beliefs.served(shared.learner):
            return beliefs.learn_in_stretches(shared, own, bins=bins, record=record)
        if whole and recurrent.serves(shared, own):
            return recurrent.learn_chunk(shared, own, bins=bins, record=record)
        return xla.one_kernel(plain, shared, own)

    def many(sizes: tuple[int, ...], shared: Shared, own: Own) -> Learned:
        if whole and suits_run_lanes(shared.learner, runs=len(own.experience.action)):
            return blocks.runs_in_lanes(scan, sizes, shared, own)
        return in_turn(one)(shared, own)

    learned = by_layout(plain, one, many, shared, own)
    if isinstance(shared.learner, CustomLearner) or not hasattr(learned.state, "ended"):
        return learned
    last = jax.tree.map(lambda steps: steps[-1], own.experience)
    return learned._replace(state=learned.state._replace(ended=ending(last)))


def longest_chunk(plain: Callable[[Learner], int], learner: Learner) -> int:
    """The weights are rearranged for each chunk, so more weights take longer chunks."""
    if beliefs.served(learner):  # it holds every prediction of a chunk
        return min(plain(learner), max(2**22 // len(learner.question), 128))
    rule = served(learner)
    weights = math.prod(rule.answer.shape(rule.question)) if rule else 0
    return min(max(plain(learner), weights // 8), LONGEST_CHUNK)


def numbers_a_step(plain: Callable[..., float], learner: Learner, state_size: int) -> float:
    """Only one weight set is touched, and only one row of a large one-hot feature."""
    if not (rule := served(learner)):
        return plain(learner, state_size)
    layout = NodeLanes(rule.question, rule.answer)
    return max(sum(layout.sizes), 1) * layout.nodes
