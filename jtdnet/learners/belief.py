"""Learning a belief network online. Each member of the network learns by itself, in three parts.

1. T and E answer the one-step questions, whose TD targets are the observations. Every `INTERVAL`
   steps they take one Adam step on the cross-entropy of those targets, over the newest steps and a
   few stretches replayed from a bounded store:

       logits += alpha Adam(d/dlogits (log-likelihood + entropy of T and E / t))

2. The network answers with a running mean of T and E, in which the newest of n counts about 6 / n.
   The noise in the steps then fades as a run goes on, whatever its length.

3. V moves to the TD targets. For linear questions that is done in expectation under T and E, with
   pi the share of each action in each unit:

       V(s) = sum_a pi(a|s) c(a) sum_s' T[a](s, s') z(E[a](s'), V(s')) / sum_a pi(a|s) c(a)

   Other questions have no such expectation, and V follows equation (7) on each step's own target.
"""

import functools
from typing import NamedTuple

import chex
import jax
import jax.numpy as jnp
from jax import Array

from jtdnet import checks
from jtdnet.arrays import pytree, scan, select, static, when
from jtdnet.checks import InputError
from jtdnet.learners.base import Hyperparameters, Info, Learner, checked_inputs
from jtdnet.learners.episodes import split_reset, unless_terminal
from jtdnet.learners.hindsight import expected_counts
from jtdnet.learners.store import Steps, empty_store, remember, windows
from jtdnet.network import belief
from jtdnet.network.answers import forget
from jtdnet.network.belief import BeliefAnswer, Logits, Model, belief_answer
from jtdnet.network.graph import lineage
from jtdnet.network.questions import LinearQuestion, OptionQuestion, Question
from jtdnet.network.symbols import Alphabet
from jtdnet.space import Experience

# Stored states go on under these numbers, so another value needs a setting of its own.
DEFAULT_ALPHA, DEFAULT_MEMORY = 0.15, 2**17
INTERVAL = 128
WINDOWS, LENGTH, WARM_UP = 4, 128, 16  # a window's first steps only find its belief
MOMENTUM, MEAN_SQUARE = 0.8, 0.99
RATES = Logits(1.0, 1.0, 0.1, 1.0)
ENTROPY, ENTROPY_DELAY = Model(2.0, 1.0, 0.0), 4000  # type: ignore[arg-type]
NEWEST = 6


class Member(NamedTuple):
    """What one member answers with."""

    model: Model
    usage: Array
    """`[actions, units]`: the share of steps in which each action left each unit."""
    values: Array
    """V, `[units, nodes]`."""


class Weights(NamedTuple):
    members: tuple[Member, ...]
    shares: Array
    """Each member's part in a prediction."""


class Training(NamedTuple):
    logits: Logits
    mean: Logits
    mean_square: Logits
    updates: Array


class BeliefState(NamedTuple):
    weights: Weights
    beliefs: tuple[Array, ...]
    y: Array
    steps: Array
    fit: Array
    """Each member's recent mean log-likelihood, of steps that it had not learned from."""
    training: tuple[Training, ...]
    store: Array


