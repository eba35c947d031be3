"""Weights and features with a run in each vector lane: every array ends in an axis of runs.

A block is one vector wide, so that a small network's weights stay in the first-level cache and its
features in registers. The parts of x, and their weights, are kept apart to save joining them.
"""

import itertools
import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jtdnet.common.arrays import take
from jtdnet.learners.parts.base import Learner
from jtdnet.network.answers import Features, LinearAnswer
from jtdnet.network.questions import Question
from jtdnet.network.space import Experience
from jtdnet.tuned.kernel import served
from jtdnet.tuned.node_lanes import is_looked_up
from jtdnet.tuned.vectors import chained, stage, sum_in_groups

WEIGHTS_IN_CACHE = 500
MOST_WEIGHTS = 1500  # beyond this, taking the runs in turn is faster

Weights = tuple[Array, ...]


def suits_run_lanes(learner: Learner, runs: float) -> bool:
    """Lanes cannot each read their own row or weight set, and idle ones cost as much as any."""
    rule = served(learner)
    if not rule or rule.answer.gate or any(map(is_looked_up, rule.answer.parts(rule.question))):
        return False
    nodes, features = rule.answer.shape(rule.question)
    return nodes * features <= MOST_WEIGHTS and runs >= min(2 + nodes / 3, 14)


class Input(NamedTuple):
    parts: tuple[Array, ...]
    history: Array


class RunLanes:
    """Packing handles one run, and the other methods a block of them."""

    run_axes = 1

    def __init__(self, question: Question, answer: LinearAnswer) -> None:
        self.space, self.answer, self.parts = question.space, answer, answer.parts(question)
        self.nodes = self.width = len(question)
        self.bounds = np.cumsum([part.size for part in self.parts])[:-1]
        # Writing the weights costs more than reading them, most of all beyond the cache. But each
        # step between two writes is compiled.
        self.steps_per_write = 2 if math.prod(answer.shape(question)) <= WEIGHTS_IN_CACHE else 3

    def encode(self, history: Array, experience: Experience, y: Array) -> Input:
        sight = self.answer.look(self.space, history, experience, y)
        parts = tuple(
            y if feature == "predictions" else stage(part.vector)(sight)
            for feature, part in zip(self.answer.features, self.parts, strict=True)
        )
        return Input(parts, sight.history)

    def pick(self, observation: Array, y: Array, sources: np.ndarray) -> Callable[[], Array]:
        """`concatenate([observation, y])[sources]`. Its users read these rows in place."""
        # Read from a concatenation, each lane would be fetched alone.
        seen, nodes = sources < len(observation), np.maximum(sources - len(observation), 0)
        if seen.all():
            return lambda: take(observation, sources)
        return lambda: jnp.where(seen[:, None], take(observation, seen * sources), take(y, nodes))

    def product(self, weights: Weights, x: Input) -> Array:
        """W x, a few features at a time."""

        def term(feature: tuple[int, int]) -> Array:
            k, j = feature
            return weights[k][:, j] * x.parts[k][j][None]

        every = [(k, j) for k, part in enumerate(self.parts) for j in range(part.size)]
        return sum_in_groups(term, every)

    def overlap(self, x: Input, other: Input) -> Array:
        """x . other."""
        rows = (itertools.chain(*each.parts) for each in (x, other))
        return chained([a * b for a, b in zip(*rows, strict=True)])

    def add_outers(self, weights: Weights, changes: Sequence[tuple[Input, Array]]) -> Weights:
        """W plus d x^T for each (x, d), in one pass. It also takes one run."""

        def added() -> Weights:
            return tuple(
                sum((d[:, None] * x.parts[k][None] for x, d in changes), part)
                for k, part in enumerate(weights)
            )

        return stage(added)() if weights[0].ndim == 3 else added()

    def pack_weights(self, plain: Array) -> Weights:
        return tuple(jnp.split(plain, self.bounds, 1))

    def unpack_weights(self, weights: Weights) -> Array:
        return jnp.concatenate(weights, 1)

    def pack_input(self, x: Features) -> Input:
        return Input(tuple(jnp.split(x.vector, self.bounds)), x.history)

    def unpack_input(self, x: Input) -> Features:
        return Features(jnp.concatenate(x.parts), jnp.int32(0), x.history)
