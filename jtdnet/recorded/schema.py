"""What a log's columns hold, and how its rows become experience."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Literal

import numpy as np
from pydantic import Field

from jtdnet import checks
from jtdnet.formats import cells
from jtdnet.formats.table import Chunk
from jtdnet.space import Experience, Space
from jtdnet.spec.fields import Settings

NO_ACTION = "step"
Labels = list[str | int | float]


class Data(Settings):
    """The `[data]` table of a spec."""

    observations: list[str]
    action: str | None = None
    episode: str | None = None
    actions: Labels | None = None
    categories: list[str] | dict[str, Labels] = Field(default=[])
    real: list[str] = Field(default=[])
    decimal: Literal[".", ","] | None = None
    encoding: str | None = None

    @property
    def columns(self) -> list[str]:
        return [
            name for name in (self.action, *self.observations, self.episode) if name is not None
        ]

    def check(self) -> None:
        checks.distinct("data.observations", self.observations)
        checks.distinct("columns in [data]", self.columns)
        if typed := [*self.categories, *self.real]:
            for name in checks.distinct("data.categories and data.real", typed):
                checks.position("observation", name, self.observations)
        if self.actions is not None and self.action is None:
            raise checks.InputError("data.actions would be ignored: name the column in data.action")
        self.declared()

    def declared(self) -> dict[str, list[str]]:
        """The labels that the spec lists for a column."""
        given = dict(self.categories) if isinstance(self.categories, dict) else {}
        if self.action and self.actions is not None:
            given[self.action] = self.actions
        return {
            column: list(
                checks.distinct(
                    f"labels of {column!r}", [cells.label(cells.cleaned(str(v))) for v in values]
                )
            )
            for column, values in given.items()
        }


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
            [name for column in data.observations for name in self.channels(column)],
            [self.channels(column) for column in data.observations if column in self.labels],
            self.real,
        )

    def experience(self, data: Data, chunk: Chunk, episode: str | None) -> tuple[Experience, str]:
        """A chunk that has passed the survey, and its last episode. `episode` is the one before."""
        columns = []
        for name in data.observations:
            if name in self.labels:
                indices = self._indices(name, chunk)
                columns.append(indices[:, None] == np.arange(len(self.labels[name])))
            else:
                columns.append(_converted(chunk.columns[name], cells.number)[:, None])
        count = len(chunk.rows)
        actions = self._indices(data.action, chunk) if data.action else np.zeros(count, np.int32)
        episodes = (
            _converted(chunk.columns[data.episode], cells.label)
            if data.episode
            else np.full(count, "")
        )
        first = np.concatenate([[episodes[0] != episode], episodes[1:] != episodes[:-1]])
        observations = np.hstack(columns).astype(float)
        return Experience(actions, observations, first=first), str(episodes[-1])

    def _indices(self, column: str, chunk: Chunk) -> np.ndarray:
        places = {label: index for index, label in enumerate(self.labels[column])}
        return _converted(chunk.columns[column], lambda text: places[cells.label(text)]).astype(
            np.int32
        )


def _converted(column: tuple[str, ...], convert: Callable[[str], object]) -> np.ndarray:
    meanings = {cell: convert(cells.cleaned(cell)) for cell in set(column)}
    return np.array([meanings[cell] for cell in column])
