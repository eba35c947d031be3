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
    when,
)
from jtdnet.learners.least_squares.solving import (
    JOINT_PRIORS,
    OWN_PRIORS,
    Kinds,
    PerFit,
    best_weights,
    node_horizons,
)
from jtdnet.learners.parts.base import NOT_ENDED, Hyperparameters, Info, Learner, checked
from jtdnet.learners.parts.episodes import held, split_reset, unless_idle, unless_terminal
from jtdnet.network import filters
from jtdnet.network.answers import MAX_WEIGHTS, forget
from jtdnet.network.belief import FEW_ACTIONS
from jtdnet.network.filters import ColumnStatistics, FilterAnswer, Filters
from jtdnet.network.questions import LinearQuestion, Question
from jtdnet.network.roots import Roots
from jtdnet.network.space import Experience

DEFAULT_MEMORY, SHORTEST_MEMORY = 50_000, 100  # steps
MOST_COLUMNS = 1024  # the joint fit's cost grows with their cube
# Stored states go on under these numbers, so another value needs a setting of its own.
SOLVE_EVERY = 64  # the most steps between solutions, each of which costs many steps' time
LOOK_AHEAD = 8  # steps: a node starts on the mean by the part of it that lies further ahead
TRUSTED_REACH = 1.5  # times the largest value seen, since a square soon runs away
SETTLING = 10  # horizons: the shares' memory at the start, from which it grows with the steps


class FilterWeights(NamedTuple):
    fitted: PerFit
    reach: Array
    """The largest of each joint feature that the fit has seen. It is not trusted much further."""
    habits: ColumnStatistics
    belief: PyTree = None


class FitSums(NamedTuple):
    grams: PerFit
    """For `own` and `joint`, by action and shared between nodes."""
    products: PerFit
    traces: PerFit | None
    lagged: Array
    """The products of each column's changes, at each lag."""
    reach: Array


class LeastSquaresState(NamedTuple):
    weights: FilterWeights
    filters: Filters
    guesses: Array
    """`[guesses, nodes]`, each a correction to persistence."""
    y: Array
    steps: Array
    sums: FitSums
    belief: PyTree = None
    """Left to a `Mixture`, as is that of the weights."""
    ended: Array = NOT_ENDED


class Advice(NamedTuple):
    """Another learner's predictions before and after a step: one more guess at the chances."""

    before: Array | None = None
    after: Array | None = None


