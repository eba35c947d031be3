"""Truncated backpropagation through time on the TD targets.

Every `interval` steps, the network is run again over the last T = `truncation` steps with today's
weights. From the newest of those steps back to the oldest, with delta = 0 beyond the newest,

    delta[s] = c[s] (z(o[s+1], y[s+1] + lambda delta[s+1]) - y[s])

and the weights change by the mean, over the steps and the streams, of equation (7):

    w[t+1] - w[t] = alpha mean_s sum_i delta[s](i) dy[s](i)/dw

Here dy/dw reaches back through the hidden state to the window's start. Then y[t+1] is computed with
the new weights, and so is the error z - y that the step reports.
"""

import functools
import math
from collections.abc import Callable
from typing import NamedTuple

import chex
import jax
import jax.numpy as jnp
import optax
from jax import Array, lax

from jtdnet.common import checks
from jtdnet.common.arrays import PyTree, count_on, pytree, select, static, take
from jtdnet.common.checks import InputError
from jtdnet.learners.parts.base import Hyperparameters, Info, Learner, checked, empty_window
from jtdnet.learners.parts.episodes import held, idle_nodes, split_reset, unless_terminal
from jtdnet.learners.parts.off_policy import behaviour_chance
from jtdnet.learners.parts.optimizers import (
    Optimizer,
    checked_optimizer,
    default_alpha,
    descend,
    squared,
    unless_resting,
)
from jtdnet.network.answers import MAX_WEIGHTS, Answer, LinearAnswer, checked_answer
from jtdnet.network.cells import Cell, PredictionCell
from jtdnet.network.questions import Question, refuse_options
from jtdnet.network.space import Experience

MAX_TRUNCATION = 4096
PASSES_A_GRADIENT = 3  # one forward, and two products going back
StepRing = tuple[PyTree, Experience, Array]
"""For each step: the hidden state before it, the step, and whether its `start` is a reset's."""


