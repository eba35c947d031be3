"""The one way into `tuned/`. Everything else in this folder is plain JAX."""

import functools
from collections.abc import Callable
from typing import Any, TypeVar

from jtdnet.tuned import equivalents

F = TypeVar("F", bound=Callable[..., Any])


def faster(plain: F, tuned: bool = True) -> F:
    """`plain`, or its namesake in `tuned/`, which gives the same results up to rounding."""
    equivalent = equivalents().get(plain.__name__) if tuned else None
    return plain if equivalent is None else functools.partial(equivalent, plain)  # type: ignore[return-value]
