"""What a log's columns hold."""

from dataclasses import dataclass, field
from typing import Annotated, Any, Literal

from pydantic import Field

from jtdnet.common import checks
from jtdnet.formats import cells
from jtdnet.network.space import Space
from jtdnet.spec.fields import Settings, Whole

NO_ACTION = "step"
ABOUT_TIME = "day_first", "sort", "drop_repeats", "fill_gaps", "longest_gap"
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
    time: str | list[str] | None = None
    series: str | list[str] | None = None
    day_first: bool | None = None
    sort: bool | None = None
    drop_repeats: bool | None = None
    fill_gaps: bool | None = None
    longest_gap: Annotated[Whole, Field(ge=0, le=10**6)] | None = None
    units: dict[str, str] | None = None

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
        return _listed(self.episode)

    @property
    def times(self) -> list[str]:
        return _listed(self.time)

    @property
    def identifiers(self) -> list[str]:
        return _listed(self.series)

    @property
    def arranged(self) -> bool:
        """Whether the rows are anything but one series, a step apart."""
        return bool(self.time or self.series)

    @property
    def flags(self) -> list[str]:
        return _given(self.terminal, self.truncated)

    @property
    def columns(self) -> list[str]:
        marks = *self.episodes, *self.flags, self.probability, *self.times, *self.identifiers
        return _given(self.action, *self.predicted, *marks)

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
        for key in ABOUT_TIME if not self.time else ():
            if getattr(self, key) is not None:
                raise checks.InputError(
                    f"data.{key} would be ignored: name the column in data.time"
                )
        for name in self.units or ():
            checks.position("column in data.units", name, self.predicted)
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


def _listed(names: str | list[str] | None) -> list[str]:
    return names if isinstance(names, list) else _given(names)


def _given(*names: str | None) -> list[str]:
    return [name for name in names if name is not None]


@dataclass(frozen=True)
class Schema:
    """What a model knows of its columns."""

    labels: dict[str, list[str]]
    """For the action column and each column of categories."""
    real: list[str]
    series: list[str] = field(default_factory=list)
    """Each one's labels, as JSON, in the order of their states."""

    def channels(self, column: str) -> list[str]:
        return [f"{column}={v}" for v in self.labels[column]] if column in self.labels else [column]

    def space(self, data: Data) -> Space:
        return Space(
            self.labels[data.action] if data.action else [NO_ACTION],
            [name for column in data.predicted for name in self.channels(column)],
            [self.channels(column) for column in data.observations if column in self.labels],
            self.real,
        )
