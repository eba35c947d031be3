"""All that steers XLA or rewrites a rule for speed. None of it changes a result beyond rounding.

`equivalents` is the only door. Each entry stands in for the function of the same name in
`running/`, and is given that function as its first argument.
"""

import functools
import os
import warnings
from collections.abc import Callable
from typing import Any

import jax

from jtdnet.common.checks import InputError

SWITCH = "JTDNET_TUNED"


@functools.cache
def equivalents() -> dict[str, Callable[..., Any]]:
    """Empty on accelerators, with JTDNET_TUNED=0, and on a JAX that lacks what it takes."""
    setting = os.environ.get(SWITCH, "")
    if setting not in ("", "0", "1"):
        raise InputError(f"{SWITCH} must be 0 or 1, not {setting!r}")
    if setting == "0" or jax.default_backend() != "cpu":
        return {}
    try:
        # Only here are JAX's private parts looked for, so that the library imports without them.
        from jtdnet.tuned import batching, learning, probe, sampling, xla

        probe.check(trusting=setting == "1")
    except Exception as error:  # a changed private interface can fail in any way
        warnings.warn(
            f"jtdnet's tuned path does not work on jax {jax.__version__} ({error!s:.200}). "
            "The plain path gives the same results more slowly; "
            f"set {SWITCH}=0 to take it without this warning.",
            RuntimeWarning,
            stacklevel=2,
        )
        return {}
    return {
        "start_streams": sampling.start_streams,
        "draw_steps": sampling.draw_steps,
        "fold_in": sampling.fold_in,
        "learn_chunk": learning.learn_chunk,
        "longest_chunk": learning.longest_chunk,
        "numbers_a_step": learning.numbers_a_step,
        "as_one": batching.as_one,
        "compile_briefly": xla.compile_briefly,
        "compiler_options": xla.compiler_options,
    }
