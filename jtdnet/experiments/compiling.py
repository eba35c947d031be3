"""Compiling a program that runs for less time than it takes to compile."""

import contextlib
from collections.abc import Callable
from typing import Any

import jax

# The cheapest first. Each version of XLA has its own options, and refuses any other.
CHEAP_OPTIONS: list[dict[str, Any]] = [
    {"xla_backend_optimization_level": 1, "xla_cpu_use_fusion_emitters": False},
    {"xla_backend_optimization_level": 1},
]


def quickly_compiled(function: Callable[..., Any], *examples: Any) -> Callable[..., Any]:
    """`function`, compiled for arguments shaped like `examples`."""
    lowered = jax.jit(function).lower(*examples)
    for options in CHEAP_OPTIONS:
        with contextlib.suppress(jax.errors.JaxRuntimeError):
            return lowered.compile(options)
    return lowered.compile()
