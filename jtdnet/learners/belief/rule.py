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

This file follows the steps, and members.py makes the updates.
"""

import logging
import math
from typing import NamedTuple

import chex
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jtdnet.common import checks
from jtdnet.common.arrays import count_on, doubling_interval, pytree, static, take, when
from jtdnet.common.checks import InputError
from jtdnet.learners.belief.copies import DOUBLING_UNITS, LEAST_GAIN, SHORTER_ALPHA, restarts
from jtdnet.learners.belief.hindsight import MapWindows
from jtdnet.learners.belief.logits import Training
from jtdnet.learners.belief.members import LENGTH, WARM_UP, Member, Update, newest_share
from jtdnet.learners.belief.store import empty_store, remember
from jtdnet.learners.parts.base import NOT_ENDED, Hyperparameters, Info, Learner, checked
from jtdnet.learners.parts.episodes import held, split_reset, unless_terminal
from jtdnet.learners.parts.off_policy import reweighted, unsupported
from jtdnet.network import belief
from jtdnet.network.answers import forget
from jtdnet.network.belief import BeliefAnswer, belief_answer
from jtdnet.network.questions import LinearQuestion, OptionQuestion, Question
from jtdnet.network.space import Experience
from jtdnet.network.symbols import Alphabet, Steps

# Stored states go on under these numbers, so another value needs a setting of its own.
DEFAULT_ALPHA, DEFAULT_STORE = 0.15, 2**17
INTERVAL = LENGTH  # so the newest window holds just the steps since the last update
VISIT_POWER = -0.6  # slower than a mean's -1, since early targets rest on poor predictions
# A member's fit counts as for 3 sqrt(t) + t / 100 steps, where Bayes' rule would count all t.
# Members that fit alike err differently, so a mean of them does best.
ROOT_EVIDENCE, STEPS_PER_EVIDENCE = 3, 100


class BeliefWeights(NamedTuple):
    members: tuple[Member, ...]
    shares: Array
    """Each member's part in a prediction."""


class BeliefState(NamedTuple):
    weights: BeliefWeights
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
    long_memory: bool = static(default=False)

    @property
    def hyperparameters(self) -> dict[str, float | None]:
        return {"alpha": SHORTER_ALPHA if self.long_memory else DEFAULT_ALPHA}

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
        moves = actions * len(alphabet.rewards)
        for logits in belief.first_logits(alphabet, moves, self.answer.units, key):
            training.append(Training.of(logits))
            model, units = belief.model_of(alphabet, logits), len(logits.start)
            values = jnp.zeros((units, len(self.question)))
            members.append(Member(model, jnp.zeros((actions, units)), values))
        return BeliefState(
            BeliefWeights(tuple(members), jnp.eye(count)[0]),
            tuple(member.model.start for member in members),
            jnp.zeros(len(self.question)),
            jnp.int32(0),
            jnp.zeros(count),
            jnp.zeros(count),
            tuple(training),
            empty_store(alphabet, moves, self.memory, LENGTH),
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
            if self.question.space.rewards:
                raise InputError("a belief network with rewards cannot take missing values")
            seen = jnp.where(experience.missing, jnp.nan, seen)
        symbols = alphabet.symbols(seen, experience.terminal)
        return Steps(
            alphabet.move(experience), first, symbols, alphabet.start_symbols(experience.start)
        )

    def observe(
        self, state: BeliefState, step: Steps, example: Experience, alpha: Array
    ) -> tuple[BeliefState, tuple[Array, ...]]:
        """The state with its next beliefs and shares; and the beliefs from before the action."""
        (members, shares), h, steps = state.weights, state.beliefs, state.steps
        steps = count_on(steps, 1, period=math.lcm(INTERVAL, len(state.store)))
        if example.first is not None or example.start is not None:
            h = tuple(belief.before(m.model, own, step) for m, own in zip(members, h, strict=True))
        advanced = [
            belief.bayes_step(m.model, own, step) for m, own in zip(members, h, strict=True)
        ]
        h_next, log_likelihood = zip(*advanced, strict=True)
        t = steps.astype(float)
        fit = state.fit + (jnp.stack(log_likelihood) - state.fit) * newest_share(t)
        latest = state.latest + jnp.stack(log_likelihood) / (INTERVAL - WARM_UP)
        latest = jnp.where(state.steps % INTERVAL < WARM_UP, 0, latest)
        weights = BeliefWeights(members, jnp.where(alpha > 0, _shares(fit, t), shares))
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
        self,
        state: BeliefState,
        example: Experience,
        alpha: Array,
        map_windows: MapWindows = jax.vmap,
    ) -> BeliefState:
        units = self.answer.units
        due = (alpha > 0) & (until_update(state.steps - 1, jnp.arange(len(units)) == 0) == 1)
        originals = restarts(units, state.fit, state.steps) if self.long_memory else None
        update = Update(
            self.question,
            units,
            state.store,
            state.steps,
            state.latest,
            example,
            alpha,
            map_windows,
            originals,
        )
        if originals is not None:  # a copy has yet to show that it is as good
            earned = take(state.fit, jnp.maximum(originals, 0)) - LEAST_GAIN
            state = state._replace(fit=jnp.where(due & (originals >= 0), earned, state.fit))
        wholes = list(zip(state.weights.members, state.training, state.beliefs, strict=True))
        learned = when(due[0], lambda wholes: update.applied(due, wholes), wholes)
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
            rate = jnp.where(alpha > 0, own * (1 + visits) ** VISIT_POWER, 0)
            change = jnp.minimum(jnp.outer(rate, c), own[:, None]) * (z - own @ member.values)[None]
            members.append(member._replace(values=member.values + change))
        return state._replace(weights=state.weights._replace(members=tuple(members)))


