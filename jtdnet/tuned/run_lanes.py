"""Weights and features with a run in each vector lane: every array ends in an axis of runs.

A block is one vector wide, so that a small network's weights stay in the first-level cache and its
features in registers.
"""

import functools
import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jtdnet.arrays import PyTree, pairwise_sum
from jtdnet.learners.base import Learner
from jtdnet.network.answers import Features, LinearAnswer
from jtdnet.network.questions import Question
from jtdnet.space import Experience
from jtdnet.tuned.kernel import served
from jtdnet.tuned.node_lanes import is_looked_up
from jtdnet.tuned.xla import apart

LANES = 16
MOST_WEIGHTS = 1500  # beyond this, taking the runs in turn is faster
FEATURES_IN_REGISTERS = 12
BALLAST = 18  # LLVM unrolls a loop whose length times its operations is under about 300


def suits_run_lanes(learner: Learner, runs: int) -> bool:
    """Lanes cannot each read their own row or weight set, and idle ones cost as much as any."""
    rule = served(learner)
    if not rule or rule.answer.gate or any(map(is_looked_up, rule.answer.parts(rule.question))):
        return False
    nodes, features = rule.answer.shape(rule.question)
    return nodes * features <= MOST_WEIGHTS and runs >= 3 + nodes / 5


class Input(NamedTuple):
    vector: Array
    history: Array


class RunLanes:
    """Packing handles one run, and the other methods a block of them."""

    run_axes = 1
    steps_per_write = 2  # writing the weights costs more than reading them

    def __init__(self, question: Question, answer: LinearAnswer) -> None:
        self.space, self.answer, self.parts = question.space, answer, answer.parts(question)
        self.nodes = self.width = len(question)

    def weighed(self, values: Array) -> Array:
        """`values` times 1, in so many operations that LLVM vectorises the loop over the lanes.

        It would unroll a cheaper loop of this length, and then compute each lane alone. The
        operations depend on the lane's number and nothing else, so they fold away afterwards.
        """
        lane = jax.lax.broadcasted_iota(jnp.int32, values.shape, values.ndim - 1)
        return values * (1 + 1e-30 * lane.astype(values.dtype)) ** (2**BALLAST)

    def stage(self, function: Callable[..., PyTree]) -> Callable[..., PyTree]:
        return apart(lambda *args: jax.tree.map(self.weighed, function(*args)))

    def rounded(self, nodes: int) -> int:
        return nodes

    def encode(self, history: Array, experience: Experience, y: Array) -> Input:
        sight = self.answer.look(self.space, history, experience, y)
        vectors = [
            y if feature == "predictions" else self.stage(part.vector)(sight)
            for feature, part in zip(self.answer.features, self.parts, strict=True)
        ]
        # Apart from what it joins, a concatenation is a few memcpys.
        return Input(apart(jnp.concatenate)(vectors), sight.history)

    def product(self, weights: Array, x: Input) -> Array:
        """W x, a few features at a time."""

        def add(columns: range, weights: Array, x: Array, *so_far: Array) -> Array:
            return _chained([*so_far, *(weights[:, j] * x[j][None] for j in columns)])

        count = len(x.vector)
        so_far: list[Array] = []
        size = math.ceil(count / math.ceil(count / FEATURES_IN_REGISTERS))
        *early, last = (range(j, min(j + size, count)) for j in range(0, count, size))
        for columns in early:
            so_far = [self.stage(functools.partial(add, columns))(weights, x.vector, *so_far)]
        return add(last, weights, x.vector, *so_far)

    def overlap(self, x: Input, other: Input) -> Array:
        """x . other."""
        return _chained([a * b for a, b in zip(x.vector, other.vector, strict=True)])

    def add_outers(self, weights: Array, changes: Sequence[tuple[Input, Array]]) -> Array:
        """W plus d x^T for each (x, d), in one pass. It also takes one run."""

        def add(weights: Array, changes: Sequence[tuple[Input, Array]]) -> Array:
            return sum((d[:, None] * x.vector[None] for x, d in changes), weights)

        return (self.stage(add) if weights.ndim == 3 else add)(weights, changes)

    def pack_weights(self, plain: Array) -> Array:
        return plain

    def unpack_weights(self, weights: Array) -> Array:
        return weights

    def pack_input(self, x: Features) -> Input:
        return Input(x.vector, x.history)

    def unpack_input(self, x: Input) -> Features:
        return Features(x.vector, jnp.int32(0), x.history)


def _chained(products: list[Array]) -> Array:
    """A sum in two chains, whose every link is one fused multiply-add."""
    return pairwise_sum(
        functools.reduce(jnp.add, chain) for chain in (products[::2], products[1::2]) if chain
    )
