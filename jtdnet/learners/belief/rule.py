"""Learning a belief network online. Each member of the network learns by itself, in four parts.

1. T and E answer the one-step questions, whose TD targets are the observations. Every `INTERVAL`
   steps they take one Adam step on the cross-entropy of those targets, over the newest steps and a
   few stretches replayed from a bounded store:

       logits += alpha Adam(d/dlogits (log-likelihood + entropy of T and E / t))

2. The network answers with a running mean of T and E, in which the newest of n counts about 6 / n.
   The noise in the steps then fades as a run goes on, whatever its length. While the newest
   weights foresee new steps better than the mean does, as after a change, they count more.

3. Where it costs almost nothing, two units merge and another splits; see recycling.py.

4. V moves to the TD targets. For linear questions that is done in expectation under T and E, with
   pi the share of each action in each unit:

       V(s) = sum_a pi(a|s) c(a) sum_s' T[a](s, s') z(E[a](s'), V(s')) / sum_a pi(a|s) c(a)

   Other questions have no such expectation, and V follows equation (7) on each step's own target.
"""

import functools
import logging
import math
from typing import NamedTuple

import chex
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jtdnet.common import checks
from jtdnet.common.arrays import count_on, doubling_interval, pytree, scan, select, static, when
from jtdnet.common.checks import InputError
from jtdnet.learners.belief.hindsight import EachWindow, expected_counts
from jtdnet.learners.belief.logits import Training, adam_step, kept_possible
from jtdnet.learners.belief.recycling import Swap, cheapest_swap, noise
from jtdnet.learners.belief.store import Steps, empty_store, remember, windows
from jtdnet.learners.parts.base import NOT_ENDED, Hyperparameters, Info, Learner, checked
from jtdnet.learners.parts.episodes import held, split_reset, unless_terminal
from jtdnet.learners.parts.off_policy import reweighted, unsupported
from jtdnet.network import belief
from jtdnet.network.answers import forget
from jtdnet.network.belief import BeliefAnswer, Logits, Model, belief_answer
from jtdnet.network.graph import lineage
from jtdnet.network.questions import LinearQuestion, OptionQuestion, Question
from jtdnet.network.space import Experience
from jtdnet.network.symbols import Alphabet

# Stored states go on under these numbers, so another value needs a setting of its own.
DEFAULT_ALPHA, DEFAULT_MEMORY = 0.15, 2**17
INTERVAL = 128
WINDOWS, LENGTH, WARM_UP = 4, 128, 16  # a window's first steps only find its belief
ENTROPY, ENTROPY_DELAY = Model._make([2.0, 1.0, 0.0]), 4000
NEWEST = 6
FIRST_SWAP, SWAP_LOSS = 2048, 3e5  # the loss allowed falls as 1 / t**2, to let the mean settle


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


