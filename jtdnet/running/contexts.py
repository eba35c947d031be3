"""Carrying JAX's settings to another thread, since those made in a `with` hold in only one."""

import contextlib
from collections.abc import Iterator, Mapping
from typing import Any

import jax


def jax_contexts() -> dict[str, Any]:
    """The value of each setting that has a context manager, such as `jax.debug_nans`."""
    kind = type(jax.debug_nans)
    # Guards are about the caller's own transfers and threads, not about ours.
    return {n: c.value for n, c in vars(jax).items() if isinstance(c, kind) and "guard" not in n}


@contextlib.contextmanager
def within_contexts(values: Mapping[str, Any]) -> Iterator[None]:
    with contextlib.ExitStack() as stack:
        for name, value in values.items():
            if getattr(jax, name).value != value:
                stack.enter_context(getattr(jax, name)(value))
        yield
