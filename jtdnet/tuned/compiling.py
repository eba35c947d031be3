"""Options for XLA on the CPU. Each is given to one program, so that no setting changes."""

import contextlib
from typing import Any

import jax
from jax._src.config import persistent_cache_min_compile_time_secs as shortest_kept

OPTIONS = {"xla_cpu_prefer_vector_width": 512}  # unasked, XLA uses half of an AVX-512 vector
LEVEL = "xla_backend_optimization_level"
# The cheapest first. Each version of XLA has its own options, and refuses any other.
CHEAP_OPTIONS: list[dict[str, Any]] = [{LEVEL: 1, "xla_cpu_use_fusion_emitters": False}, {LEVEL: 1}]
JAX_SHORTEST_KEPT = 1.0  # seconds; any other value is the user's choice


def options_for(job: str) -> dict[str, Any]:
    if job == "start" or jax.config.read("jax_disable_most_optimizations"):
        return {LEVEL: 0}
    return OPTIONS | {LEVEL: 1}  # higher levels compile for up to half as long again, to no gain


def kept_however_quick(lowered: jax.stages.Lowered) -> jax.stages.Compiled:
    """JAX leaves a quick program out of its cache, and most of ours are quick."""
    with shortest_kept(0 if shortest_kept.value == JAX_SHORTEST_KEPT else shortest_kept.value):
        return lowered.compile()


def with_cheap_options(lowered: jax.stages.Lowered) -> jax.stages.Compiled:
    for options in CHEAP_OPTIONS:
        with contextlib.suppress(jax.errors.JaxRuntimeError):
            return lowered.compile(options)
    return lowered.compile()