class BeliefState(NamedTuple):
    weights: Weights
    beliefs: tuple[Array, ...]
    y: Array
    steps: Array
    fit: Array
    """Each member's recent mean log-likelihood, of steps that it had not learned from."""
    latest: Array
    """The same since the interval began, after its first `WARM_UP` steps."""
    training: tuple[Training, ...]
    store: Array
    ended: Array = NOT_ENDED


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

    def check_policy(self, policy: np.ndarray) -> None:
        if isinstance(self.question, OptionQuestion) and (
            why := unsupported(self.question, policy)
        ):
            logging.getLogger("jtdnet").warning("Predictions will be biased: %s", why)

    def init(self, key: Array, start_state: Array | None = None) -> BeliefState:
        alphabet, actions = self.alphabet, len(self.question.space.actions)
        members, training, count = [], [], len(self.answer.units)
        for units, own_key in zip(self.answer.units, jax.random.split(key, count), strict=True):
            logits = belief.first_logits(alphabet, actions, units, own_key)
            zeros = jax.tree.map(jnp.zeros_like, logits)
            training.append(Training(logits, zeros, zeros, jnp.int32(0), jnp.zeros(())))
            model = jax.tree.map(jnp.exp, belief.log_model(alphabet, logits))
            values = jnp.zeros((units, len(self.question)))
            members.append(Member(model, jnp.zeros((actions, units)), values))
        return BeliefState(
            Weights(tuple(members), jnp.zeros(count).at[0].set(1)),
            tuple(member.model.start for member in members),
            jnp.zeros(len(self.question)),
            jnp.int32(0),
            jnp.zeros(count),
            jnp.zeros(count),
            tuple(training),
            empty_store(alphabet, actions, self.memory, LENGTH),
        )

    @checked
    def step(
        self, state: BeliefState, experience: Experience, hyperparameters: Hyperparameters
    ) -> tuple[BeliefState, Info]:
        checks.shaped("alpha", alpha := hyperparameters["alpha"], ())
        before, step = state, self.as_symbols(experience, state.steps)
        state, h = self.observe(state, step, experience, alpha)
        y_next = mixed(state.weights.shares, state.beliefs) @ all_values(state.weights)
        y_start = mixed(before.weights.shares, h) @ all_values(state.weights)
        info, z = self.report(before.y, y_start, y_next, experience)
        state = state._replace(y=y_next, store=remember(state.store, before.steps, step))
        if not isinstance(self.question, LinearQuestion):
            state = self._follow_targets(state, h, z, info.condition, experience, alpha)
        return self.learn_if_due(state, experience, alpha), info

    def as_symbols(self, experience: Experience, time: Array) -> Steps:
        alphabet, first = self.alphabet, time == 0
        if experience.first is not None:
            first |= experience.first
        if experience.start is not None:
            first |= split_reset(experience)[0]
        seen = experience.observation
        if experience.missing is not None:
            seen = jnp.where(experience.missing, jnp.nan, seen)
        symbols = alphabet.symbols(seen, experience.terminal)
        return Steps(experience.action, first, symbols, alphabet.start_symbols(experience))

    def observe(
        self, state: BeliefState, step: Steps, like: Experience, alpha: Array
    ) -> tuple[BeliefState, tuple[Array, ...]]:
        """The state with its next beliefs and shares; and the beliefs from before the action."""
        (members, shares), h, steps = state.weights, state.beliefs, state.steps
        steps = count_on(steps, 1, period=math.lcm(INTERVAL, len(state.store)))
        if like.first is not None or like.start is not None:
            h = select(step.first, tuple(belief.begin(m.model, step.start) for m in members), h)
        advanced = [
            belief.advance(member.model, own, step.action, step.symbols)
            for member, own in zip(members, h, strict=True)
        ]
        h_next, log_likelihood = zip(*advanced, strict=True)
        t = steps.astype(float)
        fit = state.fit + (jnp.stack(log_likelihood) - state.fit) * _newest(t)
        latest = state.latest + jnp.stack(log_likelihood) / (INTERVAL - WARM_UP)
        latest = jnp.where(state.steps % INTERVAL < WARM_UP, 0, latest)
        weights = Weights(members, jnp.where(alpha > 0, _shares(fit, t), shares))
        state = state._replace(weights=weights, beliefs=h_next, steps=steps)
        return state._replace(fit=fit, latest=latest), h

    def report(
        self, y: Array, y_start: Array, y_next: Array, experience: Experience
    ) -> tuple[Info, Array]:
        """The step's `Info` and its target z. `y_start` replaces y where a reset is seen."""
        if experience.start is not None:
            seen, _, experience = split_reset(experience)
            y = jnp.where(seen, y_start, y)
        y = forget(y, experience)
        c = held(self.question, experience, y)
        z = self.question.target(experience.observation, unless_terminal(y_next, experience))
        chex.assert_equal_shape([y, c, y_next, z])
        return Info(y_next, z - y, c), z

    def learn_if_due(
        self, state: BeliefState, like: Experience, alpha: Array, each_window: EachWindow = jax.vmap
    ) -> BeliefState:
        each = zip(state.weights.members, state.training, state.beliefs, strict=True)
        learned = [
            when(
                (alpha > 0) & (until_update(state.steps - 1, index) == 1),
                functools.partial(self._learn, state, index, like, alpha, each_window),
                own,
            )
            for index, own in enumerate(each)
        ]
        members, training, beliefs = zip(*learned, strict=True)
        weights = state.weights._replace(members=members)
        return state._replace(weights=weights, training=training, beliefs=beliefs)

    def _follow_targets(
        self,
        state: BeliefState,
        h: tuple[Array, ...],
        z: Array,
        c: Array,
        experience: Experience,
        alpha: Array,
    ) -> BeliefState:
        """Equation (7) on V, with a step size for each unit that falls with its visits."""
        if isinstance(self.question, OptionQuestion):
            c = reweighted(self.question, experience, c)
        members = []
        for member, own in zip(state.weights.members, h, strict=True):
            visits = state.steps.astype(float) * member.usage.sum(0)
            rate = jnp.where(alpha > 0, own * (1 + visits) ** -0.6, 0)
            change = jnp.minimum(jnp.outer(rate, c), own[:, None]) * (z - own @ member.values)[None]
            members.append(member._replace(values=member.values + change))
        return state._replace(weights=state.weights._replace(members=tuple(members)))

    def _learn(
        self,
        state: BeliefState,
        index: int,
        like: Experience,
        alpha: Array,
        each_window: EachWindow,
        own: tuple[Member, Training, Array],
    ) -> tuple[Member, Training, Array]:
        (member, training, h), alphabet, t = own, self.alphabet, state.steps.astype(float)
        replayed, times = windows(state.store, state.steps, training.updates, WINDOWS, LENGTH)
        warm = (jnp.arange(LENGTH)[None] >= WARM_UP) | (times[:, :1] <= 0)
        weight = (warm & replayed.written).astype(float)

        # Part 1.
        log, to_logits = jax.vjp(functools.partial(belief.log_model, alphabet), training.logits)
        counts, log_likelihood = expected_counts(
            log, replayed, weight / weight.sum(), like.start is not None, each_window
        )
        (gradient,) = to_logits(
            jax.tree.map(
                lambda count, log, bonus: count - bonus / (t + ENTROPY_DELAY) * jnp.exp(log) * log,
                counts,
                log,
                ENTROPY,
            )
        )
        training = adam_step(training, gradient, alpha)
        training = training._replace(
            logits=kept_possible(alphabet, training.logits, t + ENTROPY_DELAY)
        )

        # Part 2.
        newest = jax.tree.map(jnp.exp, belief.log_model(alphabet, training.logits))
        lead = jnp.where(
            t > FIRST_SWAP, log_likelihood[0, WARM_UP:].mean() - state.latest[index], 0
        )
        training = training._replace(lead=training.lead + 0.2 * (lead - training.lead))
        rate = jnp.maximum(
            _newest(training.updates.astype(float)), jnp.minimum(2 * training.lead, 0.25)
        )
        model, usage = jax.tree.map(
            lambda mean, new: mean + (new - mean) * rate,
            (member.model, member.usage),
            (newest, counts.transition.sum(-1).T),
        )
        member = Member(model, usage, member.values)

        # Part 3.
        due = (t > FIRST_SWAP) & (training.updates % 2 == 0)
        most_loss = jnp.where(due, SWAP_LOSS / t**2, -1)
        swap = cheapest_swap(newest, usage, training.updates, most_loss)
        (member, training), h = _swapped(swap, member, training), swap.incoming(h)

        # Part 4.
        if isinstance(self.question, LinearQuestion):
            ends = like.terminal is not None
            member = member._replace(values=_expected(self.question, alphabet, member, ends))
        return member, training, h


