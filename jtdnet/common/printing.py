"""How worlds, networks, learners and results print: a few short lines, however large they are."""

import dataclasses
from collections.abc import Sequence
from typing import Any

import jax
import numpy as np

WIDTH = 64


def clipped(text: str, most: int) -> str:
    """Users' text on one line, with its middle cut out if it is too long."""
    text = "".join(c if c.isprintable() else repr(c)[1:-1] for c in text)
    return text if len(text) <= most else f"{text[: most // 2]}…{text[-((most - 1) // 2) :]}"


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'s' * (count != 1)}"


def some(texts: Sequence[str]) -> str:
    """As many as fit on a line, and then the last."""
    shown = [clipped(text, 28) for text in (*texts[:WIDTH], *texts[WIDTH:][-1:])]
    while len(shown) > 3 and len(", ".join(shown)) > WIDTH:
        shown[-3:-1] = ["…"]
    return ", ".join(shown)


def named(noun: str, names: Sequence[str]) -> str:
    return f"{counted(len(names), noun)}: {some(names)}"


def lines(title: str, *details: str) -> str:
    return "\n  ".join([title, *filter(None, details)])


def known(value: Any) -> np.ndarray | None:
    """An array's numbers; None if it is traced, deleted or only a shape."""
    if isinstance(value, jax.core.Tracer):
        return None
    if isinstance(value, jax.Array):
        return np.asarray(value) if not value.is_deleted() and value.is_fully_addressable else None
    return np.asarray(value) if isinstance(value, np.ndarray | np.number | float | int) else None


def brief(value: Any) -> str:
    """A setting on one line: a function by its name, and an array by its shape."""
    if isinstance(value, tuple):
        return f"[{some([brief(each) for each in value])}]"
    if isinstance(value, float) or hasattr(value, "shape"):
        if (number := known(value)) is not None and number.ndim == 0:
            return f"{number.item():.4g}"
        traced = "traced " * isinstance(value, jax.core.Tracer)
        return f"{traced}{np.result_type(getattr(value, 'dtype', float))}{list(np.shape(value))}"
    if callable(value):
        return clipped(getattr(value, "__name__", type(value).__name__), WIDTH)
    return repr(value)


def settings(thing: Any, *names: str) -> list[str]:
    """`name=value` for the named fields, or for all of a dataclass's."""
    if not names and dataclasses.is_dataclass(thing):
        names = tuple(field.name for field in dataclasses.fields(thing))
    return [f"{n}={brief(v)}" for n in names if (v := getattr(thing, n, None)) is not None]


class BySettings:
    """Prints as its class and its fields, on one line."""

    def __repr__(self) -> str:
        return f"{type(self).__name__}({', '.join(settings(self))})"


def line(error: Exception) -> str:
    """The start of another library's message."""
    return " ".join(str(error).split())[:200]