def mixed(shares: Array, beliefs: tuple[Array, ...]) -> Array:
    """One belief over the units of all members."""
    return jnp.concatenate([shares[index] * h for index, h in enumerate(beliefs)])


def all_values(weights: BeliefWeights) -> Array:
    return jnp.concatenate([member.values for member in weights.members])


def _shares(fit: Array, t: Array) -> Array:
    trained = (t > INTERVAL) | (jnp.arange(len(fit)) == 0)
    evidence = ROOT_EVIDENCE * jnp.sqrt(t) + t / STEPS_PER_EVIDENCE
    return jax.nn.softmax(jnp.where(trained, fit * evidence, -jnp.inf))


def until_update(steps: Array, smallest: Array | bool = True) -> Array:
    """The steps until a member next learns.

    The smallest learns from the first step on, ever less often. Many early updates would trap a
    larger member for good.
    """
    interval = jnp.where(smallest, doubling_interval(steps, INTERVAL), INTERVAL)
    return interval - steps % interval


def belief_td(
    question: Question,
    answer: BeliefAnswer | None = None,
    *,
    memory: int = DEFAULT_STORE,
    long_memory: bool = False,
) -> Learner:
    """Learns a belief network online, with nothing to tune. The default for bits and categories.

    The belief's moves and emissions learn from the one-step targets, replayed from a bounded store.
    Each hidden unit's answers move to their TD targets.

    Args:
        question: Any question network on bits and categories, and perhaps a reward of few values.
        answer: A `belief_answer`; if None, the default, or 8, 16, 32 and 64 units for long memory.
        memory: How many of the latest steps are kept for replay.
        long_memory: Whether a member that does no better than one of half its size starts again
            as copies of that, which helps it to carry a cue through many steps. It also replays
            four times as much, and takes about five times as long.

    Returns:
        A `Learner` that optionally takes `alpha`, the size of Adam's steps. At 0 it learns nothing.

    Example:
        >>> world = jt.cycle(3)
        >>> learner = jt.belief_td(jt.chain(world.space, 2), jt.belief_answer(8))
        >>> bool(jt.run(world, learner, jax.random.key(0), steps=3000).rmse[-1] < 0.02)
        True
    """
    if answer is None:
        answer = belief_answer(DOUBLING_UNITS) if long_memory else belief_answer()
    if not isinstance(answer, BeliefAnswer):
        raise InputError("belief_td needs a belief answer network")
    if question.off_policy:
        raise InputError("a GVF with a target policy needs td, td_lambda, gtd, tdc or bptt")
    if real := question.space.continuous:
        raise InputError(f"a belief network needs bits or categories, but {real[0]!r} is real")
    answer.check(question)
    return BeliefTD(
        question, answer, checks.whole("memory", memory, minimum=LENGTH), bool(long_memory)
    )
