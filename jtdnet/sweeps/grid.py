"""Which runs a sweep holds, and how they are divided into blocks. Plain data, stored as JSON."""

import hashlib
import itertools
import json
import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

from jtdnet.spec.fields import first_difference, int_if_whole

Label = str | int | float | bool


class Run(NamedTuple):
    numbers: tuple[float, ...]
    """The value of each of the grid's `numeric` keys."""
    seed: int


@dataclass
class Group:
    """Runs that share a world and a learner, and differ in their seed and hyperparameters."""

    labels: dict[str, Label]
    settings: dict[str, Any]
    block_size: int = 0

    @property
    def name(self) -> str:
        """1 and 1.0 are one value."""
        return json.dumps(sorted((key, int_if_whole(label)) for key, label in self.labels.items()))

    def with_steps(self, steps: int) -> "Group":
        return replace(self, settings=self.settings | {"steps": steps})


@dataclass
class Grid:
    axes: dict[str, list[Label]]
    numeric: list[str]
    """The swept keys that are hyperparameters."""
    seeds: list[int]
    groups: list[Group]

    def __post_init__(self) -> None:
        self.groups = [Group(**g) if isinstance(g, dict) else g for g in self.groups]
        self.by_name = {group.name: group for group in self.groups}

    def new_runs(self, group: Group, before: "Grid | None") -> Iterator[Run]:
        """The group's runs that `before` does not have."""
        seen = before is not None and group.name in before.by_name
        old_seeds = set(before.seeds) if before else set()
        old_values = [set(before.axes[key]) if before else set() for key in self.numeric]
        added = [seed for seed in self.seeds if seed not in old_seeds]
        for numbers in itertools.product(*(self.axes[key] for key in self.numeric)):
            old = seen and all(n in values for n, values in zip(numbers, old_values, strict=True))
            yield from (Run(numbers, seed) for seed in (added if old else self.seeds))  # type: ignore[arg-type]

    def count_new(self, group: Group, before: "Grid | None") -> int:
        old = before.runs_per_group if before and group.name in before.by_name else 0
        return self.runs_per_group - old

    @property
    def runs_per_group(self) -> int:
        return len(self.seeds) * math.prod(len(self.axes[key]) for key in self.numeric)

    def conflict(self, new: "Grid") -> str | None:
        """How `new` differs from this grid, other than by more steps, seeds or swept values."""
        for key in {**self.axes, **new.axes}:
            if key not in self.axes or key not in new.axes:
                return f"{key} is {'now' if key in new.axes else 'no longer'} swept"
        lists: dict[str, tuple[list, list]] = {
            key: (values, new.axes[key]) for key, values in self.axes.items()
        }
        for key, (old, now) in {"seeds": (self.seeds, new.seeds), **lists}.items():
            if missing := set(old) - set(now):
                return f"{key} no longer includes {next(v for v in old if v in missing)!r}"
        if set(self.numeric) != set(new.numeric):
            return "the learner takes other hyperparameters"
        for group in self.groups:
            settings = new.by_name[group.name].settings
            raised = group.with_steps(max(group.settings["steps"], settings["steps"]))
            if difference := first_difference(raised.settings, settings):
                return difference
        return None


class Block(NamedTuple):
    name: str
    group: Group
    """As it was when the block was cut."""
    numeric: list[str]
    runs: list[Run]
    steps: int
    """How far the runs are to go now."""

    @property
    def identity(self) -> str:
        """Ties a stored block to what it was computed from."""
        text = json.dumps([self.group.settings, self.numeric, self.runs], sort_keys=True)
        return hashlib.sha256(text.encode()).hexdigest()[:32]


def blocks_of(history: Sequence[Grid], name: str) -> Iterator[Block]:
    """A group's blocks. Each grid adds its own, so that earlier blocks never change."""
    for generation, (before, grid) in enumerate(itertools.pairwise([None, *history])):
        assert grid is not None
        if name not in grid.by_name:
            continue
        group = grid.by_name[name]
        runs, short = grid.new_runs(group, before), hashlib.sha256(name.encode()).hexdigest()[:12]
        steps = history[-1].by_name[name].settings["steps"]
        for index in itertools.count():
            if not (taken := list(itertools.islice(runs, group.block_size))):
                break
            yield Block(f"{generation}-{short}-{index}", group, grid.numeric, taken, steps)
