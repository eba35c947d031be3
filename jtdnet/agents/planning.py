"""An agent that learns a belief network, and plans over beliefs in what it has learned.

Now and then it copies the member that has lately predicted best, and backs up values at beliefs
that it has met. Until the next plan it follows that copy's belief, since the learner's units move.

A plan may lean on a flaw in the model. Acting on it soon teaches the learner better, so a greedy
agent plans again early if its TD errors show that it gets less than it expects.
"""

import itertools
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jtdnet.agents.backups import Dynamics, backed_up, spread_out
from jtdnet.agents.base import (
    DEFAULT_DISCOUNT,
    DEFAULT_EXPLORE_STEPS,
    STAGES,
    Agent,
    AgentState,
    checked_discount,
    checked_steps,
    reward_place,
)
from jtdnet.common.arrays import is_traced, pytree, scan, take, when
from jtdnet.common.checks import InputError
from jtdnet.learners.belief.members import LENGTH, WARM_UP, stacked
from jtdnet.learners.belief.rule import BeliefTD, belief_td
from jtdnet.learners.belief.store import windows
from jtdnet.learners.parts.base import Hyperparameters, Info, Learner, after_end, checked_inputs
from jtdnet.learners.parts.episodes import unless_terminal
from jtdnet.network import belief
from jtdnet.network.belief import Model
from jtdnet.network.builders import tree
from jtdnet.network.space import MOST_REWARDS, Experience, Space
from jtdnet.network.symbols import Alphabet, Steps

# Stored states go on under these numbers, so another value needs a setting of its own.
POINTS, WINDOWS = 96, 32  # beliefs to plan at, and the stretches of the store that they come from
PLANS, SOONEST = 10, 1000  # while exploring; and the fewest steps between two, as each is dear
LETDOWN = 2  # standard errors; a false alarm costs only time
MOST_OUTCOMES = 4096  # actions x rewards x observations, which a backup goes through


class Policy(NamedTuple):
    model: Model
    belief: Array
    vectors: Array
    actions: Array
    wait: Array
    """The steps until it next considers a new plan."""
    errors: Array
    """Since the plan: the count of TD errors, their sum, and the sum of their squares."""