@pytree
class LeastSquaresTD(Learner):
    question: LinearQuestion
    answer: FilterAnswer
    roots: Roots
    kinds: Kinds = static()
    looping: bool = static()
    """Whether any node is in its own target, and so needs a trace."""
    memory: int = static()
    advised: bool = static()

    @property
    def hyperparameters(self) -> dict[str, float | None]:
        return {"alpha": 1.0}

    def init(self, key: Array, start_state: Array | None = None) -> LeastSquaresState:
        space, nodes = self.question.space, len(self.question)
        habits, past = self.answer.blank(space)
        columns, own = filters.own_features(past).shape
        joint = len(filters.joint_features(past))
        count = 2 + len(OWN_PRIORS) + len(JOINT_PRIORS) + self.advised
        far = jnp.minimum(jnp.asarray(self.roots.discounts, float) ** LOOK_AHEAD, 1)
        shares = jnp.pad(jnp.stack([1 - far, far]), ((0, count - 2), (0, 0)))
        fitted = PerFit(
            jnp.zeros((len(OWN_PRIORS), own, nodes)),
            jnp.zeros((joint, len(JOINT_PRIORS), nodes)),
            shares,
        )
        grams = PerFit(
            jnp.zeros((len(space.actions), columns, own, own)),
            jnp.zeros((len(space.actions), joint, joint)),
            jnp.zeros((count, count, nodes)),
        )
        zeros = PerFit(*(jnp.zeros((size, nodes)) for size in (own, joint, count)))
        sums = FitSums(
            grams,
            zeros,
            zeros if self.looping else None,
            jnp.zeros((columns, past.changes.shape[1] + 1)),
            jnp.zeros(joint),
        )
        weights = FilterWeights(fitted, sums.reach, habits)
        return LeastSquaresState(weights, past, zeros.shares, jnp.zeros(nodes), jnp.int32(0), sums)

    @checked
    def step(
        self, state: LeastSquaresState, experience: Experience, hyperparameters: Hyperparameters
    ) -> tuple[LeastSquaresState, Info]:
        return self.advised_step(state, experience, hyperparameters["alpha"], Advice())

    def advised_step(
        self, state: LeastSquaresState, experience: Experience, alpha: Array, advice: Advice
    ) -> tuple[LeastSquaresState, Info]:
        checks.shaped("alpha", alpha, ())
        if experience.start is not None:
            state, experience = self._begun(state, experience, advice.before, alpha)
        # Nothing has been seen before the very first step.
        first = (state.steps == 0) & ~state.filters.seen.any()
        experience = experience._replace(
            first=first if experience.first is None else first | experience.first
        )

        y = forget(state.y, experience)
        c = held(self.question, experience, y)
        after = self._see(state, experience, advice.after, alpha)
        z = self.question.target(experience.observation, unless_terminal(after.y, experience))
        sums = self._summed(state, after, experience, c)
        after = after._replace(sums=sums, steps=count_on(state.steps, 1, period=SOLVE_EVERY))
        return self._solved_if_due(after, alpha), Info(after.y, z - y, c)

    def _begun(
        self, state: LeastSquaresState, experience: Experience, advice: Array | None, alpha: Array
    ) -> tuple[LeastSquaresState, Experience]:
        """The state once it has seen the reset that comes before this step, if one does."""
        seen, reset, rest = split_reset(experience)
        begun = self._see(state, reset, advice, alpha)
        fresh = begun.weights.habits, begun.filters, begun.guesses, begun.y
        kept = state.weights.habits, state.filters, state.guesses, state.y
        habits, past, guesses, y = select(seen, fresh, kept)
        traces = jax.tree.map(lambda e: jnp.where(seen, 0, e), state.sums.traces)
        weights, sums = state.weights._replace(habits=habits), state.sums._replace(traces=traces)
        return state._replace(weights=weights, sums=sums, filters=past, guesses=guesses, y=y), rest

    def _see(
        self, state: LeastSquaresState, experience: Experience, advice: Array | None, alpha: Array
    ) -> LeastSquaresState:
        """The next features, guesses and y."""
        fitted, reach, before, _ = state.weights
        known = jnp.ones_like(state.filters.seen)
        if experience.missing is not None:
            known = ~experience.missing
        first = jnp.asarray(experience.first)
        space, action, expected = self.question.space, experience.action, None
        real = np.isin(space.observations, space.real)
        if self.answer.robust:
            expected = self.roots.by_column((fitted.shares * state.guesses).sum(0), action)
        habits, past = filters.filtered(
            before, state.filters, action, experience.observation, known, first, real, expected
        )
        unchanged, x = self.roots.unchanged(past.last), self._features(past, state.guesses)
        trusted = TRUSTED_REACH * reach
        guesses = [
            jnp.stack([jnp.zeros_like(unchanged), -self.roots.unchanged(past.level)]),
            pairwise_sum(fitted.own[:, i] * row[None] for i, row in enumerate(x.own)),
            jnp.tensordot(jnp.clip(x.joint[:, 0], -trusted, trusted), fitted.joint, 1),
        ]
        if past.unit is not None:  # the regressions answer in their columns' units
            guesses[1:] = [guess * past.unit[self.roots.columns][None] for guess in guesses[1:]]
        if advice is not None:
            guesses.append(jnp.where(np.array(self.roots.chances), advice - unchanged, 0)[None])
        stacked = jnp.concatenate(guesses)
        y = unchanged + (fitted.shares * stacked).sum(0)
        if past.screen is not None:
            y = self.roots.floored(y, past.screen.negative | (past.last < 0))
        return state._replace(
            weights=state.weights._replace(habits=select(alpha > 0, habits, before)),
            filters=past,
            guesses=stacked,
            y=self.roots.output(y),
        )

    def _features(self, past: Filters, guesses: Array) -> PerFit:
        own = filters.own_features(past).T[:, self.roots.columns]
        if past.unit is not None:
            guesses *= filters.per_unit(past)[self.roots.columns][None]
        return PerFit(own, filters.joint_features(past)[:, None], guesses)

    def _summed(
        self, before: LeastSquaresState, after: LeastSquaresState, experience: Experience, c: Array
    ) -> FitSums:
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
        if now.screen is not None and was.screen is not None:
            doubted = (now.screen.doubt != 0) | was.screen.swamped()
            error = jnp.where(doubted[self.roots.columns], 0, error)
        # The sums of squares are shared, so across a gap a node has its own prediction as target.
        weight = forget(self.question.condition(experience.action, before.y), experience)
        x = self._features(was, before.guesses)
        correction = before.y - self.roots.unchanged(was.last)
        recent = jnp.concatenate([change[:, None], was.changes], 1)
        if was.unit is not None:
            per_unit = filters.per_unit(was)[self.roots.columns]
            error, correction = error * per_unit, correction * per_unit
            recent *= filters.per_unit(now)[:, None]
            change = recent[:, 0]
        gamma = (jnp.asarray(self.roots.discounts, float) * c)[None]
        now_traced = PerFit(*(weight[None] * new for new in x))
        if self.looping:
            traces = now_traced = jax.tree.map(lambda new, e: new + gamma * e, now_traced, traces)
        products = PerFit(
            *(
                b + new * (weight * correction)[None] + e * error[None]
                for b, new, e in zip(products, x, now_traced, strict=True)
            )
        )
        own, joint = (
            forget(f(was), experience) for f in (filters.own_features, filters.joint_features)
        )
        grams = PerFit(
            _added_for(grams.own, experience.action, own[:, :, None] * own[:, None]),
            _added_for(grams.joint, experience.action, jnp.outer(joint, joint)),
            grams.shares + weight[None, None] * x.shares[:, None] * x.shares[None],
        )
        lagged += change[:, None] * recent
        return FitSums(grams, products, traces, lagged, jnp.maximum(reach, jnp.abs(joint)))

    def _solved_if_due(self, state: LeastSquaresState, alpha: Array) -> LeastSquaresState:
        """With the weights that the sums call for, and the sums faded a little."""
        weights, sums, t = state.weights, state.sums, state.steps.astype(float)
        interval = doubling_interval(state.steps, SOLVE_EVERY)

        def solved(own: PyTree) -> PyTree:
            fitted, _, _, grams, products, lagged = own
            best = best_weights(
                self.question, self.roots, self.kinds, grams, products, fitted.shares
            )
            fitted = jax.tree.map(lambda old, new: old + alpha * (new - old), fitted, best)
            cycle = filters.cycle_weights(lagged, jnp.minimum(t, self.memory))
            elapsed = interval.astype(float)
            slowly = jnp.exp(-elapsed / self.memory)
            # The shares forget faster at first, while the guesses are still improving.
            faster = slowly * jnp.exp(-elapsed / (t + SETTLING * node_horizons(self.roots)))
            grams, products = (
                PerFit(
                    own * slowly, joint * slowly, shares * jnp.broadcast_to(faster, shares.shape)
                )
                for own, joint, shares in (grams, products)
            )
            return fitted, sums.reach, cycle, grams, products, lagged * slowly

        own = (
            weights.fitted,
            weights.reach,
            weights.habits.cycle,
            sums.grams,
            sums.products,
            sums.lagged,
        )
        due = (alpha > 0) & (state.steps % interval == 0)
        fitted, reach, cycle, grams, products, lagged = when(due, solved, own)
        return state._replace(
            weights=FilterWeights(
                fitted, reach, weights.habits._replace(cycle=cycle), weights.belief
            ),
            sums=sums._replace(grams=grams, products=products, lagged=lagged),
        )


def _added_for(by_action: Array, action: Array, new: Array) -> Array:
    if len(by_action) > FEW_ACTIONS:
        return add_at(by_action, action, new)
    # With few actions, adding zeros to the others is quicker than an update in place.
    taken = one_hot(action, len(by_action))
    return by_action + jnp.expand_dims(taken, tuple(range(1, by_action.ndim))) * new[None]


def fits(question: Question) -> bool:
    columns = len(question.space.observations)
    numbers = columns * (4 * len(question) + columns * len(question.space.actions))
    return columns <= MOST_COLUMNS and numbers <= MAX_WEIGHTS
