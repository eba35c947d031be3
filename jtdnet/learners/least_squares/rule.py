"""Least-squares TD for a filter network. It has no step size to tune.

Each node's correction r = y - B o is fitted to its target, from sums over the steps so far:

    G += c x x'        b += c x (z - B o) + gamma c e (z - y)        e = c (x + gamma e)
    W = (G + ridge)^-1 b

gamma is the node's weight in its own target. The trace e keeps correcting the targets of earlier
steps as their outcomes arrive, so a discounted node is fitted to its actual returns, as in
LSTD(1). The shares of the guesses are fitted in the same way, with the guesses as x.
Since each guess was made before its step was seen, one that only overfits gets no share.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jtdnet.common import checks
from jtdnet.common.arrays import (
    PyTree,
    add_at,
    count_on,
    doubling_interval,
    one_hot,
    pairwise_sum,
    pytree,
    select,
    static,
    take,
    when,
)
from jtdnet.common.checks import InputError
from jtdnet.learners.belief import rule as belief
from jtdnet.learners.least_squares.regression import best_shares, ridge
from jtdnet.learners.parts.base import NOT_ENDED, Hyperparameters, Info, Learner, checked
from jtdnet.learners.parts.episodes import held, split_reset, unless_idle, unless_terminal
from jtdnet.network import filters
from jtdnet.network.answers import MAX_WEIGHTS, forget
from jtdnet.network.filters import FilterAnswer, Filters, Habits, filter_answer
from jtdnet.network.questions import LinearQuestion, Question, require_linear
from jtdnet.network.roots import Roots, roots_of
from jtdnet.network.space import Experience

DEFAULT_MEMORY = 50_000
MOST_COLUMNS = 1024
INTERVAL = 64  # the most steps between solutions
OWN_PRIORS, JOINT_PRIORS = (1.0, 50.0), (0.1, 200.0)  # in steps; a guess for each


class Each(NamedTuple):
    """One array for each of the three fits. The last axis is over nodes."""

    own: Array
    joint: Array
    shares: Array


class Weights(NamedTuple):
    fitted: Each
    reach: Array
    """The largest of each joint feature that the fit has seen. It is not trusted much further."""
    habits: Habits
    belief: PyTree


class Sums(NamedTuple):
    grams: Each
    """For `own` and `joint`, by action and shared between nodes."""
    products: Each
    traces: Each | None
    lagged: Array
    """The products of each column's changes, at each lag."""
    reach: Array


class LeastSquaresState(NamedTuple):
    weights: Weights
    filters: Filters
    guesses: Array
    """`[guesses, nodes]`, each a correction to persistence."""
    y: Array
    steps: Array
    sums: Sums
    belief: PyTree
    """The belief learner's state, but for its weights."""
    ended: Array = NOT_ENDED