@pytree
class PlanningAgent(Agent):
    learner: BeliefTD
    discount: Any
    explore_steps: Any

    def init(self, key: Array, start_state: Array | None = None) -> AgentState:
        state = AgentState(self.learner.init(key), jnp.int32(0))
        model, h = self.best_model(state)
        taken = jnp.arange(POINTS, dtype="i4") % len(self.question.space.actions)
        wait = jnp.maximum(STAGES[0] * jnp.asarray(self.explore_steps, float), SOONEST).astype("i4")
        vectors = jnp.zeros((POINTS, len(h)))
        return state._replace(plan=Policy(model, h, vectors, taken, wait, jnp.zeros(3)))

    def step(
        self, state: AgentState, experience: Experience, hyperparameters: Hyperparameters
    ) -> tuple[AgentState, Info]:
        experience, numbers = checked_inputs(self, state, experience, hyperparameters)
        state = self.followed(state, after_end(experience, state.ended))
        learned, info = self.learner.step(state.learner, experience, numbers)
        return self.plan_if_due(state._replace(learner=learned), experience, numbers), info

    def values(
        self, state: AgentState, numbers: Hyperparameters, first: Array | None, start: Array | None
    ) -> Array:
        (model, h, vectors, actions, *_), alphabet = state.plan, self.learner.alphabet
        if first is not None:
            h = belief.before(model, h, Steps(None, first, None, alphabet.start_symbols(start)))  # type: ignore[arg-type]
        begins = actions[None] == jnp.arange(len(self.question.space.actions), dtype="i4")[:, None]
        return jnp.where(begins, (vectors @ h)[None], -jnp.inf).max(1)

    def followed(self, state: AgentState, experience: Experience) -> AgentState:
        """All of a step but learning and planning."""
        policy, step = state.plan, self.learner.as_symbols(experience, state.steps)
        h, before = _filtered(policy.model, policy.belief, step)
        later = unless_terminal(self.discount * (policy.vectors @ h).max(), experience)
        reward = experience.observation[reward_place(self.question.space)]
        error = reward + later - (policy.vectors @ before).max()
        errors = policy.errors + jnp.stack([jnp.ones_like(error), error, error**2])
        policy = policy._replace(belief=h, wait=policy.wait - 1, errors=errors)
        return self.counted(state._replace(plan=policy))

    def plan_if_due(
        self, state: AgentState, example: Experience, numbers: Hyperparameters
    ) -> AgentState:
        (age, total, squares), ends = state.plan.errors, example.terminal is not None
        looks, interval = state.plan.wait == 0, jnp.maximum(self.explore_steps // PLANS, SOONEST)
        due = (age >= interval.astype(float)) | (total < -LETDOWN * jnp.sqrt(squares))
        policy = when(
            looks & due & (numbers["alpha"] > 0), lambda _: self._planned(state, ends), state.plan
        )
        wait = jnp.where(state.steps < self.explore_steps, interval, SOONEST)
        return state._replace(plan=policy._replace(wait=jnp.where(looks, wait, state.plan.wait)))

    def best_model(self, state: AgentState) -> tuple[Model, Array]:
        """The model to plan in, and its belief now."""
        (members, shares), beliefs = state.learner.weights, state.learner.beliefs
        each = stacked([(member.model, h) for member, h in zip(members, beliefs, strict=True)])
        model, h = jax.tree.map(lambda rows: take(rows, jnp.argmax(shares).astype("i4")), each)
        return belief.safely_padded(model), h

    def _planned(self, state: AgentState, ends: bool) -> Policy:
        (model, h), store, time = self.best_model(state), state.learner.store, state.learner.steps

        def met(steps: Steps) -> Array:
            return scan(lambda h, step: _filtered(model, h, step), model.start, steps)[1][WARM_UP:]

        steps, _ = windows(store, time, time, WINDOWS, LENGTH)
        beliefs = spread_out(jnp.concatenate(jax.vmap(met)(steps)), POINTS)
        dynamics = _dynamics(self.learner.alphabet, model, ends)
        return Policy(
            model, h, *backed_up(dynamics, beliefs, self.discount), jnp.int32(0), jnp.zeros(3)
        )


def _filtered(model: Model, h: Array, step: Steps) -> tuple[Array, Array]:
    """The next belief, and the one that the action was taken on."""
    h = belief.before(model, h, step)
    return belief.bayes_step(model, h, step)[0], h


def _dynamics(alphabet: Alphabet, model: Model, ends: bool) -> Dynamics:
    units, rewards = len(model.start), len(alphabet.rewards)
    factors = [np.flatnonzero(alphabet.factor_of == k) for k in range(alphabet.factors - 1)]
    going_on = [alphabet.ending - 1 if ends else alphabet.size]
    shown = model.emission[:-1, np.array(list(itertools.product(*factors, going_on)))].prod(2)
    moves = model.transition.reshape(units, -1, rewards, units)
    return Dynamics(
        moves, shown.reshape(-1, rewards, *shown.shape[1:]), jnp.asarray(alphabet.rewards)
    )


def why_no_planning(space: Space) -> str | None:
    reward_place(space)
    alphabet = Alphabet(space)
    if not space.rewards:
        return f"the reward is not known to take {MOST_REWARDS} values or fewer (`Space.rewards`)"
    if space.continuous:
        return f"{space.continuous[0]!r} is real"
    observations = math.prod(np.bincount(alphabet.factor_of)[:-1].tolist())
    if (outcomes := len(space.actions) * len(space.rewards) * observations) > MOST_OUTCOMES:
        return f"actions x rewards x observations is {outcomes:,}, past {MOST_OUTCOMES:,}"
    return None


def planning_agent(
    space: Space,
    learner: Learner | None = None,
    *,
    discount: float = DEFAULT_DISCOUNT,
    explore_steps: int = DEFAULT_EXPLORE_STEPS,
) -> Agent:
    """An agent for hidden worlds, which learns a belief network and plans over its beliefs.

    Args:
        space: Bits and categories, and a reward of few values, as from `pomdp_world(reward=True)`.
        learner: A `belief_td` on that space; by default, one that is pushed to learn long memory.
        discount: For planning; below 1.
        explore_steps: Until then some actions are random: all at first, and a tenth at the end.

    Returns:
        An `Agent` that optionally takes `alpha`. At 0 it neither learns nor plans.
    """
    if why := why_no_planning(space):
        raise InputError(
            f"planning needs bits or categories and few rewards, but {why}. Use q_agent"
        )
    if learner is None:
        learner = belief_td(tree(space, 1), long_memory=True)
    if not isinstance(learner, BeliefTD) or learner.question.space != space:
        raise InputError("planning_agent needs a belief_td learner on the same space")
    if not is_traced(discount := checked_discount(discount)) and discount == 1:
        raise InputError("planning needs a discount below 1")
    return PlanningAgent(learner, discount, checked_steps(explore_steps))
