"""Compiling a program that runs for less time than it takes to compile."""

from collections.abc import Callable
from typing import Any

import jax

from jtdnet.running.faster import faster


def quickly_compiled(function: Callable[..., Any], *examples: Any) -> Callable[..., Any]:
    """`function`, compiled for arguments shaped like `examples`."""
    return faster(compile_briefly)(jax.jit(function).lower(*examples))


def compile_briefly(lowered: jax.stages.Lowered) -> jax.stages.Compiled:
    return lowered.compile()
