"""Action values as a question network, and an agent that is greedy in them: Q-learning.

z[t] = reward[t+1] + discount max y~[t+1]        c[t] = 1 for the node of a[t], else 0
"""

from typing import Any

import jax.numpy as jnp
from jax import Array

from jtdnet.agents.base import (
    DEFAULT_DISCOUNT,
    DEFAULT_EXPLORE_STEPS,
    Agent,
    AgentState,
    checked_discount,
    checked_steps,
    reward_place,
)
from jtdnet.common.arrays import one_hot, pytree, static
from jtdnet.common.checks import InputError
from jtdnet.learners.custom import CustomLearner
from jtdnet.learners.parts.base import Hyperparameters, Info, Learner
from jtdnet.learners.parts.episodes import predictions_now
from jtdnet.network.questions import Question
from jtdnet.network.space import Experience, Space


@pytree
class ActionValues(Question):
    space: Space = static()
    names: tuple[str, ...] = static()
    discount: Any

    def target(self, observation: Array, y_tilde: Array) -> Array:
        z = observation[reward_place(self.space)] + self.discount * y_tilde.max(0)
        return jnp.broadcast_to(z, y_tilde.shape)

    def condition(self, action: Array, y: Array) -> Array:
        return one_hot(action, len(self))


def action_values(space: Space, discount: float = DEFAULT_DISCOUNT) -> Question:
    """A node for each action: the discounted reward from taking it, and the best actions after.

        z[t] = reward[t+1] + discount max y~[t+1]

    Args:
        space: The actions and observations, one of which is named `reward`.
        discount: From 0 to 1.

    Returns:
        A `Question` for any rule that takes questions made of functions. Give its answer network
        `output="identity"`.
    """
    reward_place(space)
    return ActionValues(space, tuple(f"Q|{a}" for a in space.actions), checked_discount(discount))


@pytree
class QAgent(Agent):
    learner: Learner
    explore_steps: Any

    def init(self, key: Array, start_state: Array | None = None) -> AgentState:
        return AgentState(self.learner.init(key, start_state), jnp.int32(0))

    def step(
        self, state: AgentState, experience: Experience, hyperparameters: Hyperparameters
    ) -> tuple[AgentState, Info]:
        learned, info = self.learner.step(state.learner, experience, hyperparameters)
        return self.counted(state._replace(learner=learned)), info

    def values(
        self, state: AgentState, numbers: Hyperparameters, first: Array | None, start: Array | None
    ) -> Array:
        return predictions_now(self.learner, state.learner, state.y, first, start, numbers)


def q_agent(learner: Learner, *, explore_steps: int = DEFAULT_EXPLORE_STEPS) -> Agent:
    """An agent that takes the action with the highest prediction. With `td` that is Q-learning.

    Args:
        learner: One whose question has a node for each action, such as `action_values`.
        explore_steps: Until then some actions are random: all at first, and a tenth at the end.

    Returns:
        An `Agent` that takes the learner's hyperparameters.

    Example:
        >>> space = jt.Space(["idle", "work"], ["reward"])
        >>> world = jt.custom_world(space, lambda key: 0, lambda key, s, a: (s, a[None] == 1))
        >>> answer = jt.linear_answer(["bias"], output="identity")
        >>> agent = jt.q_agent(jt.td(jt.action_values(space, 0.5), answer), explore_steps=1000)
        >>> float(jt.run(world, agent, jax.random.key(0), steps=2000, alpha=0.1).reward[-1])
        1.0
    """
    if not isinstance(learner, Learner) or isinstance(learner, Agent | CustomLearner):
        raise InputError("q_agent needs one of jtdnet's rules, such as td(action_values(space))")
    question = learner.question
    reward_place(question.space)
    if len(question) != len(question.space.actions):
        raise InputError("q_agent needs a node for each action; see action_values")
    if learner.bounded and isinstance(question, ActionValues):
        raise InputError('action values can have any size; give the answer output = "identity"')
    return QAgent(learner, checked_steps(explore_steps))
