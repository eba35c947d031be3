"""The tuned form of TD and TD(lambda) for linear answer networks.

It gives the results of `NetworkLearner.step` with one product and one weight update a step. The
change owed to the features of step k is held back as a vector `pending[k]`, and enters a
prediction as `pending[k] (x[k] . x')`. It is written to the weights once, when its trace has ended.

Vector lanes hold either runs (a trailing axis on every array) or, for one run, the nodes.
"""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jtdnet.arrays import add_at, pairwise_sum, spread, take
from jtdnet.learners.base import Hyperparameters, Info, Learner, LearnerState
from jtdnet.learners.td import TD
from jtdnet.learners.traces import Window, WindowTraces
from jtdnet.network.answers import Features, LinearAnswer, forget
from jtdnet.network.graph import Lineage
from jtdnet.network.questions import FunctionQuestion, LinearQuestion, Question
from jtdnet.running.xla import apart
from jtdnet.space import Experience

VECTOR = 8
LARGEST_DENSE_ONE_HOT = 16  # beyond this, reading one row beats multiplying by zeros
MOST_WEIGHTS_ACROSS_RUNS = 1500  # beyond this, a block of runs leaves the cache
DEEPEST_TRACE = 32  # the step is unrolled over the depth


class Input(NamedTuple):
    dense: Array
    rows: tuple[Array, ...]
    """For each large one-hot feature, its row of the lookup weights."""
    lit: Array
    """The value of those features: 1, or 0 before the first step."""
    gate: Array
    history: Array


class Carry(NamedTuple):
    dense_weights: Array
    """`[sets, dense features, nodes]`."""
    lookup_weights: Array
    """`[sets * lookup features, nodes]`."""
    y: Array
    xs: tuple[Input, ...]
    """Newest first, and one more than the depth: the oldest only completes the final state."""
    eligibility: tuple[Array, ...]
    pending: tuple[Array, ...]


def serves(learner: Learner) -> bool:
    if not isinstance(learner, TD | WindowTraces) or learner.optimizer is not None:
        return False
    if isinstance(learner, WindowTraces):
        return len(learner.family.ancestors) <= DEEPEST_TRACE
    return isinstance(learner.answer, LinearAnswer)


