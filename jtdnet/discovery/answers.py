"""The model behind a discovery, as an answer network for the questions that were read off it."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jtdnet.common.arrays import Table, pytree
from jtdnet.learners.belief.rule import BeliefTD
from jtdnet.learners.parts.base import Hyperparameters, Info, Learner, checked_inputs
from jtdnet.network import belief
from jtdnet.network.belief import Model
from jtdnet.network.questions import Question
from jtdnet.network.space import Experience


class Tracking(NamedTuple):
    belief: Array
    y: Array
    steps: Array


@pytree
class FixedBelief(Learner):
    """A belief network that follows Bayes' rule and learns nothing more."""

    rule: BeliefTD
    """It reads a step and reports on it as this rule does."""
    model: Model
    values: Table

    @property
    def question(self) -> Question:  # type: ignore[override]
        return self.rule.question

    @property
    def hyperparameters(self) -> dict[str, float | None]:
        return {}

    def init(self, key: Array, start_state: Array | None = None) -> Tracking:
        start = jnp.asarray(self.model.start, float)
        return Tracking(start, start @ jnp.asarray(self.values, float), jnp.int32(0))

    def step(
        self, state: Tracking, experience: Experience, hyperparameters: Hyperparameters
    ) -> tuple[Tracking, Info]:
        experience, _ = checked_inputs(self, state, experience, hyperparameters)
        model = Model(*(jnp.asarray(table, float) for table in self.model))
        values = jnp.asarray(self.values, float)
        step = self.rule.as_symbols(experience, state.steps)
        h = belief.before(model, state.belief, step)
        h_next, _ = belief.bayes_step(model, h, step)
        info, _ = self.rule.report(state.y, h @ values, h_next @ values, experience)
        return Tracking(h_next, info.prediction, state.steps + 1), info
