"""The keys of a spec that say how to judge its runs, and the part that each swept key plays."""

import itertools
from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple

from pydantic import FiniteFloat, field_validator

from jtdnet.common import checks
from jtdnet.common.checks import InputError
from jtdnet.spec.fields import Count, Settings, validated
from jtdnet.sweeps.grid import Grid, Label

SHARES = {"end": 0.0, "all": 1.0}
# No method gets to choose these, so methods are compared at each of their values.
TASK_KEYS = ("world", "steps", "bin")


class Compare(Settings):
    by: list[str] | None = None
    baseline: str | None = None
    tuning_seeds: Count | None = None

    @field_validator("by", mode="before")
    @classmethod
    def _listed(cls, value: Any) -> Any:
        return [value] if isinstance(value, str) else value


class Reporting(Settings):
    threshold: FiniteFloat | None = None
    rank_over: Any = "end"
    compare: Compare | None = None

    @field_validator("rank_over")
    @classmethod
    def _a_share(cls, value: Any) -> Any:
        if not (0 < value <= 1 if type(value) in (int, float) else value in list(SHARES)):
            raise ValueError('should be "end", "all" or a share of the steps, such as 0.1')
        return value

    @classmethod
    def of(cls, spec: Mapping[str, Any]) -> "Reporting":
        if "compare" in spec:  # by itself first, for the suggestion after a misspelt key
            if not isinstance(spec["compare"], Mapping):
                raise InputError('compare must be a table, such as compare.by = "learner.kind"')
            validated(Compare, spec["compare"], "compare.")
        return validated(cls, {key: spec[key] for key in cls.names() if key in spec})

    @property
    def share(self) -> float:
        """Of a run's steps, at its end, that its score covers. 0 stands for the last bin."""
        return SHARES.get(self.rank_over, self.rank_over)


class Design(NamedTuple):
    """Each swept key that has several values belongs to the task or the method, or is tuned."""

    task: list[str]
    method: list[str]
    tuned: list[str]
    names: list[str]
    """Of the methods."""
    baseline: int
    tuning_seeds: int


def design_of(grid: Grid, given: Compare | None) -> Design:
    given, seeds = given or Compare(), len(grid.seeds)
    swept = [key for key, axis in grid.axes.items() if len(axis) > 1]
    task = [key for key in swept if key.partition(".")[0] in TASK_KEYS]
    method = [key for key in swept if key not in task and not is_numeric(grid.axes[key])]
    if given.by is not None:
        method = list(checks.distinct("keys of compare.by", given.by))
        for key in method:
            checks.position("swept key", key, list(grid.axes))
        task = [key for key in task if key not in method]
    tuned = [key for key in swept if key not in task + method]
    names = [describe(labels) or "all" for labels in combinations(grid.axes, method)]
    baseline = 0 if given.baseline is None else checks.position("baseline", given.baseline, names)
    tuning = given.tuning_seeds or (max(1, seeds // 2) if tuned else 0)
    return Design(task, method, tuned, names, baseline, tuning)


def check_seeds(design: Design, seeds: int) -> None:
    if design.tuning_seeds >= seeds:
        raise InputError(
            f"comparing methods needs at least {design.tuning_seeds + 1:,} seeds: "
            f"{design.tuning_seeds:,} to choose their settings, and others to report on"
        )


def combinations(axes: Mapping[str, list[Label]], keys: list[str]) -> list[dict[str, Label]]:
    return [
        dict(zip(keys, v, strict=True)) for v in itertools.product(*map(axes.__getitem__, keys))
    ]


def is_numeric(axis: Iterable[Label]) -> bool:
    return not any(isinstance(label, str | bool) for label in axis)


def text(label: Label) -> str:
    return f"{label:g}" if isinstance(label, float) else str(label)


def describe(labels: Mapping[str, Label]) -> str:
    """Such as `td, depth 4, alpha 0.5`. A kind, or a whole table's label, speaks for itself."""
    short = [key.rpartition(".")[2] for key in labels]
    parts = []
    for (key, label), name in zip(labels.items(), short, strict=True):
        if isinstance(label, str) and name in ("kind", key):
            parts.append(label)
        else:
            parts.append(f"{name if short.count(name) == 1 else key} {text(label)}")
    return ", ".join(parts)
