"""Reading a spec file, and checking a table of settings against a pydantic model."""

import re
import tomllib
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Annotated, Any, ClassVar, TypeVar

import pydantic
from pydantic import BeforeValidator, Field

from jtdnet.common import checks
from jtdnet.common.checks import InputError
from jtdnet.formats.text import read_text

BRANCHES = ("str", "int", "float", "bool")  # pydantic names a union's branch in an error's location


def int_if_whole(value: Any) -> Any:
    return int(value) if isinstance(value, float) and value.is_integer() else value


Whole = Annotated[int, BeforeValidator(int_if_whole)]
Count = Annotated[int, Field(ge=1, lt=2**31), BeforeValidator(int_if_whole)]
Seed = Annotated[Whole, Field(ge=0, lt=2**31)]
Fraction = Annotated[float, Field(ge=0, le=1)]
StepSize = Annotated[float, Field(ge=0, le=1e30)]
Chances = dict[str, float] | list[float] | str


class Settings(pydantic.BaseModel):
    model_config = pydantic.ConfigDict(
        extra="forbid", strict=True, allow_inf_nan=False, frozen=True, defer_build=True
    )

    @classmethod
    def names(cls) -> list[str]:
        return [field.alias or name for name, field in cls.model_fields.items()]

    def described(self) -> dict[str, Any]:
        """Every setting, defaults included, as the values that decide the results."""
        return self.model_dump(by_alias=True, exclude_none=True)


class Kind(Settings):
    """The settings of one kind of world, network or learner, which `builder` takes by name."""

    builder: ClassVar[Callable[..., Any]]

    def arguments(self) -> dict[str, Any]:
        return dict(self)

    def build(self, *parts: Any) -> Any:
        return type(self).builder(*parts, **self.arguments())


S = TypeVar("S", bound=Settings)


def validated(model: type[S], table: Mapping[str, Any], prefix: str = "") -> S:
    """The table as `model`, or an error that names the first key at fault."""
    try:
        return model.model_validate(as_toml(table))
    except pydantic.ValidationError as invalid:
        errors = invalid.errors()
    # A misspelt key also makes the right one go missing, and explains it.
    error = next((e for e in errors if e["type"] == "extra_forbidden"), errors[0])
    name, *inside = error["loc"]
    steps = [
        s for s in inside if isinstance(s, int) or (re.fullmatch(r"\w+", s) and s not in BRANCHES)
    ]
    key = f"{prefix}{name}" + "".join(f"[{s}]" if isinstance(s, int) else f".{s}" for s in steps)
    if error["type"] == "extra_forbidden":
        raise checks.unknown("key", str(name), model.names(), prefix)
    if error["type"] == "missing":
        raise InputError(f"{key} is missing")
    reason = error["msg"].replace("Input should", "should").removeprefix("Value error, ")
    hint = "; to try several, list them under [sweep]" if isinstance(error["input"], list) else ""
    raise InputError(f"{key} = {error['input']!r:.60} {reason[0].lower()}{reason[1:]}{hint}")


def as_toml(value: Any) -> Any:
    """Arrays and tuples as lists, so that a spec written in Python reads like one from a file."""
    if isinstance(value, Mapping):
        return {str(key): as_toml(item) for key, item in value.items()}
    if hasattr(value, "tolist"):
        return value.tolist()
    return [as_toml(item) for item in value] if type(value) in (list, tuple) else value


def read_toml(path: Path) -> dict[str, Any]:
    try:
        return tomllib.loads(read_text(path))
    except (tomllib.TOMLDecodeError, RecursionError) as error:
        raise InputError(f"{path} is not valid TOML: {error}") from None


def flattened(table: Mapping[str, Any], prefix: str = "") -> dict[str, Any]:
    """Nested tables as one, with dotted keys."""
    flat: dict[str, Any] = {}
    for key, value in table.items():
        dotted, nested = f"{prefix}{key}", isinstance(value, Mapping) and value
        for name, leaf in (flattened(value, f"{dotted}.") if nested else {dotted: value}).items():
            if name in flat:
                raise InputError(f"{name} is given twice")
            flat[name] = leaf
    return flat


def first_difference(old: Mapping[str, Any], new: Mapping[str, Any]) -> str | None:
    old, new = flattened(old), flattened(new)
    for key in {**old, **new}:
        if old.get(key) != new.get(key):
            before, after = (repr(t[key]) if key in t else "not set" for t in (old, new))
            return f"{key} was {before:.80} and is now {after:.80}"
    return None
