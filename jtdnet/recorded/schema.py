"""What a log's columns hold."""

from dataclasses import dataclass
from typing import Any, Literal

from pydantic import Field

from jtdnet.common import checks
from jtdnet.formats import cells
from jtdnet.network.space import Space
from jtdnet.spec.fields import Settings

NO_ACTION = "step"
Labels = list[str | int | float]


class Data(Settings):
    """The `[data]` table of a spec."""

    observations: list[str]
    action: str | None = None
    episode: str | list[str] | None = None
    order: Literal["action_first", "observation_first"] = "action_first"
    terminal: str | None = None
    truncated: str | None = None
    reward: str | None = None
    missing: Labels | None = None
    actions: Labels | None = None
    categories: list[str] | dict[str, Labels] = Field(default=[])
    real: list[str] = Field(default=[])
    decimal: Literal[".", ","] | None = None
    encoding: str | None = None
    probability: str | None = None

    @property
    def observation_first(self) -> bool:
        return self.order == "observation_first"

    @property
    def extra_steps(self) -> bool:
        """Whether the action on an episode's last row may need a step of its own."""
        return self.observation_first and bool(self.terminal or self.reward)

    @property
    def predicted(self) -> list[str]:
        return self.observations + _given(self.reward)

    @property
    def episodes(self) -> list[str]:
        return self.episode if isinstance(self.episode, list) else _given(self.episode)

    @property
    def flags(self) -> list[str]:
        return _given(self.terminal, self.truncated)

    @property
    def columns(self) -> list[str]:
        return _given(self.action, *self.predicted, *self.episodes, *self.flags, self.probability)

    def described(self) -> dict[str, Any]:
        """Without the default order, which models from before that key do not have."""
        return {k: v for k, v in super().described().items() if (k, v) != ("order", "action_first")}

    def check(self) -> None:
        checks.distinct("data.observations", self.observations)
        checks.distinct("columns in [data]", self.columns)
        if typed := [*self.categories, *self.real]:
            for name in checks.distinct("data.categories and data.real", typed):
                checks.position("observation", name, self.observations)
        if self.actions is not None and self.action is None:
            raise checks.InputError("data.actions would be ignored: name the column in data.action")
        if self.probability and not self.action:
            raise checks.InputError("data.probability is an action's chance; set data.action too")
        self.declared()

    def declared(self) -> dict[str, list[str]]:
        """The labels that the spec lists for a column."""
        given = dict(self.categories) if isinstance(self.categories, dict) else {}
        if self.action and self.actions is not None:
            given[self.action] = self.actions
        declared = {}
        for column, values in given.items():
            labels = [cells.label(cells.cleaned(str(value))) for value in values]
            declared[column] = list(checks.distinct(f"labels of {column!r}", labels))
        return declared


def _given(*names: str | None) -> list[str]:
    return [name for name in names if name is not None]


@dataclass(frozen=True)
class Schema:
    """What a model knows of its columns."""

    labels: dict[str, list[str]]
    """For the action column and each column of categories."""
    real: list[str]

    def channels(self, column: str) -> list[str]:
        return [f"{column}={v}" for v in self.labels[column]] if column in self.labels else [column]

    def space(self, data: Data) -> Space:
        return Space(
            self.labels[data.action] if data.action else [NO_ACTION],
            [name for column in data.predicted for name in self.channels(column)],
            [self.channels(column) for column in data.observations if column in self.labels],
            self.real,
        )
