"""From a sweep spec to its grid of runs. Everything is checked here, before anything runs."""

import itertools
import json
import math
from collections.abc import Mapping
from pathlib import Path
from typing import Any, Literal, NamedTuple

import jax
import numpy as np

from jtdnet import checks
from jtdnet.arrays import Table
from jtdnet.checks import InputError
from jtdnet.learners.base import Learner, checked_hyperparameters
from jtdnet.running.pairing import check_pairing, truth_table
from jtdnet.running.run import DEFAULT_BIN
from jtdnet.spec import sections
from jtdnet.spec.fields import Count, Settings, StepSize, as_toml, checked, flattened, read_toml
from jtdnet.spec.kinds import KINDS
from jtdnet.spec.sections import Built, Method
from jtdnet.sweeps.grid import Grid, Group, Label
from jtdnet.worlds.base import World

MAX_RUNS = 10**7
MAX_GROUPS = 10**4
MAX_BINS = 10**6
MAX_POINTS = 2 * 10**9
SWEEPABLE = ("steps", "bin", "dtype", *sections.TYPES)


class Timing(Settings):
    steps: Count = 100_000
    bin: Count = DEFAULT_BIN
    dtype: Literal["float32", "float64"] = "float32"


class Reporting(Settings):
    threshold: StepSize = 0.05


class Setup(NamedTuple):
    """What the runs of one group share."""

    world: World
    learner: Learner
    table: Table | None
    hyperparameters: dict[str, float]
    steps: int
    bin: int
    float64: bool


class Spec:
    def __init__(self, given: str | Path | Mapping[str, Any]) -> None:
        if isinstance(given, Mapping):
            self.folder = Path()
            self._read(given)
            return
        self.folder, content = Path(given).parent, read_toml(Path(given))
        try:
            self._read(content)
        except InputError as error:
            raise InputError(f"{given}: {error}") from None

    def _read(self, given: Mapping[str, Any]) -> None:
        self.given = given
        self.fixed = dict(self.given)
        for key in self.fixed:
            checks.position("key", key, [*SWEEPABLE, "seeds", "threshold", "sweep"])
        reporting = {"threshold": self.fixed.pop("threshold")} if "threshold" in self.fixed else {}
        self.threshold = checked(Reporting, reporting).threshold
        seeds, swept = _listed(self.fixed.pop("seeds", 10)), self.fixed.pop("sweep", {})
        if not isinstance(swept, Mapping):
            raise InputError("sweep must be a table of keys, each with a list of values")
        self.values = {key: _axis(key, _listed(values)) for key, values in flattened(swept).items()}

        learners = [
            sections.as_table("learner", self.fixed.get("learner", {})),
            *(sections.as_table("learner", t) for t in self.values.get("learner", {}).values()),
            *({"kind": kind} for kind in self.values.get("learner.kind", {}).values()),
        ]
        numeric = [
            key
            for key in self.values
            if key.startswith("learner.")
            and all(sections.is_hyperparameter(key[8:], t) for t in learners)
        ]
        for key in numeric:
            for value in self.values[key].values():
                if isinstance(value, bool) or not isinstance(value, int | float):
                    raise InputError(f"[sweep] {key} must list numbers, not {value!r:.60}")
        structural = [key for key in self.values if key not in numeric]
        count = len(seeds) if isinstance(seeds, list) else checks.whole("seeds", seeds, 1, MAX_RUNS)
        self.runs = count * math.prod(map(len, self.values.values()))
        _within("runs", self.runs, MAX_RUNS)
        combinations = math.prod(len(self.values[key]) for key in structural)
        _within("different worlds and networks", combinations, MAX_GROUPS)

        axes = {key: list(values) for key, values in self.values.items()}
        groups = [
            Group(dict(zip(structural, labels, strict=True)), {})
            for labels in itertools.product(*(axes[key] for key in structural))
        ]
        self.grid = Grid(axes, numeric, _seeds(seeds, count), groups)
        for group in groups:
            setup, group.settings = self._build(group)
            if group is groups[0]:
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
            _assign(tables, key, value)
        if "world" not in tables:
            raise InputError('the spec needs a [world] table, such as kind = "random_walk"')

        timing = checked(Timing, {key: tables[key] for key in Timing.model_fields if key in tables})
        bins = math.ceil(timing.steps / timing.bin)
        _within("bins in a run (steps / bin)", bins, MAX_BINS)
        _within("stored errors (runs x bins)", self.runs * bins, MAX_POINTS)
        float64 = timing.dtype == "float64"
        with jax.enable_x64(float64):
            world = sections.build_world(tables["world"], self.folder)
            method = sections.build_method(tables, world.thing.space)
        for key in self.grid.numeric:
            del method.settings["learner"][key.removeprefix("learner.")]
        check_pairing(world.thing, method.learner)
        _check_used(world, method)
        table = truth_table(world.thing, method.learner)
        setup = Setup(
            world.thing,
            method.learner,
            table,
            method.hyperparameters,
            timing.steps,
            timing.bin,
            float64,
        )
        return setup, plain_data({**timing.described(), "world": world.settings, **method.settings})

    def _check_numbers(self, setup: Setup) -> None:
        for key in self.grid.numeric:
            name = sections.argument_name(key.removeprefix("learner."))
            for value in self.grid.axes[key]:
                try:
                    checked_hyperparameters(setup.learner, setup.hyperparameters | {name: value})
                except InputError as error:
                    raise InputError(f"[sweep] {key}: {error}") from None