class Kernel:
    """`pack` and `unpack` handle one run. `step` takes a trailing run axis if `across_runs`."""

    def __init__(self, learner: Learner, across_runs: bool) -> None:
        assert isinstance(learner, TD | WindowTraces) and isinstance(learner.answer, LinearAnswer)
        self.learner, self.answer, self.across_runs = learner, learner.answer, across_runs
        self.nodes = len(learner.question)
        self.width = self.nodes if across_runs else -(-self.nodes // VECTOR) * VECTOR
        self.question = _widened(learner.question, self.width)
        self.family: Lineage | None = None
        if isinstance(learner, WindowTraces):
            self.family = WindowTraces(self.question, self.answer, None).family  # type: ignore[arg-type]
        self.depth = len(self.family.ancestors) if self.family else 1

        self.dense_parts, self.lookup_parts = [], []
        dense, self.lookup_columns, column = [], [], 0
        for part in self.answer.parts(learner.question):
            columns, column = np.arange(column, column + part.size), column + part.size
            if part.index and part.size > LARGEST_DENSE_ONE_HOT:
                self.lookup_parts.append(part)
                self.lookup_columns.append(columns)
            else:
                self.dense_parts.append(part)
                dense.append(columns)
        self.dense_columns = np.concatenate([np.zeros(0, int), *dense])
        self.order = np.concatenate([self.dense_columns, *self.lookup_columns])
        self.offsets = np.cumsum([0, *map(len, self.lookup_columns)]).tolist()

    @property
    def suits_runs_in_lanes(self) -> bool:
        """Lanes cannot each read their own row or weight set."""
        small = self.nodes * len(self.order) <= MOST_WEIGHTS_ACROSS_RUNS
        return small and not self.answer.gate and not self.lookup_parts

    def step(
        self, carry: Carry, experience: Experience, hyperparameters: Hyperparameters
    ) -> tuple[Carry, Info]:
        answer, question, run_axes = self.answer, self.question, int(self.across_runs)
        alpha = hyperparameters["alpha"][None]
        y = forget(carry.y, experience)
        c = forget(question.condition(experience.action, y), experience)
        x_next = apart(self._encode)(carry.xs[0].history, experience, y)
        xs = carry.xs[: self.depth]
        overlaps = apart(lambda xs, x_next: [self._overlap(x, x_next) for x in xs])(xs, x_next)

        def corrected(s: Array, pending: tuple[Array, ...], overlaps: list[Array]) -> Array:
            return sum((d * overlap[None] for d, overlap in zip(pending, overlaps, strict=False)), s)

        s = apart(self._product)(carry.dense_weights, carry.lookup_weights, x_next)
        y_tilde = apart(lambda s, *rest: answer.sigma(corrected(s, *rest)))(s, carry.pending, overlaps[1:])
        error = question.target(experience.observation, y_tilde) - y

        eligibility = [answer.slope(y) * c]
        pending = [alpha * eligibility[0] * error]
        if self.family:
            links = spread(self.family.link_weights(question), run_axes)  # type: ignore[arg-type]
            for k, ancestors in enumerate(self.family.ancestors[1:]):
                decay = hyperparameters["lam"][None] * links[k] * take(c, ancestors)
                eligibility.append(decay * carry.eligibility[k])
                pending.append(carry.pending[k] + alpha * eligibility[-1] * take(error, ancestors))
        if self.across_runs:
            pending = apart(lambda: pending)()

        y_next = apart(lambda s, *rest: answer.sigma(corrected(s, *rest)))(s, pending, overlaps)
        weights = self._write(carry[:2], xs[-1], pending[-1])
        kept = tuple(eligibility) if self.family else ()
        carry = Carry(*weights, y_next, (x_next, *carry.xs[:-1]), kept, tuple(pending[:-1]))
        return carry, Info(y_next, error, c)

    def _encode(self, history: Array, experience: Experience, y: Array) -> Input:
        space = self.question.space
        sight = self.answer.look(space, history, experience, y[: self.nodes])
        gate = self.answer.weight_set(space, experience)
        dense = jnp.concatenate([y[:0], *(part.vector(sight) for part in self.dense_parts)])
        rows = self._rows(gate, [part.index(sight) for part in self.lookup_parts])  # type: ignore[misc]
        return Input(dense, rows, jnp.ones((len(rows), *gate.shape)), gate, sight.history)

    def _rows(self, gate: Array, indices: list[Array]) -> tuple[Array, ...]:
        first = gate * self.offsets[-1]
        return tuple(first + offset + i for offset, i in zip(self.offsets, indices, strict=False))

    def _product(self, dense_weights: Array, lookup_weights: Array, x: Input) -> Array:
        weights = take(dense_weights, x.gate) if self.answer.gate else dense_weights[0]
        if self.across_runs:
            return pairwise_sum(weights[j] * x.dense[j][None] for j in range(len(weights)))
        return sum((take(lookup_weights, row) for row in x.rows), x.dense @ weights)

    def _overlap(self, x: Input, x_next: Input) -> Array:
        if self.across_runs:
            return pairwise_sum(x.dense[j] * x_next.dense[j] for j in range(len(x.dense)))
        overlap = x.dense @ x_next.dense
        for k, (row, row_next) in enumerate(zip(x.rows, x_next.rows, strict=True)):
            overlap += x.lit[k] * (row == row_next)
        return jnp.where(x.gate == x_next.gate, overlap, 0)

    def _write(self, weights: tuple[Array, ...], x: Input, d: Array) -> tuple[Array, Array]:
        dense, lookup = weights
        change = x.dense[:, None] * d[None]
        dense = add_at(dense, x.gate, change) if self.answer.gate else dense + change[None]
        for k, row in enumerate(x.rows):
            lookup = add_at(lookup, row, x.lit[k] * d)
        return dense, lookup

    def pack(self, state: LearnerState) -> Carry:
        weights = state.weights if self.answer.gate else state.weights[None]
        weights = widen(jnp.swapaxes(weights, 1, 2)[:, self.order], self.width)
        split = len(self.dense_columns)
        xs, eligibility = [state.x], ()
        if self.family:
            xs += [jax.tree.map(lambda x, k=k: x[k], state.memory.x) for k in range(self.depth)]
            eligibility = tuple(widen(state.memory.eligibility, self.width))
        return Carry(
            weights[:, :split],
            weights[:, split:].reshape(-1, self.width),
            widen(state.y, self.width),
            tuple(map(self._pack_input, xs)),
            eligibility,
            (jnp.zeros(self.width),) * (self.depth - 1),
        )

    def unpack(self, carry: Carry, before: LearnerState) -> LearnerState:
        dense, lookup = carry[:2]
        for x, d in zip(carry.xs[1:], carry.pending, strict=False):
            dense, lookup = self._write((dense, lookup), x, d)
        lookup = lookup.reshape(len(dense), self.offsets[-1], self.width)
        weights = jnp.concatenate([dense, lookup], 1)[:, np.argsort(self.order), : self.nodes]
        x, *older = map(self._unpack_input, carry.xs)
        memory = before.memory
        if self.family:
            window = jax.tree.map(lambda *rows: jnp.stack(rows), *older)
            memory = Window(window, jnp.stack(carry.eligibility)[:, : self.nodes])
        weights = jnp.swapaxes(weights, 1, 2).reshape(before.weights.shape)
        return LearnerState(weights, x, carry.y[: self.nodes], before.optimizer, memory)

    def _pack_input(self, x: Features) -> Input:
        hot = [x.vector[columns] for columns in self.lookup_columns]
        rows = self._rows(x.gate, [jnp.argmax(part).astype(jnp.int32) for part in hot])
        lit = jnp.array([part.max() for part in hot])
        return Input(x.vector[self.dense_columns], rows, lit, x.gate, x.history)

    def _unpack_input(self, x: Input) -> Features:
        hot = jnp.zeros(self.offsets[-1])
        for k, row in enumerate(x.rows):
            hot = hot.at[row % self.offsets[-1]].set(x.lit[k])
        return Features(jnp.concatenate([x.dense, hot])[np.argsort(self.order)], x.gate, x.history)


def widen(array: Array, width: int) -> Array:
    """Pads the last axis with zeros."""
    return jnp.pad(array, [(0, 0)] * (array.ndim - 1) + [(0, width - array.shape[-1])])


def _widened(question: Question, width: int) -> Question:
    """The same questions, and idle nodes that fill the last vector."""
    nodes, idle = len(question), width - len(question)
    names = question.names + ("",) * idle
    if not idle:
        return question
    if isinstance(question, LinearQuestion):
        return dataclasses.replace(
            question,
            names=names,
            sources=question.sources + ((0,),) * idle,
            weights=widen(jnp.asarray(question.weights), width),
            conditions=widen(jnp.asarray(question.conditions), width),
        )
    return FunctionQuestion(
        question.space,
        names,
        lambda o, y: widen(question.target(o, y[:nodes]), width),
        lambda a, y: widen(question.condition(a, y[:nodes]), width),
    )
