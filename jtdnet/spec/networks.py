"""The settings of each kind of question network and answer network."""

from typing import Annotated, Any, Literal

from pydantic import Field

from jtdnet.network import builders
from jtdnet.network.answers import linear_answer
from jtdnet.network.belief import DEFAULT_UNITS, belief_answer
from jtdnet.network.cells import gru_answer
from jtdnet.network.features import History, Tiles
from jtdnet.network.filters import DEFAULT_PERIOD, filter_answer
from jtdnet.network.gvfs import GVF, gvf_question
from jtdnet.network.questions import Node, Question, linear_question
from jtdnet.network.space import Space
from jtdnet.spec.fields import Chances, Count, Fraction, Kind, Settings, Whole, validated


class Tree(Kind):
    builder = builders.tree
    depth: Count = 2
    observations: list[str] | None = None


class Chain(Tree):
    builder = builders.chain
    actions: list[str] | None = None


class Discounted(Kind):
    builder = builders.discounted
    gamma: Fraction | list[Fraction] = 0.9
    observations: list[str] | None = None


class CompassQuestions(Kind):
    builder = builders.compass_questions


class NodeSettings(Settings):
    name: str
    target: dict[str, float]
    action: str | dict[str, float] | None = None
    option: str | None = None


class Custom(Kind):
    nodes: list[dict[str, Any]]

    def build(self, space: Space) -> Question:
        nodes = [validated(NodeSettings, n, f"nodes[{i}].") for i, n in enumerate(self.nodes)]
        return linear_question(space, [Node(**dict(node)) for node in nodes])


class GVFSettings(Settings):
    name: str
    cumulant: float | str | dict[str, float] | list[float]
    discount: Fraction | dict[str, Fraction] | list[Fraction]
    policy: Chances | dict[str, Chances] | list[Chances] | None = None


class GVFs(Kind):
    gvfs: list[dict[str, Any]]

    def build(self, space: Space) -> Question:
        given = [validated(GVFSettings, gvf, f"gvfs[{i}].") for i, gvf in enumerate(self.gvfs)]
        return gvf_question(space, [GVF(**dict(gvf)) for gvf in given])


class AnswerSettings(Kind):
    features: list[str]
    history: Annotated[Whole, Field(ge=0)] = 0
    tiles: dict[str, float] | None = None
    output: str = "logistic"
    gate: Literal["none", "action", "pair"] = "none"

    def arguments(self) -> dict[str, Any]:
        features = [*self.features, *([History(self.history)] if self.history else [])]
        features += [Tiles(self.tiles)] if self.tiles else []
        gate = None if self.gate == "none" else self.gate
        return self.model_dump(exclude={"history", "tiles"}) | {"features": features, "gate": gate}


class Linear(AnswerSettings):
    builder = linear_answer
    features: list[str] = Field(default=["bias", "pair", "predictions"])
    loss: str = "squared"
    initial_weight: float = 0.0


class GRUSettings(AnswerSettings):
    builder = gru_answer
    features: list[str] = Field(default=["pair"])
    loss: str | None = None
    units: Count = 64


class BeliefSettings(Kind):
    builder = belief_answer
    units: Count | list[Count] = Field(default=list(DEFAULT_UNITS))


class Filter(Kind):
    builder = filter_answer
    period: Annotated[Whole, Field(ge=0)] = DEFAULT_PERIOD
    units: Count | list[Count] = Field(default=list(DEFAULT_UNITS))
    robust: bool | None = None  # unset, so that the settings of earlier folders stay the same
    scaled: bool | None = None