class RecurrentState(NamedTuple):
    weights: PyTree
    optimizer: PyTree
    hidden: PyTree
    y: Array
    steps: Array
    window: StepRing
    """A ring of the last `truncation + 1` steps."""
    ended: Array
    seen: Array | None = None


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
        return self.streams * (1 + PASSES_A_GRADIENT * (self.truncation + 1) / self.interval)

    def init(self, key: Array, start_state: Array | None = None) -> RecurrentState:
        observation = jnp.zeros(len(self.question.space.observations))
        zero, false = jnp.int32(0), jnp.array(False)
        blank = Experience(
            zero,
            observation,
            zero,
            false,
            terminal=false,
            start=observation,
            missing=observation > 0,
        )
        if self.question.off_policy:
            blank = blank._replace(probability=jnp.ones(()), previous=observation)
        hidden, y, blank = jax.tree.map(
            lambda leaf: jnp.broadcast_to(leaf, self.stream_shape + leaf.shape),
            (self.cell.start(self.question), jnp.zeros(len(self.question)), blank),
        )
        # Until it fills, the window holds first steps of episodes, from which nothing is learned.
        hiddens, steps, seen = empty_window((hidden, blank, blank.first), self.truncation + 1)
        window = hiddens, steps._replace(first=~steps.first), seen
        weights = self.cell.weights(self.question, key)
        return RecurrentState(
            weights,
            self.optimizer.init(weights),
            hidden,
            y,
            jnp.int32(0),
            window,
            blank.first,
            blank.previous,
        )

    @checked
    def step(
        self, state: RecurrentState, experience: Experience, hyperparameters: Hyperparameters
    ) -> tuple[RecurrentState, Info]:
        given, first = experience, jnp.full(self.stream_shape, state.steps == 0)
        experience = given._replace(first=first if given.first is None else first | given.first)
        window, steps = self._remember(state, experience), self.count_on(state.steps, 1)

        def learn() -> tuple[PyTree, PyTree]:
            start, sequence = self._recall(window, steps)
            unused = [
                name
                for name in ("state", "terminal", "start", "missing")
                if getattr(experience, name) is None
            ]
            sequence = sequence._replace(**dict.fromkeys(unused))
            gradient, value = jax.grad(self._loss, has_aux=True)(
                state.weights, start, sequence, hyperparameters["lam"]
            )
            moved = descend(gradient, hyperparameters["alpha"], self.optimizer, state, value)
            return self.unless_resting(moved, state, gradient, sequence, steps, given)

        def wait() -> tuple[PyTree, PyTree]:
            return state.weights, state.optimizer

        if self.interval == 1:
            w_next, optimizer = learn()
        else:
            w_next, optimizer = lax.cond(steps % self.interval == 0, learn, wait)

        def answer(hidden: PyTree, y: Array, experience: Experience) -> tuple[PyTree, Info]:
            if experience.start is not None:
                seen, hidden, experience = self._begun(w_next, hidden, experience)
                y = jnp.where(seen, self.cell.read(w_next, hidden).y, y)
            c = held(self.question, experience, y)
            hidden = self.cell.advance(self.question, w_next, hidden, experience)
            y_next = self.cell.read(w_next, hidden).y
            z = self.question.target(experience.observation, unless_terminal(y_next, experience))
            chex.assert_equal_shape([y, c, y_next, z])
            return hidden, Info(y_next, z - y, c)

        hidden, info = self._each_stream(answer)(state.hidden, state.y, experience)
        y = info.prediction
        return RecurrentState(w_next, optimizer, hidden, y, steps, window, state.ended), info

    def count_on(self, steps: Array, more: int) -> Array:
        return count_on(steps, more, period=self.interval * (self.truncation + 1))

    def unless_resting(
        self,
        moved: tuple[PyTree, PyTree],
        state: PyTree,
        gradient: PyTree,
        window: Experience,
        steps: Array,
        given: Experience,
    ) -> tuple[PyTree, PyTree]:
        """`optimizers.unless_resting` for a window. `given` is the first step as it came."""
        if given.first is None and given.missing is None:
            return moved

        def of_step(step: Experience) -> Array | None:
            return idle_nodes(self.question, step if step.start is None else split_reset(step)[2])

        later = jax.tree.map(lambda x: x[1:].reshape(-1, *x.shape[window.action.ndim :]), window)
        idle = jnp.asarray(jax.vmap(of_step)(later)).reshape(self.truncation, -1)
        # The window takes a run's first step for an episode's, though it may not be marked as one.
        marked = (steps > 1) | (given.first is not None and given.first.any())
        times = steps - self.truncation + jnp.arange(self.truncation, dtype=jnp.int32)
        idle = jnp.where(times[:, None] > 0, idle, idle[-1:] & marked)
        by_row = isinstance(self.cell, PredictionCell) and isinstance(
            self.cell.answer, LinearAnswer
        )
        return unless_resting(moved, state, gradient, idle.reshape(-1, len(self.question)), by_row)

    def _begun(
        self, w: PyTree, hidden: PyTree, experience: Experience
    ) -> tuple[Array, PyTree, Experience]:
        """Whether a reset comes before this step, the hidden state after it, and the step."""
        seen, reset, rest = split_reset(experience)
        return seen, select(seen, self.cell.advance(self.question, w, hidden, reset), hidden), rest

    def _loss(
        self, w: PyTree, start: PyTree, sequence: Experience, lam: Array
    ) -> tuple[Array, Array]:
        """Its gradient is minus the mean of delta dy/dw. Beside it, the mean squared delta."""

        def advance(hidden: PyTree, experience: Experience) -> tuple[PyTree, PyTree]:
            reset = None
            if experience.start is not None:
                seen, hidden, experience = self._begun(w, hidden, experience)
                reset = seen, hidden
            hidden = self.cell.advance(self.question, w, hidden, experience)
            return hidden, (hidden, reset, experience)

        def of_stream(start: PyTree, sequence: Experience) -> tuple[Array, Array]:
            read = functools.partial(jax.vmap(self.cell.read, (None, 0)), w)
            _, (hiddens, resets, sequence) = lax.scan(advance, start, sequence)
            output = read(hiddens)
            y_next, later, resets = jax.tree.map(
                lambda leaf: leaf[1:], (output.y, sequence, resets)
            )
            output, same_episode = (
                jax.tree.map(lambda leaf: leaf[:-1], output),
                jnp.ones_like(y_next),
            )
            if resets is not None:
                seen, hiddens = resets
                output, same_episode = read(hiddens), same_episode * (~seen).astype(float)[:, None]
            delta = self.deltas(*lax.stop_gradient((output.y, y_next)), later, lam * same_episode)
            chex.assert_shape(delta, (self.truncation, len(self.question)))
            owed = delta * lax.stop_gradient(output.slope)
            return -(owed * output.s).sum(), squared(delta, jnp.ones_like(delta))

        loss, value = self._each_stream(of_stream, in_axes=(0, 1))(start, sequence)
        return loss.mean() / self.truncation, value.mean() / self.truncation

    def deltas(self, y: Array, y_next: Array, later: Experience, lam: Array) -> Array:
        """c (z - y), where lambda moves each y~ in z towards that prediction's own target."""

        def back(owed: Array, row: tuple[Array, Array, Experience, Array]) -> tuple[Array, Array]:
            y, y_tilde, experience, lam = row
            z = self.question.target(
                experience.observation, unless_terminal(y_tilde + owed, experience)
            )
            delta = held(self.question, experience, y) * (z - y)
            return lam * delta, delta

        return lax.scan(back, jnp.zeros_like(y[0]), (y, y_next, later, lam), reverse=True)[1]

    def stored(self, experience: Experience) -> tuple[Experience, Array]:
        """A step as the window holds it, and whether it follows a reset."""
        defaults = {
            "state": jnp.zeros_like(experience.action),
            "terminal": jnp.zeros(self.stream_shape, bool),
            "missing": jnp.zeros(experience.observation.shape, bool),
            "start": jnp.full_like(experience.observation, jnp.nan),
        }
        given = {
            name: blank for name, blank in defaults.items() if getattr(experience, name) is None
        }
        kept = experience._replace(option=None, probability=None, previous=None, **given)
        if self.question.off_policy:  # the chance may be NaN where no action was taken
            chance = jnp.nan_to_num(behaviour_chance(experience))
            kept = kept._replace(probability=chance, previous=experience.previous)
        # A state stays finite, so a mask stands in for the NaN that means "no reset".
        start = jnp.asarray(kept.start)
        return kept._replace(start=jnp.nan_to_num(start)), ~jnp.isnan(start[..., 0])

    def _remember(self, state: RecurrentState, experience: Experience) -> StepRing:
        """The window, with this step in place of its oldest."""
        slot = state.steps % (self.truncation + 1)
        return jax.tree.map(
            lambda ring, new: lax.dynamic_update_index_in_dim(ring, new, slot, 0),
            state.window,
            (state.hidden, *self.stored(experience)),
        )

    def _recall(self, window: StepRing, steps: Array) -> tuple[PyTree, Experience]:
        """The hidden state at the window's start, and its steps from oldest to newest."""
        hiddens, experiences, seen = window
        experiences = experiences._replace(
            start=jnp.where(seen[..., None], jnp.asarray(experiences.start), jnp.nan)
        )
        order = (steps + jnp.arange(self.truncation + 1, dtype=jnp.int32)) % (self.truncation + 1)
        start = jax.tree.map(lambda ring: take(ring, order[0]), hiddens)
        return start, jax.tree.map(lambda ring: take(ring, order), experiences)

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
    """Truncated backpropagation through time on the TD targets.

        delta[s] = c[s] (z(o[s+1], y[s+1] + lambda delta[s+1]) - y[s])
        w[t+1] - w[t] = alpha mean_s sum_i delta[s](i) dy[s](i)/dw

    With a linear or function answer the predictions are the state, and truncation 1 is the 2004
    rule.

    Args:
        question: Any question network without options.
        answer: A linear, function, GRU or recurrent answer network; `linear_answer()` by default.
        truncation: How many of the latest steps s an update learns from.
        interval: The steps between updates; at most `truncation`.
        streams: How many streams share the weights. With more than one, a step's experience and
            predictions have `[streams]` as their first axis.
        optimizer: An optax transformation or schedule. `alpha` then scales its updates, and is 1 by
            default.

    Returns:
        A `Learner` that takes `alpha`, and optionally `lam`.

    Example:
        >>> jt.bptt(jt.tree(jt.ring().space, 2), jt.gru_answer(8), streams=4).stream_shape
        (4,)
    """
    refuse_options(question)
    cell = answer if isinstance(answer, Cell) else PredictionCell(checked_answer(question, answer))
    cell.check(question)
    truncation = checks.whole("truncation", truncation, maximum=MAX_TRUNCATION)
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
    alpha = default_alpha(optimizer)
    transformation = checked_optimizer(_PLAIN if optimizer is None else optimizer, question, cell)
    return BPTT(question, cell, transformation, alpha, truncation, interval, streams)


_PLAIN = optax.sgd(1.0)
