"""Truncated backpropagation through time on the TD targets."""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import Array, lax

from jtdnet import checks
from jtdnet.arrays import PyTree, pytree, static, take
from jtdnet.checks import InputError
from jtdnet.learners.base import (
    Hyperparameters,
    Info,
    Learner,
    Optimizer,
    as_optimizer,
    descend,
    empty_window,
)
from jtdnet.network.answers import MAX_WEIGHTS, Answer, forget, linear_answer
from jtdnet.network.cells import Cell, PredictionCell
from jtdnet.network.questions import Question, refuse_options
from jtdnet.space import Experience


class RecurrentState(NamedTuple):
    weights: PyTree
    optimizer: PyTree
    hidden: PyTree
    y: Array
    steps: Array
    window: tuple[PyTree, Experience]
    """A ring of the last `truncation + 1` steps, each with the hidden state before it."""


@pytree
class BPTT(Learner):
    question: Question
    cell: Cell
    optimizer: optax.GradientTransformation
    default_alpha: float | None = static()
    truncation: int = static()
    interval: int = static()
    streams: int = static()

    @property
    def stream_shape(self) -> tuple[int, ...]:
        return (self.streams,) if self.streams > 1 else ()

    @property
    def hyperparameters(self) -> dict[str, float | None]:
        return {"alpha": self.default_alpha, "lam": 0.0}

    @property
    def bounded(self) -> bool:
        return self.cell.bounded

    @property
    def passes(self) -> float:
        return self.streams * (1 + 3 * (self.truncation + 1) / self.interval)

    def init(self, key: Array, start_state: Array | None = None) -> RecurrentState:
        observation = jnp.zeros(len(self.question.space.observations))
        blank = Experience(jnp.int32(0), observation, jnp.int32(0), jnp.array(True))
        hidden, y, blank = jax.tree.map(
            lambda leaf: jnp.broadcast_to(leaf, self.stream_shape + leaf.shape),
            (self.cell.start(self.question), jnp.zeros(len(self.question)), blank),
        )
        # Until it fills, the window holds first steps of episodes, from which nothing is learned.
        hiddens, steps = empty_window((hidden, blank), self.truncation + 1)
        window = hiddens, steps._replace(first=jnp.ones_like(steps.first))
        weights = self.cell.weights(self.question, key)
        return RecurrentState(
            weights, self.optimizer.init(weights), hidden, y, jnp.int32(0), window
        )

    def step(
        self, state: RecurrentState, experience: Experience, hyperparameters: Hyperparameters
    ) -> tuple[RecurrentState, Info]:
        zeros = jnp.zeros_like(experience.action)
        first = (zeros > 0 if experience.first is None else experience.first) | (state.steps == 0)
        shown = zeros if experience.state is None else experience.state
        experience = Experience(experience.action, experience.observation, shown, first)
        slot, steps = state.steps % (self.truncation + 1), state.steps + 1
        window = jax.tree.map(
            lambda ring, new: lax.dynamic_update_index_in_dim(ring, new, slot, 0),
            state.window,
            (state.hidden, experience),
        )

        def learn() -> tuple[PyTree, PyTree]:
            order = (steps + jnp.arange(self.truncation + 1)) % (self.truncation + 1)
            start = jax.tree.map(lambda ring: take(ring, order[0]), window[0])
            sequence = jax.tree.map(lambda ring: take(ring, order), window[1])
            gradient = jax.grad(self._loss)(state.weights, start, sequence, hyperparameters["lam"])
            return descend(self.optimizer, state, gradient, hyperparameters["alpha"])

        if self.interval == 1:
            weights, optimizer = learn()
        else:
            weights, optimizer = lax.cond(steps % self.interval == 0, learn, lambda: state[:2])

        def answer(hidden: PyTree, y: Array, experience: Experience) -> tuple[PyTree, Info]:
            hidden = self.cell.advance(self.question, weights, hidden, experience)
            y_next = self.cell.read(weights, hidden).y
            error = self.question.target(experience.observation, y_next) - y
            c = forget(self.question.condition(experience.action, y), experience)
            return hidden, Info(y_next, error, c)

        hidden, info = self._each_stream(answer)(state.hidden, state.y, experience)
        return RecurrentState(weights, optimizer, hidden, info.prediction, steps, window), info

    def _loss(self, weights: PyTree, start: PyTree, sequence: Experience, lam: Array) -> Array:
        """Its gradient is minus the mean, over the window and the streams, of equation (7)."""

        def advance(hidden: PyTree, experience: Experience) -> tuple[PyTree, PyTree]:
            hidden = self.cell.advance(self.question, weights, hidden, experience)
            return hidden, hidden

        def of_stream(start: PyTree, sequence: Experience) -> Array:
            hiddens = lax.scan(advance, start, sequence)[1]
            y, s, slope = jax.vmap(self.cell.read, (None, 0))(weights, hiddens)
            later = jax.tree.map(lambda leaf: leaf[1:], sequence)
            owed = self._errors(lax.stop_gradient(y), later, lam) * lax.stop_gradient(slope[:-1])
            return -(owed * s[:-1]).sum() / self.truncation

        return self._each_stream(of_stream, in_axes=(0, 1))(start, sequence).mean()

    def _errors(self, y: Array, later: Experience, lam: Array) -> Array:
        """c (z - y), where lambda moves each y~ in z towards that prediction's own target."""

        def back(next_error: Array, row: tuple[Array, Array, Experience]) -> tuple[Array, Array]:
            y, y_tilde, experience = row
            z = self.question.target(experience.observation, y_tilde + lam * next_error)
            error = forget(self.question.condition(experience.action, y) * (z - y), experience)
            return error, error

        return lax.scan(back, jnp.zeros_like(y[0]), (y[:-1], y[1:], later), reverse=True)[1]

    def _each_stream(self, function: Callable, in_axes: PyTree = 0) -> Callable:
        return jax.vmap(function, in_axes) if self.stream_shape else function


def bptt(
    question: Question,
    answer: Answer | Cell | None = None,
    *,
    truncation: int = 8,
    interval: int = 1,
    streams: int = 1,
    optimizer: Optimizer = None,
) -> Learner:
    """Every `interval` steps, learns from the last `truncation` steps of each of `streams` streams.

    With a linear or function answer the predictions are the state, and truncation 1 is the 2004
    rule. It takes `alpha`, which is optional beside an `optimizer`, and optionally `lam`.
    """
    refuse_options(question)
    cell = answer if isinstance(answer, Cell) else PredictionCell(answer or linear_answer())
    cell.check(question)
    truncation = checks.whole("truncation", truncation, maximum=4096)
    interval, streams = checks.whole("interval", interval), checks.whole("streams", streams)
    if interval > truncation:
        raise InputError(f"an interval of {interval} would skip steps; raise truncation to match")
    hidden = jax.eval_shape(lambda: cell.start(question))
    if (
        truncation * streams * sum(math.prod(x.shape) for x in jax.tree.leaves(hidden))
        > MAX_WEIGHTS
    ):
        raise InputError(
            f"truncation x streams x state is past the limit of {MAX_WEIGHTS:,} numbers"
        )
    default_alpha = None if optimizer is None else 1.0
    transformation = as_optimizer(_PLAIN if optimizer is None else optimizer)
    return BPTT(question, cell, transformation, default_alpha, truncation, interval, streams)


_PLAIN = optax.sgd(1.0)
