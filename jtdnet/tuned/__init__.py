"""All that steers XLA or rewrites a rule for speed. None of it changes a result beyond rounding.

`equivalents` is the only door. It maps functions of `chunks/` to those that stand in for them.
"""

import functools
import os
import warnings
from collections.abc import Callable
from typing import Any

import jax

from jtdnet.chunks import choices, streams
from jtdnet.chunks.acting import act_chunk, act_group
from jtdnet.chunks.learning import learn_chunk, learn_group
from jtdnet.common.checks import InputError

SWITCH = "JTDNET_TUNED"


@functools.cache
def equivalents() -> dict[Callable[..., Any], Callable[..., Any]]:
    """Empty on accelerators, with JTDNET_TUNED=0, and on a JAX that lacks what it takes."""
    setting = os.environ.get(SWITCH, "")
    if setting not in ("", "0", "1"):
        raise InputError(f"{SWITCH} must be 0 or 1, not {setting!r}")
    if setting == "0" or jax.default_backend() != "cpu":
        return {}
    try:
        # Only here are JAX's private parts looked for, so that the library imports without them.
        from jtdnet.tuned import acting, batching, compiling, learning, probe, sampling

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
        streams.start_run: functools.partial(batching.fused, streams.start_run),
        streams.draw_steps: sampling.draw_fused,
        streams.draw_group: sampling.draw_in_one_kernel,
        learn_chunk: learning.learn_by_layout,
        learn_group: learning.learn_in_one_kernel,
        act_chunk: acting.act_fused,
        act_group: acting.act_in_one_kernel,
        choices.group_width: learning.lanes_or_one,
        choices.longest_chunk: learning.long_enough_chunk,
        choices.numbers_a_step: learning.numbers_touched,
        choices.compiler_options: compiling.options_for,
        choices.compile_and_keep: compiling.kept_however_quick,
        choices.compile_briefly: compiling.with_cheap_options,
        choices.as_one: batching.fused,
    }
