"""From a sweep spec to its grid of runs. Everything is checked here, before anything runs."""

import itertools
import json
import math
from collections.abc import Mapping
from pathlib import Path
from typing import Any, Literal, NamedTuple

import jax

from jtdnet.common import checks
from jtdnet.common.checks import InputError
from jtdnet.learners.parts.base import checked_hyperparameters
from jtdnet.running.pairing import Problem, problem_of
from jtdnet.running.run import DEFAULT_BIN
from jtdnet.spec import sections
from jtdnet.spec.defaults import Default, first_method, todays_method
from jtdnet.spec.fields import Count, Settings, as_toml, flattened, read_toml, validated
from jtdnet.spec.sections import Method
from jtdnet.sweeps.axes import MAX_RUNS, SWEEPABLE, assign, listed, read_axis, within
from jtdnet.sweeps.grid import Grid, Group
from jtdnet.sweeps.reporting import Reporting, check_seeds, design_of
from jtdnet.worlds.base import World
from jtdnet.worlds.policies import Reactive

# Past these a spec is likelier a slip than a plan, and would fill memory or the disk.
MAX_GROUPS = 10**4
MAX_BINS = 10**6
MAX_POINTS = 2 * 10**9


class Timing(Settings):
    steps: Count = 100_000
    bin: Count = DEFAULT_BIN
    dtype: Literal["float32", "float64"] = "float32"


class Setup(NamedTuple):
    """What the runs of one group share."""

    problem: Problem
    hyperparameters: dict[str, float]
    steps: int
    bin: int
    float64: bool
    runs: int
    """In the whole group."""