@pytree
class BeliefTD(Learner):
    question: Question
    answer: BeliefAnswer
    memory: int = static()

    @property
    def hyperparameters(self) -> dict[str, float | None]:
        return {"alpha": DEFAULT_ALPHA}

    @property
    def passes(self) -> float:
        return 0.1  # most of the state is the store, of which a step reads little

    @property
    def alphabet(self) -> Alphabet:
        return Alphabet(self.question.space)

    def init(self, key: Array, start_state: Array | None = None) -> BeliefState:
        alphabet, actions = self.alphabet, len(self.question.space.actions)
        members, training, count = [], [], len(self.answer.units)
        for units, own_key in zip(self.answer.units, jax.random.split(key, count), strict=True):
            logits = belief.first_logits(alphabet, actions, units, own_key)
            zeros = jax.tree.map(jnp.zeros_like, logits)
            training.append(Training(logits, zeros, zeros, jnp.int32(0)))
            model = jax.tree.map(jnp.exp, belief.log_model(alphabet, logits))
            values = jnp.zeros((units, len(self.question)))
            members.append(Member(model, jnp.zeros((actions, units)), values))
        return BeliefState(
            Weights(tuple(members), jnp.zeros(count).at[0].set(1)),
            tuple(member.model.start for member in members),
            jnp.zeros(len(self.question)),
            jnp.int32(0),
            jnp.zeros(count),
            tuple(training),
            empty_store(alphabet, actions, self.memory, LENGTH),
        )

    def step(
        self, state: BeliefState, experience: Experience, hyperparameters: Hyperparameters
    ) -> tuple[BeliefState, Info]:
        experience, numbers = checked_inputs(self, state, experience, hyperparameters)
        checks.shaped("alpha", alpha := numbers["alpha"], ())
        question, (members, shares), learning = self.question, state.weights, alpha > 0
        step = self._as_symbols(experience, state.steps == 0)

        h, y = state.beliefs, state.y
        if experience.first is not None or experience.start is not None:
            h = select(step.first, tuple(belief.begin(m.model, step.start) for m in members), h)
        if experience.start is not None:
            seen, _, experience = split_reset(experience)
            y = jnp.where(seen, _predict(state.weights, h), y)
        y = forget(y, experience)
        c = forget(question.condition(step.action, y), experience)
        advanced = [
            belief.advance(m.model, own, step.action, step.symbols)
            for m, own in zip(members, h, strict=True)
        ]
        h_next = tuple(own for own, _ in advanced)
        y_next = _predict(state.weights, h_next)
        z = question.target(experience.observation, unless_terminal(y_next, experience))
        chex.assert_equal_shape([y, c, y_next, z])

        steps, store = state.steps + 1, remember(state.store, state.steps, step)
        t = steps.astype(float)
        fit = state.fit + (jnp.stack([own for _, own in advanced]) - state.fit) * _newest(t)
        shares = jnp.where(learning, _shares(fit, state.training, t), shares)
        if not isinstance(question, LinearQuestion):
            weight = learning.astype(float) * c
            if isinstance(question, OptionQuestion) and experience.probability is not None:
                weight /= experience.probability * len(question.space.actions)
            members = tuple(
                _toward(z, weight, m, own, t) for m, own in zip(members, h, strict=True)
            )
        learn = functools.partial(self._learn, store, steps, alpha, experience.terminal is not None)
        learned = [
            when(learning & (steps % _interval(steps, quick=index == 0) == 0), learn, own)
            for index, own in enumerate(zip(members, state.training, strict=True))
        ]
        weights = Weights(tuple(member for member, _ in learned), shares)
        training = tuple(own for _, own in learned)
        return BeliefState(weights, h_next, y_next, steps, fit, training, store), Info(
            y_next, z - y, c
        )

    def _as_symbols(self, experience: Experience, first: Array) -> Steps:
        alphabet = self.alphabet
        if experience.first is not None:
            first |= experience.first
        if experience.start is not None:
            first |= split_reset(experience)[0]
        symbols = alphabet.symbols(experience.observation, experience.terminal)
        return Steps(experience.action, first, symbols, alphabet.start_symbols(experience))

    def _learn(
        self, store: Array, steps: Array, alpha: Array, ends: bool, own: tuple[Member, Training]
    ) -> tuple[Member, Training]:
        (member, training), alphabet, t = own, self.alphabet, steps.astype(float)
        replayed, times = windows(store, steps, training.updates, WINDOWS, LENGTH)
        warm = (jnp.arange(LENGTH)[:, None] >= WARM_UP) | (times[:1] <= 0)
        weight = (warm & (times >= 0)).astype(float)

        # Part 1.
        log, to_logits = jax.vjp(functools.partial(belief.log_model, alphabet), training.logits)
        counts = expected_counts(log, replayed, weight / weight.sum())
        (gradient,) = to_logits(
            jax.tree.map(
                lambda count, log, bonus: count - bonus / (t + ENTROPY_DELAY) * jnp.exp(log) * log,
                counts,
                log,
                ENTROPY,
            )
        )
        training = _adam(training, gradient, alpha)
        training = training._replace(logits=_kept_possible(alphabet, training.logits, t))

        # Part 2.
        newest = jax.tree.map(jnp.exp, belief.log_model(alphabet, training.logits))
        model, usage = jax.tree.map(
            lambda mean, new: mean + (new - mean) * _newest(training.updates.astype(float)),
            (member.model, member.usage),
            (newest, counts.transition.sum(-1)),
        )
        member = Member(model, usage, member.values)

        # Part 3.
        if isinstance(self.question, LinearQuestion):
            member = member._replace(values=_expected(self.question, alphabet, member, ends))
        return member, training


def _predict(weights: Weights, beliefs: tuple[Array, ...]) -> Array:
    answers = zip(weights.shares, beliefs, weights.members, strict=True)
    return functools.reduce(jnp.add, ((share * h) @ m.values for share, h, m in answers))


def _newest(count: Array) -> Array:
    return NEWEST / (count + NEWEST - 1)


def _shares(fit: Array, training: tuple[Training, ...], t: Array) -> Array:
    """Far softer than Bayes' rule: members that fit alike err differently, so a mean does best."""
    trained = jnp.stack([own.updates > 0 for own in training]).at[0].set(True)
    return jax.nn.softmax(jnp.where(trained, fit * (3 * jnp.sqrt(t) + t / 100), -jnp.inf))


