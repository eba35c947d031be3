"""The settings of each kind of question network and answer network."""

from typing import Annotated, Any, Literal

from pydantic import Field

from jtdnet.network import builders
from jtdnet.network.answers import Answer, linear_answer
from jtdnet.network.belief import DEFAULT_UNITS, BeliefAnswer, belief_answer
from jtdnet.network.cells import Cell, gru_answer
from jtdnet.network.features import Feature, History
from jtdnet.network.filters import DEFAULT_PERIOD, FilterAnswer, filter_answer
from jtdnet.network.questions import Node, Question, linear_question
from jtdnet.network.space import Space
from jtdnet.spec.fields import Count, Fraction, Settings, Whole, checked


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
    gamma: Fraction | list[Fraction] = 0.9
    observations: list[str] | None = None

    def build(self, space: Space) -> Question:
        return builders.discounted(space, self.gamma, observations=self.observations)


class Compass(Settings):
    def build(self, space: Space) -> Question:
        return builders.compass_questions(space)


class NodeSettings(Settings):
    name: str
    target: dict[str, float]
    action: str | dict[str, float] | None = None
    option: str | None = None


class Custom(Settings):
    nodes: list[dict[str, Any]]

    def build(self, space: Space) -> Question:
        nodes = [checked(NodeSettings, n, f"nodes[{i}].") for i, n in enumerate(self.nodes)]
        return linear_question(space, [Node(**dict(node)) for node in nodes])


class AnswerSettings(Settings):
    features: list[str]
    history: Annotated[Whole, Field(ge=0)] = 0
    output: str = "logistic"
    gate: Literal["none", "action", "pair"] = "none"

    def arguments(self) -> dict[str, Any]:
        features: list[Feature] = [
            *self.features,
            *([History(self.history)] if self.history else []),
        ]
        gate = None if self.gate == "none" else self.gate
        return {"features": features, "output": self.output, "gate": gate}


class Linear(AnswerSettings):
    features: list[str] = Field(default=["bias", "pair", "predictions"])
    loss: str = "squared"
    initial_weight: float = 0.0

    def build(self) -> Answer:
        return linear_answer(**self.arguments(), loss=self.loss, initial_weight=self.initial_weight)


class GRU(AnswerSettings):
    features: list[str] = Field(default=["pair"])
    loss: str | None = None
    units: Count = 64

    def build(self) -> Cell:
        return gru_answer(self.units, **self.arguments(), loss=self.loss)


class Belief(Settings):
    units: Count | list[Count] = Field(default=list(DEFAULT_UNITS))

    def build(self) -> BeliefAnswer:
        return belief_answer(self.units)


class Filter(Settings):
    period: Annotated[Whole, Field(ge=0)] = DEFAULT_PERIOD
    units: Count | list[Count] = Field(default=list(DEFAULT_UNITS))

    def build(self) -> FilterAnswer:
        return filter_answer(self.period, self.units)