@pytree
class LeastSquaresTD(Learner):
    question: LinearQuestion
    answer: FilterAnswer
    roots: Roots
    kinds: tuple[tuple[int, ...], ...] = static()
    """Groups of nodes with the same conditions and discount, which share a matrix to invert."""
    looping: bool = static()
    """Whether any node is in its own target, and so needs a trace."""
    memory: int = static()

    @property
    def hyperparameters(self) -> dict[str, float | None]:
        return {"alpha": 1.0}

    @property
    def passes(self) -> float:
        return 0.2 if self.beside else 1

    @property
    def beside(self) -> Learner | None:
        if self.answer.belief is None or not any(self.roots.chances):
            return None
        return belief.BeliefTD(self.question, self.answer.belief, belief.DEFAULT_MEMORY)

    def init(self, key: Array, start_state: Array | None = None) -> LeastSquaresState:
        space, nodes = self.question.space, len(self.question)
        habits, past = self.answer.blank(space)
        columns, own = filters.own_features(past).shape
        joint = len(filters.joint_features(past))
        count = 2 + len(OWN_PRIORS) + len(JOINT_PRIORS) + bool(self.beside)
        # The further a node looks ahead, the more it starts on the mean and not on persistence.
        far = jnp.minimum(jnp.asarray(self.roots.discounts, float) ** 8, 1)
        shares = jnp.zeros((count, nodes)).at[:2].set(jnp.stack([1 - far, far]))
        fitted = Each(
            jnp.zeros((len(OWN_PRIORS), own, nodes)),
            jnp.zeros((joint, len(JOINT_PRIORS), nodes)),
            shares,
        )
        grams = Each(
            jnp.zeros((len(space.actions), columns, own, own)),
            jnp.zeros((len(space.actions), joint, joint)),
            jnp.zeros((count, count, nodes)),
        )
        zeros = Each(*(jnp.zeros((size, nodes)) for size in (own, joint, count)))
        sums = Sums(
            grams,
            zeros,
            zeros if self.looping else None,
            jnp.zeros((columns, past.changes.shape[1] + 1)),
            jnp.zeros(joint),
        )
        other = self.beside.init(key) if self.beside else None
        return LeastSquaresState(
            Weights(fitted, sums.reach, habits, other and other.weights),
            past,
            zeros.shares,
            jnp.zeros(nodes),
            jnp.int32(0),
            sums,
            other and other._replace(weights=None),
        )

    @checked
    def step(
        self, state: LeastSquaresState, experience: Experience, hyperparameters: Hyperparameters
    ) -> tuple[LeastSquaresState, Info]:
        checks.shaped("alpha", alpha := hyperparameters["alpha"], ())
        state, believed, believed_before = self._believe(state, experience, alpha)
        if experience.start is not None:
            state, experience = self._begun(state, experience, believed_before, alpha)
        # Nothing has been seen before the very first step.
        first = (state.steps == 0) & ~state.filters.seen.any()
        experience = experience._replace(
            first=first if experience.first is None else first | experience.first
        )

        y = forget(state.y, experience)
        c = held(self.question, experience, y)
        after = self._see(state, experience, believed, alpha)
        z = self.question.target(experience.observation, unless_terminal(after.y, experience))
        sums = self._summed(state, after, experience, c)
        after = after._replace(sums=sums, steps=count_on(state.steps, 1, period=INTERVAL))
        return self._solved_if_due(after, alpha), Info(after.y, z - y, c)

    def _begun(
        self, state: LeastSquaresState, experience: Experience, believed: Array | None, alpha: Array
    ) -> tuple[LeastSquaresState, Experience]:
        """The state once it has seen the reset that comes before this step, if one does."""
        seen, reset, rest = split_reset(experience)
        begun = self._see(state, reset, believed, alpha)
        fresh = begun.weights.habits, begun.filters, begun.guesses, begun.y
        kept = state.weights.habits, state.filters, state.guesses, state.y
        habits, past, guesses, y = select(seen, fresh, kept)
        traces = jax.tree.map(lambda e: jnp.where(seen, 0, e), state.sums.traces)
        weights, sums = state.weights._replace(habits=habits), state.sums._replace(traces=traces)
        return state._replace(weights=weights, sums=sums, filters=past, guesses=guesses, y=y), rest

    def _solved_if_due(self, state: LeastSquaresState, alpha: Array) -> LeastSquaresState:
        due = (alpha > 0) & (state.steps % doubling_interval(state.steps, INTERVAL) == 0)
        weights, sums = state.weights, state.sums
        fitted, cycle, grams, products, lagged = when(
            due,
            lambda own: self._solved(*own, state.steps, alpha),
            (weights.fitted, weights.habits.cycle, sums.grams, sums.products, sums.lagged),
        )
        reach, habits = jnp.where(due, sums.reach, weights.reach), weights.habits
        return state._replace(
            weights=Weights(fitted, reach, habits._replace(cycle=cycle), weights.belief),
            sums=sums._replace(grams=grams, products=products, lagged=lagged),
        )

    def _believe(
        self, state: LeastSquaresState, experience: Experience, alpha: Array
    ) -> tuple[LeastSquaresState, Array | None, Array | None]:
        """Steps the belief learner. Gives its prediction after the step, and the one before."""
        if self.beside is None:
            return state, None, None
        other = state.belief._replace(weights=state.weights.belief)
        other, info = self.beside.step(other, experience, {"alpha": alpha * belief.DEFAULT_ALPHA})
        z = self.question.target(experience.observation, unless_terminal(other.y, experience))
        weights = state.weights._replace(belief=other.weights)
        state = state._replace(weights=weights, belief=other._replace(weights=None))
        return state, info.prediction, z - info.error

    def _see(
        self, state: LeastSquaresState, experience: Experience, believed: Array | None, alpha: Array
    ) -> LeastSquaresState:
        """The next features, guesses and y."""
        fitted, reach, before, _ = state.weights
        known = jnp.ones_like(state.filters.seen)
        if experience.missing is not None:
            known = ~experience.missing
        first = jnp.asarray(experience.first)
        habits, past = filters.advance(
            before, state.filters, experience.action, experience.observation, known, first
        )
        unchanged, x = self.roots.unchanged(past.last), self._features(past, state.guesses)
        guesses = [
            jnp.stack([jnp.zeros_like(unchanged), -self.roots.unchanged(past.level)]),
            pairwise_sum(fitted.own[:, i] * row[None] for i, row in enumerate(x.own)),
            jnp.tensordot(jnp.clip(x.joint[:, 0], -1.5 * reach, 1.5 * reach), fitted.joint, 1),
        ]
        if believed is not None:
            guesses.append(jnp.where(np.array(self.roots.chances), believed - unchanged, 0)[None])
        stacked = jnp.concatenate(guesses)
        return state._replace(
            weights=state.weights._replace(habits=select(alpha > 0, habits, before)),
            filters=past,
            guesses=stacked,
            y=self.roots.output(unchanged + (fitted.shares * stacked).sum(0)),
        )

    def _features(self, past: Filters, guesses: Array) -> Each:
        own = filters.own_features(past).T[:, self.roots.columns]
        return Each(own, filters.joint_features(past)[:, None], guesses)

    def _summed(
        self, before: LeastSquaresState, after: LeastSquaresState, experience: Experience, c: Array
    ) -> Sums:
        """The sums with this step. They see an outlier only as far as it was let through."""
        grams, products, traces, lagged, reach = before.sums
        was, now = before.filters, after.filters
        change = now.changes[:, 0]
        excess = jnp.where(was.seen, now.last - was.last - change, 0)
        observation = experience.observation - excess
        y_tilde = unless_terminal(after.y - self.roots.unchanged(excess), experience)
        error = self.question.target(observation, y_tilde) - before.y
        if experience.missing is not None:  # nor was there a prediction, before the first value
            c = unless_idle(c, self.question, experience._replace(missing=~was.seen))
        error *= (c > 0).astype(float)
        # The sums of squares are shared, so across a gap a node has its own prediction as target.
        weight = forget(self.question.condition(experience.action, before.y), experience)
        x = self._features(was, before.guesses)
        correction = before.y - self.roots.unchanged(was.last)
        gamma = (jnp.asarray(self.roots.discounts, float) * c)[None]
        now_traced = Each(*(weight[None] * new for new in x))
        if self.looping:
            traces = now_traced = jax.tree.map(lambda new, e: new + gamma * e, now_traced, traces)
        products = Each(
            *(
                b + new * (weight * correction)[None] + e * error[None]
                for b, new, e in zip(products, x, now_traced, strict=True)
            )
        )
        own, joint = (
            forget(f(was), experience) for f in (filters.own_features, filters.joint_features)
        )
        grams = Each(
            _added(grams.own, experience.action, own[:, :, None] * own[:, None]),
            _added(grams.joint, experience.action, jnp.outer(joint, joint)),
            grams.shares + weight[None, None] * x.shares[:, None] * x.shares[None],
        )
        lagged += change[:, None] * jnp.concatenate([change[:, None], was.changes], 1)
        return Sums(grams, products, traces, lagged, jnp.maximum(reach, jnp.abs(joint)))

    def _solved(
        self,
        fitted: Each,
        cycle: Array,
        grams: Each,
        products: Each,
        lagged: Array,
        steps: Array,
        alpha: Array,
    ) -> tuple[Each, Array, Each, Each, Array]:
        """The weights that the sums call for, and the sums once they have faded a little."""
        conditions, t = jnp.asarray(self.question.conditions, float), steps.astype(float)
        # Returns that overlap tell less than as many separate steps would.
        overlap = 1 / jnp.maximum(1 - jnp.abs(jnp.asarray(self.roots.discounts, float)), 1e-3)
        own, joint = [], []
        for nodes in map(np.array, self.kinds):
            c, prior = conditions[:, nodes[0]], overlap[nodes[0]]
            gram = take(jnp.tensordot(c, grams.own, 1), self.roots.columns[nodes])
            b = products.own[:, nodes].T[..., None]
            # The level is always free: the further ahead, the more surely it returns to its mean.
            priors = [jnp.full((1, b.shape[1]), p * prior).at[0, 0].set(prior) for p in OWN_PRIORS]
            own.append(jnp.stack([ridge(gram, b, p, gram[:, 1, 1:2])[..., 0].T for p in priors]))
            gram, b = jnp.tensordot(c, grams.joint, 1), products.joint[:, nodes]
            joint.append(
                jnp.stack([ridge(gram, b, jnp.full(1, p * prior)) for p in JOINT_PRIORS], 1)
            )
        order = np.argsort(np.concatenate(self.kinds))
        # Until then, a regression's targets are mostly its own predictions.
        seen = conditions.T @ grams.joint[:, -1, -1]
        ready = [seen > 5 * overlap + 4 * len(b) for b in products[:2]]
        allowed = [seen > overlap] * 2 + ready[:1] * len(OWN_PRIORS) + ready[1:] * len(JOINT_PRIORS)
        allowed += [jnp.array(self.roots.chances)] * bool(self.beside)
        best = Each(
            jnp.concatenate(own, -1)[..., order],
            jnp.concatenate(joint, -1)[..., order],
            best_shares(grams.shares, products.shares, fitted.shares, jnp.stack(allowed)),
        )
        fitted = jax.tree.map(lambda old, new: old + alpha * (new - old), fitted, best)
        cycle = filters.cycle_weights(lagged, jnp.minimum(t, self.memory))

        elapsed = doubling_interval(steps, INTERVAL).astype(float)
        slowly = jnp.exp(-elapsed / self.memory)
        # The shares forget faster at first, while the guesses are still improving.
        fading = Each(slowly, slowly, slowly * jnp.exp(-elapsed / (t + 10 * overlap)))
        grams, products = (
            Each(*(x * jnp.broadcast_to(f, x.shape) for x, f in zip(sums, fading, strict=True)))
            for sums in (grams, products)
        )
        return fitted, cycle, grams, products, lagged * slowly