def _axis(key: str, values: Any) -> dict[Label, Any]:
    """A swept key's values, by their labels."""
    section, _, name = key.partition(".")
    if section in ("seed", "seeds"):
        raise InputError("seeds are always swept; set `seeds` at the top of the spec instead")
    if section not in SWEEPABLE or (name and section not in sections.TYPES):
        known = [
            f"{s}.{k}" for s, kinds in KINDS.items() for m in kinds.values() for k in m.names()
        ]
        meant = [full for full in known if full.endswith(f".{key}")]
        if meant:
            raise InputError(f"[sweep] {key} lacks its table; did you mean {meant[0]!r}?")
        raise checks.unknown("key under [sweep]", key, [*SWEEPABLE, *known])
    if not isinstance(values, list) or not values:
        raise InputError(f"[sweep] {key} must be a list of one or more values, not {values!r:.60}")
    labels = [_label(value, index) for index, value in enumerate(values)]
    if any(isinstance(label, str) for label in labels):
        labels = [str(label) for label in labels]
    axis: dict[Label, Any] = {}
    for label, value in zip(labels, values, strict=True):
        if label in axis and callable(value) and value is not axis[label]:
            label = f"{label} #{len(axis)}"
        if label in axis:
            raise InputError(f"[sweep] {key} lists {label!r} twice")
        whole_table = isinstance(value, Mapping) and not name
        axis[label] = {k: v for k, v in value.items() if k != "label"} if whole_table else value
    return axis


def _label(value: Any, index: int) -> Label:
    if isinstance(value, Label):
        return value
    if isinstance(value := as_toml(value), list):
        return "+".join(str(_label(item, index)) for item in value)
    if isinstance(value, Mapping):
        pairs = (f"{key}={_label(item, index)}" for key, item in value.items())
        return str(value["label"]) if "label" in value else " ".join(pairs) or "default"
    name = getattr(value, "__name__", "<lambda>")
    return f"#{index}" if name == "<lambda>" else name


def _assign(tables: dict[str, Any], key: str, value: Any) -> None:
    section, _, name = key.partition(".")
    if section in sections.TYPES:
        for _ in range(name.count(".")):
            name, inner = name.rsplit(".", 1)
            value = {inner: value}
        added = {name: value} if name else sections.as_table(section, value)
        value = _merged(sections.as_table(section, tables.get(section, {})), added, section)
    elif section in tables:
        raise _set_twice(section)
    tables[section] = value


def _merged(fixed: Mapping[str, Any], swept: Mapping[str, Any], prefix: str) -> dict[str, Any]:
    merged = dict(fixed)
    for name, value in swept.items():
        if name in fixed:
            if not isinstance(value, Mapping) or not isinstance(fixed[name], Mapping):
                raise _set_twice(f"{prefix}.{name}")
            value = _merged(fixed[name], value, f"{prefix}.{name}")
        merged[name] = value
    return merged


def _set_twice(key: str) -> InputError:
    return InputError(f"{key} is both set and swept, so one would be ignored; remove one")


def _seeds(given: Any, count: int) -> list[int]:
    if not isinstance(given, list):
        return list(range(count))
    seeds = [checks.whole("each seed", seed, minimum=0) for seed in given]
    if not seeds or len(set(seeds)) < len(seeds):
        raise InputError("seeds must be a count, or a list of one or more different seeds")
    return seeds


def _within(what: str, count: int, limit: int) -> None:
    if count > limit:
        raise InputError(f"the spec asks for {count:,} {what}, past the limit of {limit:,}")


def _listed(values: Any) -> Any:
    """An array, tuple or range as a list. Its items reach the user's functions as they are."""
    if isinstance(values, range):
        _within("values in a range", len(values), MAX_RUNS)
    if isinstance(values, range | tuple) or getattr(values, "shape", None):
        values = list(values if isinstance(values, range | tuple) else np.asarray(values))
    if not isinstance(values, list):
        return values
    return [item.item() if isinstance(item, np.generic) else item for item in values]


def _check_used(world: Built, method: Method) -> None:
    """Refuses settings of the world that the learner would make no use of."""
    features = method.settings.get("answer", {}).get("features", ["state"])
    if world.settings.get("show_state") and "state" not in features:
        raise InputError('world.show_state would be ignored; add "state" to answer.features')
    space, asked = world.thing.space, getattr(method.learner.question, "options", ())
    for option in world.settings.get("options", []) if world.settings["kind"] != "python" else ():
        choice = space.choices.index(option["name"])
        if choice - len(space.actions) not in asked and not world.thing.policy[choice]:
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