def _interval(steps: Array, quick: bool) -> Array | int:
    """One member learns from the first step on. Many early updates trap a larger one for good."""
    if not quick:
        return INTERVAL
    return jnp.minimum(jnp.int32(1) << (31 - jax.lax.clz(jnp.maximum(steps // 16, 1))), INTERVAL)


def _adam(training: Training, gradient: Logits, alpha: Array) -> Training:
    """Written out, since optax's Adam fails under strict dtype promotion."""
    mean = jax.tree.map(lambda m, g: m + (1 - MOMENTUM) * (g - m), training.mean, gradient)
    square = jax.tree.map(
        lambda v, g: v + (1 - MEAN_SQUARE) * (g * g - v), training.mean_square, gradient
    )
    n = (training.updates + 1).astype(float)

    def moved(logit: Array, rate: float, m: Array, v: Array) -> Array:
        size = jnp.sqrt(v / (1 - MEAN_SQUARE**n) + 1e-16)
        return logit + alpha * rate * m / (1 - MOMENTUM**n) / size

    logits = jax.tree.map(moved, training.logits, RATES, mean, square)
    return Training(logits, mean, square, training.updates + 1)


def _kept_possible(alphabet: Alphabet, logits: Logits, t: Array) -> Logits:
    """No chance falls far below 1 / t, so that what first happens late is soon learned."""
    floor = -jnp.log(10 * (t + ENTROPY_DELAY))
    emission = jnp.clip(logits.emission, 2 * floor, -2 * floor)
    emission -= jnp.log(alphabet.totals(jnp.exp(emission)))
    return Logits(
        jnp.maximum(jax.nn.log_softmax(logits.transition), floor),
        jnp.maximum(emission, floor),
        jnp.clip(logits.emission_by_action, floor / 2, -floor / 2),
        jnp.maximum(jax.nn.log_softmax(logits.start), floor),
    )


def _expected(question: LinearQuestion, alphabet: Alphabet, member: Member, ends: bool) -> Array:
    """V after a few rounds of moving each unit's answers to their expected targets."""
    model, usage, values = member
    observation = model.emission[:-1, alphabet.lit].swapaxes(0, 1)
    going_on = 1 - model.emission[:-1, alphabet.ending] if ends else jnp.ones_like(usage)
    # An idle unit acts as the others do, and an action never taken still has an answer.
    pi = usage + 1e-3 * usage.mean(1, keepdims=True) + 1e-12
    held = pi[:, :, None] * jnp.asarray(question.conditions, float)[:, None]
    held /= jnp.maximum(held.sum(0, keepdims=True), 1e-18)

    def backed_up(values: Array, _: None) -> tuple[Array, None]:
        z = question.target(observation, values.T[:, None] * going_on[None])
        return (held * jnp.einsum("ast,nat->asn", model.transition, z)).sum(0), None

    family = lineage(question)
    rounds = min(max(512 // len(question), 2), len(family.ancestors) if family else 32)
    return scan(backed_up, values, None, length=rounds)[0]


def _toward(z: Array, c: Array, member: Member, h: Array, t: Array) -> Member:
    """Equation (7) on V, with a step size for each unit that falls with its visits."""
    rate = (1 + t * member.usage.sum(0)) ** -0.6
    change = jnp.outer(rate * h, jnp.minimum(c, 1) * (z - h @ member.values))
    return member._replace(values=member.values + change)


def belief_td(
    question: Question, answer: BeliefAnswer | None = None, *, memory: int = DEFAULT_MEMORY
) -> Learner:
    """Learns a belief network online, with nothing to tune. The default for bits and categories.

    The belief's moves and emissions learn from the one-step targets, replayed from a bounded store.
    Each hidden unit's answers move to their TD targets.

    Args:
        question: Any question network on a space without real observations.
        answer: A `belief_answer`; the default one if None.
        memory: How many of the latest steps are kept for replay.

    Returns:
        A `Learner` that optionally takes `alpha`, the size of Adam's steps. At 0 it learns nothing.

    Example:
        >>> world = jt.cycle(3)
        >>> learner = jt.belief_td(jt.chain(world.space, 2), jt.belief_answer(8))
        >>> bool(jt.run(world, learner, jax.random.key(0), steps=3000).rmse[-1] < 0.02)
        True
    """
    answer = belief_answer() if answer is None else answer
    if not isinstance(answer, BeliefAnswer):
        raise InputError("belief_td needs a belief answer network")
    if question.space.real:
        raise InputError(
            f"a belief network needs bits or categories, but {question.space.real[0]!r} is real"
        )
    answer.check(question)
    return BeliefTD(question, answer, checks.whole("memory", memory, minimum=LENGTH))