def mixed(shares: Array, beliefs: tuple[Array, ...]) -> Array:
    """One belief over the units of all members."""
    return jnp.concatenate([shares[index] * h for index, h in enumerate(beliefs)])


def all_values(weights: Weights) -> Array:
    return jnp.concatenate([member.values for member in weights.members])


def _newest(count: Array) -> Array:
    return NEWEST / (count + NEWEST - 1)


def _shares(fit: Array, t: Array) -> Array:
    """Far softer than Bayes' rule: members that fit alike err differently, so a mean does best."""
    trained = (t > INTERVAL) | (jnp.arange(len(fit)) == 0)
    return jax.nn.softmax(jnp.where(trained, fit * (3 * jnp.sqrt(t) + t / 100), -jnp.inf))


def until_update(steps: Array, member: int) -> Array:
    """The steps until a member next learns.

    The first learns from the first step on, ever less often. Many early updates would trap a
    larger member for good.
    """
    interval = doubling_interval(steps, INTERVAL) if member == 0 else jnp.int32(INTERVAL)
    return interval - steps % interval


def _swapped(swap: Swap, member: Member, training: Training) -> tuple[Member, Training]:
    logits, (actions, units) = training.logits, member.usage.shape
    shares = jax.nn.sigmoid(2 * noise((units, actions), training.updates))[..., None]
    nudge = swap.freed[:, None, None] * noise((actions, units), training.updates + 1)[None]
    moves = swap.incoming(swap.outgoing(jnp.exp(logits.transition)), shares)
    logits = Logits(
        jnp.log(moves) + nudge,
        swap.outgoing(logits.emission.T).T,
        swap.outgoing(logits.emission_by_action.T).T,
        jnp.log(swap.incoming(jnp.exp(logits.start))),
    )
    model = swap.model(member.model, shares)
    member = Member(model, swap.incoming(member.usage), swap.outgoing(member.values))
    return member, training._replace(logits=logits)


def _expected(question: LinearQuestion, alphabet: Alphabet, member: Member, ends: bool) -> Array:
    """V after a few rounds of moving each unit's answers to their expected targets."""
    model, usage, values = member
    observation = model.emission[:-1, alphabet.lit].swapaxes(0, 1)
    going_on = 1 - model.emission[:-1, alphabet.ending] if ends else jnp.ones_like(usage)
    # An idle unit acts as the others do, and an action never taken still has an answer.
    pi = usage + 1e-3 * usage.mean(1, keepdims=True) + 1e-12
    share = pi[:, :, None] * jnp.asarray(question.conditions, float)[:, None]
    share /= jnp.maximum(share.sum(0, keepdims=True), 1e-18)

    def backed_up(values: Array, _: None) -> tuple[Array, None]:
        z = question.target(observation, values.T[:, None] * going_on[None])
        return (share * jnp.einsum("sat,nat->asn", model.transition, z)).sum(0), None

    family = lineage(question)
    rounds = min(max(512 // len(question), 2), len(family.ancestors) if family else 32)
    return scan(backed_up, values, None, length=rounds)[0]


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
