"""The settings of each kind of world, question network, answer network and learner."""

from typing import Any, Literal

import optax
from pydantic import Field

from jtdnet.learners.base import Learner
from jtdnet.learners.monte_carlo import monte_carlo
from jtdnet.learners.td import td
from jtdnet.learners.traces import td_lambda
from jtdnet.network import builders
from jtdnet.network.answers import Answer, linear_answer
from jtdnet.network.questions import Node, Question, linear_question
from jtdnet.space import Space
from jtdnet.spec.fields import Count, Fraction, Settings, StepSize, checked
from jtdnet.worlds import walks
from jtdnet.worlds.base import World


class WorldSettings(Settings):
    policy: dict[str, float] | list[float] | None = None


class RandomWalk(WorldSettings):
    states: Count = 7
    show_state: bool = False

    def build(self) -> World:
        return walks.random_walk(self.states, policy=self.policy, show_state=self.show_state)


class Tree(Settings):
    depth: Count = 2
    observations: list[str] | None = None

    def build(self, space: Space) -> Question:
        return builders.tree(space, self.depth, observations=self.observations)


class Chain(Tree):
    actions: list[str] | None = None

    def build(self, space: Space) -> Question:
        return builders.chain(
            space, self.depth, observations=self.observations, actions=self.actions
        )


class Discounted(Settings):
    gamma: Fraction = 0.9
    observations: list[str] | None = None

    def build(self, space: Space) -> Question:
        return builders.discounted(space, self.gamma, observations=self.observations)


class NodeSettings(Settings):
    name: str
    target: dict[str, float]
    action: str | dict[str, float] | None = None


class Custom(Settings):
    nodes: list[dict[str, Any]]

    def build(self, space: Space) -> Question:
        nodes = [checked(NodeSettings, n, f"nodes[{i}].") for i, n in enumerate(self.nodes)]
        return linear_question(space, [Node(**dict(node)) for node in nodes])


class Linear(Settings):
    features: list[str] = Field(default=["bias", "pair", "predictions"])
    output: str = "logistic"
    initial_weight: float = 0.0

    def build(self) -> Answer:
        return linear_answer(self.features, output=self.output, initial_weight=self.initial_weight)


class LearnerSettings(Settings):
    alpha: StepSize = 0.5
    optimizer: Literal["sgd", "adam", "rmsprop"] = "sgd"

    def transformation(self) -> optax.GradientTransformation | None:
        return None if self.optimizer == "sgd" else OPTIMIZERS[self.optimizer]


class TD(LearnerSettings):
    lam: Fraction | None = Field(default=None, alias="lambda")

    def build(self, question: Question, answer: Answer) -> Learner:
        rule = td if self.lam is None else td_lambda
        return rule(question, answer, optimizer=self.transformation())


class MonteCarlo(LearnerSettings):
    def build(self, question: Question, answer: Answer) -> Learner:
        return monte_carlo(question, answer, optimizer=self.transformation())


# Made once, with a step size of 1 that alpha scales, so that equal settings share compiled code.
OPTIMIZERS = {"adam": optax.adam(1.0), "rmsprop": optax.rmsprop(1.0)}

# The first of each is the default.
KINDS: dict[str, dict[str, Any]] = {
    "world": {"random_walk": RandomWalk},
    "question": {"tree": Tree, "chain": Chain, "discounted": Discounted, "custom": Custom},
    "answer": {"linear": Linear},
    "learner": {"td": TD, "monte_carlo": MonteCarlo},
}
