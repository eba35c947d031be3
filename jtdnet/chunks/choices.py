"""How the plain path sizes and compiles its programs. `tuned/` makes other choices."""

from collections.abc import Callable
from typing import Any

import jax

from jtdnet.common.arrays import PyTree
from jtdnet.learners.parts.base import Learner

WIDTHS = 1, 8, 64  # few, so that another number of runs seldom compiles again
ACCELERATOR_WIDTHS = *WIDTHS, 512, 4096
CHEAP_STEP = 5000  # numbers; past this, the cost of a call no longer matters


def group_width(learner: Learner, runs: int, cost: float) -> int:
    """How many runs one program takes at once. At most half of them are idle."""
    widths = WIDTHS if jax.default_backend() == "cpu" else ACCELERATOR_WIDTHS
    return max(width for width in widths if width <= 2 * runs)


def longest_chunk(learner: Learner, usual: int) -> int:
    return usual


def numbers_a_step(learner: Learner, state_size: int) -> float:
    return state_size * learner.passes


def compiler_options(job: str) -> dict[str, Any]:
    """For the program that does this job: "start", "draw" or "learn"."""
    return {}


def compile_and_keep(lowered: jax.stages.Lowered) -> jax.stages.Compiled:
    return lowered.compile()


def compile_briefly(lowered: jax.stages.Lowered) -> jax.stages.Compiled:
    """For a program that runs for less time than it takes to compile."""
    return lowered.compile()


def as_one(function: Callable, shared: PyTree, own: PyTree) -> PyTree:
    """For a long loop of small steps."""
    return function(shared, own)