class Spec:
    def __init__(self, given: str | Path | Mapping[str, Any]) -> None:
        if isinstance(given, Mapping):
            self.folder = Path()
            self._read(given)
            return
        self.folder, content = Path(given).parent, read_toml(Path(given))
        with checks.prefixed(f"{given}: "):
            self._read(content)

    def _read(self, given: Mapping[str, Any]) -> None:
        self.given = given
        self.fixed = dict(self.given)
        for key in self.fixed:
            checks.position("key", key, [*SWEEPABLE, "seeds", *Reporting.names(), "sweep"])
        self.reporting = Reporting.of(given)
        for key in Reporting.names():
            self.fixed.pop(key, None)
        seeds, swept = listed(self.fixed.pop("seeds", 10)), self.fixed.pop("sweep", {})
        if not isinstance(swept, Mapping):
            raise InputError("sweep must be a table of keys, each with a list of values")
        self.values = {
            key: read_axis(key, listed(values)) for key, values in flattened(swept).items()
        }

        learners = [
            sections.as_table("learner", self.fixed.get("learner", {})),
            *(sections.as_table("learner", t) for t in self.values.get("learner", {}).values()),
            *({"kind": kind} for kind in self.values.get("learner.kind", {}).values()),
        ]
        numeric = [
            key
            for key in self.values
            if key.startswith("learner.")
            and all(sections.is_hyperparameter(key.removeprefix("learner."), t) for t in learners)
        ]
        for key in numeric:
            for value in self.values[key].values():
                if isinstance(value, bool) or not isinstance(value, int | float):
                    raise InputError(f"[sweep] {key} must list numbers, not {value!r:.60}")
        structural = [key for key in self.values if key not in numeric]
        count = len(seeds) if isinstance(seeds, list) else checks.whole("seeds", seeds, 1, MAX_RUNS)
        self.runs = count * math.prod(map(len, self.values.values()))
        within("runs", self.runs, MAX_RUNS)
        combinations = math.prod(len(self.values[key]) for key in structural)
        within("different worlds and networks", combinations, MAX_GROUPS)

        axes = {key: list(values) for key, values in self.values.items()}
        groups = [
            Group(dict(zip(structural, labels, strict=True)), {})
            for labels in itertools.product(*(axes[key] for key in structural))
        ]
        self.grid = Grid(axes, numeric, _seeds(seeds, count), groups)
        if self.reporting.compare:
            check_seeds(design_of(self.grid, self.reporting.compare), count)
        sweeps_method = any(key.startswith(("answer", "learner")) for key in self.values)
        self.names_no_method = sections.names_no_method(self.fixed) and not sweeps_method
        self.choose_default(todays_method if self.names_no_method else first_method)
        threshold = self.reporting.threshold or 0
        if threshold < 0 and not any("agent" in g.settings for g in groups):
            raise InputError(f"threshold = {threshold:g} should be 0 or more, as an error is")

    def choose_default(self, default: Default) -> None:
        """Settles every group's settings, with this method where the tables name none."""
        self.default = default
        for group in self.grid.groups:
            setup, group.settings = self._build(group)
            if group is self.grid.groups[0]:
                self._check_numbers(setup)

    def setup(self, group: Group) -> Setup:
        """Built again on demand, so that a sweep holds few worlds at once."""
        setup, settings = self._build(group)
        if settings != group.settings:
            raise InputError("a file or function that the spec uses changed during the sweep")
        return setup

    def _build(self, group: Group) -> tuple[Setup, dict[str, Any]]:
        chosen = {key: self.values[key][label] for key, label in group.labels.items()}
        chosen |= {key: self.grid.axes[key][0] for key in self.grid.numeric}
        tables = dict(self.fixed)
        for key, value in chosen.items():
            assign(tables, key, value)
        if "world" not in tables:
            raise InputError('the spec needs a [world] table, such as kind = "random_walk"')

        timing = validated(Timing, {key: tables[key] for key in Timing.names() if key in tables})
        bins = math.ceil(timing.steps / timing.bin)
        within("bins in a run (steps / bin)", bins, MAX_BINS)
        within("stored errors (runs x bins)", self.runs * bins, MAX_POINTS)
        float64 = timing.dtype == "float64"
        with jax.enable_x64(float64):
            world, world_settings = sections.build_world(tables["world"], self.folder)
            method = sections.build_method(tables, world.space, self.default, world)
            problem = problem_of(world, method.learner)
        for key in self.grid.numeric:
            del method.settings["learner"][key.removeprefix("learner.")]
        _check_used(world, world_settings, method)
        runs = self.grid.runs_per_group
        setup = Setup(problem, method.hyperparameters, timing.steps, timing.bin, float64, runs)
        return setup, plain_data({**timing.described(), "world": world_settings, **method.settings})

    def _check_numbers(self, setup: Setup) -> None:
        for key in self.grid.numeric:
            name = sections.argument_name(key.removeprefix("learner."))
            for value in self.grid.axes[key]:
                numbers = setup.hyperparameters | {name: value}
                with checks.prefixed(f"[sweep] {key}: "):
                    checked_hyperparameters(setup.problem.learner, numbers)


def _seeds(given: Any, count: int) -> list[int]:
    if not isinstance(given, list):
        return list(range(count))
    seeds = [checks.whole("each seed", seed, minimum=0) for seed in given]
    if not seeds or len(set(seeds)) < len(seeds):
        raise InputError("seeds must be a count, or a list of one or more different seeds")
    return seeds


def _check_used(world: World, settings: dict[str, Any], method: Method) -> None:
    """Refuses settings of the world that the learner would make no use of."""
    answer = method.settings.get("answer", {"kind": "python"})
    features = answer.get("features", ["state"] if answer["kind"] == "python" else [])
    if settings.get("show_state") and "state" not in features:
        raise InputError('world.show_state would be ignored; it needs "state" in answer.features')
    space, asked = world.space, getattr(method.learner.question, "options", ())
    for option in settings.get("options", []) if settings["kind"] != "python" else ():
        choice = space.choices.index(option["name"])
        chosen = isinstance(world.policy, Reactive) or world.policy[choice]
        if choice - len(space.actions) not in asked and not chosen:
            raise InputError(f"no node or policy uses the option {option['name']!r}; remove it")


def plain_data(value: Any) -> Any:
    """`value` as JSON holds it, with the user's objects named."""

    def name(thing: Any) -> Any:
        if isinstance(thing, range):
            return list(thing)
        if isinstance(thing, Path):
            return str(thing)
        return f"<{getattr(thing, '__name__', type(thing).__name__)}>"

    return json.loads(json.dumps(as_toml(value), default=name))
