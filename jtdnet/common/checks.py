"""The library's error, and the checks that raise it."""

import contextlib
import difflib
import numbers
import re
from collections import Counter
from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import Any

import numpy as np

SUM_TOLERANCE = 1e-5


class InputError(ValueError):
    """Something the caller gave cannot be used. The message says what, and how to fix it.

    Example:
        >>> jt.tree(jt.ring().space, 1).index("bit|l")
        Traceback (most recent call last):
        jtdnet.InputError: unknown node 'bit|l'; did you mean 'bit|L'?
    """

    __module__ = "jtdnet"  # the name to catch it by


@contextlib.contextmanager
def prefixed(place: str) -> Iterator[None]:
    """Puts `place` before the message of any `InputError` from inside."""
    try:
        yield
    except InputError as error:
        raise InputError(f"{place}{error}") from None


def unknown(what: str, name: object, known: Iterable[str], prefix: str = "") -> InputError:
    """The error for a name that is not among `known`, with the nearest one as a suggestion."""
    names = list(known)
    folded = {candidate.casefold(): candidate for candidate in names}
    close = difflib.get_close_matches(str(name).casefold(), folded, n=1)
    name = f"{prefix}{name}" if prefix else name
    # One number is no misspelling of another.
    if close and not re.fullmatch(r"[-+.,\d]+(e[-+]?\d+)?", str(name)):
        return InputError(f"unknown {what} {name!r}; did you mean {prefix + folded[close[0]]!r}?")
    listed = ", ".join(names[:12]) + (", ..." if len(names) > 12 else "")
    return InputError(f"unknown {what} {name!r}; choose from: {listed or '(there are none)'}")


def position(what: str, name: object, known: Sequence[str]) -> int:
    if name not in known:
        raise unknown(what, name, known)
    return known.index(name)


def distinct(what: str, names: Iterable[str]) -> tuple[str, ...]:
    """`names` as a tuple of one or more different strings."""
    if isinstance(names, str):
        raise InputError(f"{what} must be a list of names; write [{names!r}]")
    names = tuple(names)
    if not names or not all(isinstance(name, str) and name for name in names):
        raise InputError(f"{what} must be one or more non-empty names, not {names!r}")
    name, count = Counter(names).most_common(1)[0]
    if count > 1:
        raise InputError(f"{name!r} appears {count} times among the {what}")
    return names


def whole(what: str, value: Any, minimum: int = 1, maximum: int = 2**31 - 1) -> int:
    """`value` as an int. A whole float such as 2.5e5 counts."""
    if isinstance(value, bool) or not isinstance(value, numbers.Real) or value % 1 != 0:
        raise InputError(f"{what} must be a fixed whole number, not {value!r}")
    if not minimum <= float(value) <= maximum:
        raise InputError(f"{what} must be between {minimum:,} and {maximum:,}, not {value:,}")
    return int(float(value))


def fraction(what: str, value: Any) -> float:
    if isinstance(value, bool) or not isinstance(value, numbers.Real) or not 0 <= float(value) <= 1:
        raise InputError(f"{what} must be a number between 0 and 1, not {value!r}")
    return float(value)


def shaped(what: str, array: Any, shape: tuple[int, ...]) -> None:
    if np.shape(array) != shape:
        raise InputError(f"{what} must have shape {shape}, not {np.shape(array)}")


def probabilities(what: str, table: Any, shape: tuple[int, ...]) -> np.ndarray:
    """`table` in float64, with its last axis checked to sum to 1 and then normalised."""
    try:
        table = np.asarray(table, np.float64)
    except (TypeError, ValueError):
        raise InputError(f"{what} must be numbers of shape {shape}, not {table!r:.60}") from None
    shaped(what, table, shape)
    if not (table >= 0).all():
        raise InputError(f"{what} has a negative or NaN probability")
    totals = table.sum(-1, keepdims=True)
    wrong = np.argwhere(np.abs(totals - 1) > SUM_TOLERANCE)
    if len(wrong):
        row = "".join(f"[{index}]" for index in wrong[0][:-1])
        raise InputError(f"{what}{row} sums to {totals[tuple(wrong[0])]:g}, not 1")
    return table / totals


def distribution(what: str, given: Any, names: Sequence[str]) -> np.ndarray:
    """Probabilities over `names`, from a list, a mapping by name, one name, or None for uniform."""
    given = {given: 1.0} if isinstance(given, str) else given
    if given is None:
        return np.full(len(names), 1 / len(names))
    if isinstance(given, Mapping):
        for name in given:
            position(f"name in {what}", name, names)
        given = [given.get(name, 0.0) for name in names]
    return probabilities(what, given, (len(names),))
