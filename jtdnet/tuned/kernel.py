"""The tuned form of TD and TD(lambda) for linear answer networks.

It gives the results of the rules' own `step` with one product and one weight update a step. The
change owed to the features of k steps ago is held back as a vector `pending[k]`, and enters a
prediction as `pending[k] (x[k] . x')`. It is written to the weights once, when its trace has ended.
"""

import dataclasses
import itertools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jtdnet.common.arrays import PyTree, pairwise_sum, select, spread, take
from jtdnet.learners.parts.base import Hyperparameters, Info, Learner, LearnerState
from jtdnet.learners.parts.episodes import split_reset, unless_terminal
from jtdnet.learners.td import TD
from jtdnet.learners.traces import Window, WindowTraces
from jtdnet.network.answers import LinearAnswer, forget
from jtdnet.network.graph import lineage
from jtdnet.network.questions import FunctionQuestion, LinearQuestion, Question, require_linear
from jtdnet.network.space import Experience
from jtdnet.tuned.arithmetic import logistic
from jtdnet.tuned.vectors import LANES, round_up, stage, widen
from jtdnet.tuned.xla import after

DEEPEST_TRACE = 32  # the step is unrolled over the depth


class Carry(NamedTuple):
    weights: PyTree
    y: Array
    xs: tuple[PyTree, ...]
    """Newest first. With traces there is one more than the depth, to complete the final state."""
    eligibility: tuple[Array, ...]
    pending: tuple[Array, ...]
    held: tuple[tuple[PyTree, Array], ...] = ()
    """Changes whose trace has ended, until the next `write`."""


class Served(NamedTuple):
    question: Question
    answer: LinearAnswer


def served(learner: Learner) -> Served | None:
    """The learner's networks, if the kernel can stand in for its rule."""
    if not isinstance(learner, TD | WindowTraces) or learner.optimizer is not None:
        return None
    if learner.question.off_policy:
        return None
    if isinstance(learner, WindowTraces) and len(learner.family.ancestors) > DEEPEST_TRACE:
        return None
    answer = learner.answer
    return Served(learner.question, answer) if isinstance(answer, LinearAnswer) else None


