"""What to set an agent beside: a table of the last k steps, and planning in the true model."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

import jtdnet as jt
from jtdnet.agents.base import AgentState
from jtdnet.agents.planning import PlanningAgent
from jtdnet.common.arrays import put, pytree, take
from jtdnet.learners.parts.base import NOT_ENDED, Hyperparameters
from jtdnet.network.belief import Model
from jtdnet.network.symbols import Alphabet
from jtdnet.worlds.finite import FiniteWorld

LONGEST, ROW_BITS = 8, 18  # histories are hashed to more rows than a run has steps
MULTIPLIERS = np.random.RandomState(0).randint(2**32, size=LONGEST, dtype=np.uint32)


class TableState(NamedTuple):
    table: Array
    history: Array
    row: Array
    y: Array
    ended: Array = NOT_ENDED


@pytree
class LastSteps(jt.Learner):
    """Tabular Q-learning on the last `k` actions, rewards and symbols."""

    question: jt.Question

    @property
    def hyperparameters(self) -> dict[str, float | None]:
        return {"alpha": None, "k": None}

    @property
    def passes(self) -> float:
        return 2.0**-ROW_BITS  # a step reads one row

    def init(self, key: Array, start_state: Array | None = None) -> TableState:
        table = jnp.zeros((2**ROW_BITS, len(self.question)))
        return TableState(table, jnp.zeros(LONGEST, jnp.uint32), jnp.int32(0), table[0])

    def step(
        self, state: TableState, experience: jt.Experience, hyperparameters: Hyperparameters
    ) -> tuple[TableState, jt.Info]:
        alphabet, o = Alphabet(self.question.space), experience.observation
        newest = alphabet.move(experience) * alphabet.size + alphabet.symbols(o)[0] + 1
        history = jnp.append(newest.astype(jnp.uint32), state.history[:-1])
        kept = jnp.where(jnp.arange(LONGEST) < hyperparameters["k"], history * MULTIPLIERS, 0)
        row = (kept.sum(dtype=jnp.uint32) >> 32 - ROW_BITS).astype(jnp.int32)
        c = self.question.condition(experience.action, state.y)
        error = self.question.target(o, take(state.table, row)) - state.y
        table = put(state.table, state.row, state.y + hyperparameters["alpha"] * c * error)
        return TableState(table, history, row, y := take(table, row)), jt.Info(y, error, c)


@pytree
class Informed(PlanningAgent):
    """It plans in the model that it is given. Its learner only keeps the steps."""

    model: Model

    def best_model(self, state: AgentState) -> tuple[Model, Array]:
        return self.model, self.model.start if state.plan is None else state.plan.belief


def informed(world: FiniteWorld) -> jt.Agent:
    """For a world with one category and few rewards."""
    space, codes = world.space, np.asarray(world.codes)
    is_reward, alphabet = codes[:, -1:] == np.array(space.rewards), Alphabet(space)
    joint = np.einsum("atz,zr,zo->arot", world.emission, is_reward, codes[:, :-1])
    paid, states = joint.sum(2), len(world.start)
    moves = np.einsum("ast,art->sart", world.transition, paid).reshape(states, -1, states)
    shown = np.ones((moves.shape[1] + 1, alphabet.size + 1, states))
    given = (joint / np.maximum(paid, 1e-30)[:, :, None]).reshape(moves.shape[1], -1, states)
    # A window of steps may begin in any state, and no logarithm of 0 may be taken.
    shown[:-1, : given.shape[1]] = given + 1e-12
    model: Any = moves + 1e-12, shown, np.asarray(world.start) + 1e-6
    agent: Any = jt.planning_agent(space, jt.belief_td(jt.tree(space, 1), jt.belief_answer(1)))
    return Informed(agent.learner, agent.discount, agent.explore_steps, Model(*model))
