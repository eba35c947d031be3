"""The `[sweep]` table: reading each key's values, and putting one into a spec."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from jtdnet.common import checks
from jtdnet.common.checks import InputError
from jtdnet.spec import sections
from jtdnet.spec.fields import as_toml
from jtdnet.spec.kinds import KINDS
from jtdnet.sweeps.grid import Label

MAX_RUNS = 10**7
SWEEPABLE = ("steps", "bin", "dtype", *sections.TYPES)


def read_axis(key: str, values: Any) -> dict[Label, Any]:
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


def assign(tables: dict[str, Any], key: str, value: Any) -> None:
    """Sets a dotted key. The tables inside are replaced, never changed."""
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


def within(what: str, count: int, limit: int) -> None:
    if count > limit:
        raise InputError(f"the spec asks for {count:,} {what}, past the limit of {limit:,}")


def listed(values: Any) -> Any:
    """An array, tuple or range as a list. Its items reach the user's functions as they are."""
    if isinstance(values, range):
        within("values in a range", len(values), MAX_RUNS)
    if isinstance(values, range | tuple) or getattr(values, "shape", None):
        values = list(values if isinstance(values, range | tuple) else np.asarray(values))
    if not isinstance(values, list):
        return values
    return [item.item() if isinstance(item, np.generic) else item for item in values]