class Kernel:
    """`pack` and `unpack` handle one run. `step` takes the layout's trailing run axes."""

    def __init__(self, learner: Learner, layout: Any) -> None:
        rule = served(learner)
        assert rule is not None
        self.answer, self.layout = rule.answer, layout(rule.question, rule.answer)
        self.question = _widened(learner.question, self.layout.width)
        self.needed, self.bootstraps = self.layout.width, False
        if isinstance(self.question, LinearQuestion):
            self.bootstraps = any(self.question.parents)
            last = max(itertools.chain([0], *self.question.parents))
            self.needed = round_up(last + 1, 1 if self.layout.run_axes else LANES)
        self.family, self.depth = None, 1
        if isinstance(learner, WindowTraces):
            linear = require_linear(self.question, "TD(lambda)")
            self.family = lineage(linear)
            assert self.family is not None
            self.depth = len(self.family.ancestors)
            self.links = spread(self.family.link_weights(linear), self.layout.run_axes)

    def step(
        self, carry: Carry, experience: Experience, hyperparameters: Hyperparameters
    ) -> tuple[Carry, Callable[[], Info]]:
        """The `Info` comes as a function, so that it is computed in the stage that uses it."""
        if experience.start is not None:
            carry, experience = self._begun(carry, experience)
        layout, xs = self.layout, carry.xs[: self.depth]
        y = carry.y if experience.first is None else stage(forget)(carry.y, experience)
        x_next = layout.encode(xs[0].history, experience, y)
        overlaps = [stage(layout.overlap)(x, x_next) for x in xs]
        held = [(d, stage(layout.overlap)(x, x_next)) for x, d in carry.held]
        s = stage(self._product)(carry.weights, x_next, held)
        y_tilde = stage(self._targets_only)(s, carry.pending, overlaps[1:])
        z = self._target(experience, y_tilde)
        before = carry.eligibility, carry.pending
        owed = stage(lambda: self._owed(before, y, z(), experience, hyperparameters))
        eligibility, pending = owed()
        y_next = stage(self._predict)(s, pending, overlaps)
        # XLA would copy the weights, if nothing showed that they are read before they are written.
        ended = xs[-1], pending[-1] if self.bootstraps else after(s, pending[-1])
        xs = (x_next, *carry.xs[:-1])
        carry = Carry(carry.weights, y_next, xs, eligibility, pending[:-1], (*carry.held, ended))
        return carry, lambda: Info(y_next, z() - y, self._condition(experience, y))

    def write(self, carry: Carry) -> Carry:
        """Adds the held changes to the weights."""
        return carry._replace(weights=self.layout.add_outers(carry.weights, carry.held), held=())

    def _begun(self, carry: Carry, experience: Experience) -> tuple[Carry, Experience]:
        """`episodes.begun`. No change is pending yet for the newest x, so it can be replaced."""
        layout, (newest, *older) = self.layout, carry.xs
        seen, reset, rest = split_reset(experience)
        x = layout.encode(newest.history, reset, jnp.zeros_like(carry.y))
        owed = [*carry.held, *zip(older, carry.pending, strict=False)]
        s = stage(self._product)(
            carry.weights, x, [(d, stage(layout.overlap)(old, x)) for old, d in owed]
        )
        fresh = x, stage(self._predict)(s, [], []), jax.tree.map(jnp.zeros_like, carry.eligibility)
        x, y, eligibility = select(seen, fresh, (newest, carry.y, carry.eligibility))
        return carry._replace(xs=(x, *older), y=y, eligibility=eligibility), rest

    def _target(self, experience: Experience, y_tilde: Array) -> Callable[[], Array]:
        """z, whose weighted sum is left to the stages that use it."""
        question, o = self.question, experience.observation
        if experience.terminal is not None:
            y_tilde = stage(unless_terminal)(y_tilde, experience)
        if not isinstance(question, LinearQuestion):
            z = stage(question.target)(o, y_tilde)
            return lambda: z
        rows = question.source_rows[:, : self.layout.nodes]
        terms = [self.layout.pick(o, y_tilde, row) for row in rows]
        weights = spread(question.weights, self.layout.run_axes)
        return lambda: pairwise_sum(w * term() for w, term in zip(weights, terms, strict=True))

    def _condition(self, experience: Experience, y: Array) -> Array:
        return forget(self.question.condition(experience.action, y), experience)

    def _owed(
        self,
        before: tuple,
        y: Array,
        z: Array,
        experience: Experience,
        hyperparameters: Hyperparameters,
    ) -> tuple[tuple[Array, ...], tuple[Array, ...]]:
        """The next eligibilities and pending changes."""
        (old_eligibility, old_pending), alpha = before, hyperparameters["alpha"][None]
        c = self._condition(experience, y)
        eligibility = [self.answer.slope(y) * c]
        pending = [alpha * eligibility[0] * (z - y)]
        for k, ancestors in enumerate(self.family.ancestors[1:] if self.family else ()):
            decay = hyperparameters["lam"][None] * self.links[k] * take(c, ancestors)
            eligibility.append(decay * old_eligibility[k])
            pending.append(old_pending[k] + alpha * eligibility[-1] * take(z - y, ancestors))
        return tuple(eligibility) if self.family else (), tuple(pending)

    def _product(self, weights: PyTree, x: PyTree, held: Sequence[tuple[Array, Array]]) -> Array:
        return sum((d * overlap[None] for d, overlap in held), self.layout.product(weights, x))

    def _targets_only(self, s: Array, pending: Sequence[Array], overlaps: Sequence[Array]) -> Array:
        """y~, as far as any target needs it."""
        return self._predict(s[: self.needed], [d[: self.needed] for d in pending], overlaps)

    def _predict(self, s: Array, pending: Sequence[Array], overlaps: Sequence[Array]) -> Array:
        s = sum((d * overlap[None] for d, overlap in zip(pending, overlaps, strict=True)), s)
        return logistic(s) if self.answer.output == "logistic" else self.answer.sigma(s)

    def pack(self, state: LearnerState) -> Carry:
        layout, xs = self.layout, [state.x]
        eligibility: tuple[Array, ...] = ()
        if self.family:
            xs += [jax.tree.map(lambda x, k=k: x[k], state.memory.x) for k in range(self.depth)]
            eligibility = tuple(widen(state.memory.eligibility, layout.width))
        return Carry(
            layout.pack_weights(state.weights),
            widen(state.y, layout.width),
            tuple(map(layout.pack_input, xs)),
            eligibility,
            (jnp.zeros(layout.width),) * (self.depth - 1),
        )

    def unpack(self, carry: Carry) -> LearnerState:
        layout, owed = self.layout, tuple(zip(carry.xs[1:], carry.pending, strict=False))
        weights = self.write(carry._replace(held=owed)).weights
        newest, *older = map(layout.unpack_input, carry.xs)
        memory: tuple = ()
        if self.family:
            window = jax.tree.map(lambda *rows: jnp.stack(rows), *older)
            memory = Window(window, jnp.stack(carry.eligibility)[:, : layout.nodes])
        y = carry.y[: layout.nodes]
        return LearnerState(layout.unpack_weights(weights), newest, y, (), memory, jnp.array(False))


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