def _added(by_action: Array, action: Array, new: Array) -> Array:
    if len(by_action) > 8:
        return add_at(by_action, action, new)
    # With few actions, adding zeros to the others is quicker than an update in place.
    taken = one_hot(action, len(by_action))
    return by_action + jnp.expand_dims(taken, tuple(range(1, by_action.ndim))) * new[None]


def least_squares_td(
    question: Question, answer: FilterAnswer | None = None, *, memory: int = DEFAULT_MEMORY
) -> Learner:
    """Least-squares TD, with no step size. The default for real observations.

    It starts as persistence, and its results do not depend on a column's scale or offset. Beside
    real columns, the chances of bits and categories stay within [0, 1].

    Args:
        question: A linear question network, with fixed weights and without options.
        answer: A `filter_answer`; the default one if None.
        memory: About how many of the latest steps the fit rests on.

    Returns:
        A `Learner` that optionally takes `alpha`: how far the weights move towards each new
        solution, from 0, which learns nothing, to the default of 1.

    Example:
        >>> ramp = jt.Experience(np.zeros(2000, int), 500 + np.arange(2000.0)[:, None])
        >>> learner = jt.least_squares_td(jt.chain(jt.Space(["wait"], ["x"], real=["x"]), 1))
        >>> round(float(jt.replay(learner, ramp, record=True).predictions[-1, 0]))
        2500
    """
    linear = require_linear(question, "least_squares_td")
    answer, space = filter_answer() if answer is None else answer, question.space
    if not isinstance(answer, FilterAnswer):
        raise InputError("least_squares_td needs a filter answer network")
    if not fits(question):
        raise InputError(
            f"{len(space.observations):,} observations and {len(question):,} nodes are past the "
            "limit of least squares; use a linear answer network"
        )
    roots, conditions = roots_of(linear, "least_squares_td"), np.asarray(linear.conditions)
    kinds: dict[tuple, list[int]] = {}
    for node, discount in enumerate(roots.discounts):
        kinds.setdefault((discount, *conditions[:, node]), []).append(node)
    if answer.belief and any(roots.chances):
        answer.belief.check(question)
    memory = checks.whole("memory", memory, minimum=100)
    return LeastSquaresTD(
        linear,
        answer,
        roots,
        tuple(map(tuple, kinds.values())),
        bool(roots.discounts.any()),
        memory,
    )


def fits(question: Question) -> bool:
    columns = len(question.space.observations)
    numbers = columns * (4 * len(question) + columns * len(question.space.actions))
    return columns <= MOST_COLUMNS and numbers <= MAX_WEIGHTS
