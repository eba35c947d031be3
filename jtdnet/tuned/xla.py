"""Steering XLA on the CPU, with no flags or global settings. None of this changes a result.

XLA runs a loop body as a list of separately dispatched kernels, which costs more than the
arithmetic of a small network. A call that carries the attribute `xla_cpu_small_call` is compiled
into a single kernel, loops and all. Stages stay in calls that may not be inlined, or XLA would
compute each again inside every consumer.
"""

import importlib
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax.extend import core

from jtdnet.common.arrays import PyTree

ONE_KERNEL = "xla_cpu_small_call"


def _find_call() -> Callable[..., Any]:
    for home in "xla_metadata", "scheduling_groups":  # it is moving from the second to the first
        module = importlib.import_module(f"jax.experimental.{home}")
        if hasattr(module, "xla_metadata_call"):
            return module.xla_metadata_call
    raise ImportError("it has no xla_metadata_call")


_call_with = _find_call()

# What XLA can put inside one kernel. Scatters, sorts and library calls it cannot.
_INLINE = frozenset(
    """
    abs add add_any and argmax argmin atan2 bitcast_convert_type broadcast_in_dim ceil clamp
    closed_call concatenate cond convert_element_type copy cos custom_jvp_call div dynamic_slice
    dynamic_update_slice eq exp exp2 expm1 floor gather ge gt integer_pow iota is_finite jit le
    log log1p logistic lt max min mul ne neg not or pad pow random_bits random_fold_in random_seed
    random_split random_unwrap random_wrap rem reshape rev round rsqrt scan select_n shift_left
    shift_right_logical sign sin slice split sqrt square squeeze stack stop_gradient sub tanh
    transpose unstack while xla_metadata_call xor
    """.split()  # noqa: SIM905
)
_SMALL_REDUCTION = 1024  # XLA hands larger ones to a library
_SMALL_PRODUCT = 2**20


def apart(function: Callable[..., PyTree]) -> Callable[..., PyTree]:
    """Stops XLA from computing `function` again inside each of its consumers."""
    # XLA would split a call with one large result over threads, which fails inside a kernel.
    call = _call_with(lambda *args: (function(*args), jnp.int32(0)), inlineable="false")
    return lambda *args: call(*args)[0]


def after(earlier: PyTree, values: PyTree) -> PyTree:
    """`values`, which XLA now takes to depend on `earlier`."""
    return apart(lambda *both: both)(values, earlier)[0]


def one_kernel(
    function: Callable[..., PyTree], *args: PyTree, otherwise: Callable | None = None
) -> PyTree:
    """`function(*args)` as a single kernel, if XLA can do that with what the function uses."""
    program, shapes = jax.make_jaxpr(function, return_shape=True)(*args)
    jaxpr, values = program.jaxpr, [*program.consts, *jax.tree.leaves(args)]

    def evaluate(values: list[Any]) -> PyTree:
        split = len(program.consts)
        results = core.jaxpr_as_fun(core.ClosedJaxpr(jaxpr, values[:split]))(*values[split:])
        return jax.tree.unflatten(jax.tree.structure(shapes), results)

    if not _inlines(jaxpr):
        return otherwise(*args) if otherwise else evaluate(values)

    # XLA aborts the process if a kernel has an argument that it does not use, which is also what
    # becomes of an empty or constant one. So empty arguments are made inside, the rest pass through
    # a call that hides whether they are constant, and an inner call uses them all.
    passed = {i: v for i, v in enumerate(values) if isinstance(v, jax.core.Tracer) and v.size}

    def inside(passed: dict[int, Any]) -> PyTree:
        local = (jnp.zeros(v.shape, v.dtype) if not jnp.size(v) else v for v in values)
        return evaluate([passed.get(i, v) for i, v in enumerate(local)])

    kernel = _call_with(apart(inside), inlineable="false", **{ONE_KERNEL: "true"})
    return kernel(_opaque(passed))


def _opaque(values: PyTree) -> PyTree:
    # XLA folds a call whose arguments are all constant, but not a call that has none.
    return after(apart(lambda: jnp.int32(0))(), values)


def _inlines(jaxpr: core.Jaxpr) -> bool:
    for equation in jaxpr.eqns:
        name = equation.primitive.name
        if name == "dot_general":
            (contracted, _), (batch, _) = equation.params["dimension_numbers"]
            shapes = [variable.aval.shape for variable in equation.invars]  # type: ignore[attr-defined]
            small, large = sorted(shapes, key=len)
            limit = _SMALL_PRODUCT if len(large) == 2 else _SMALL_REDUCTION
            allowed = len(small) == len(contracted) == 1 and not batch and math.prod(large) <= limit
        elif name in ("reduce_sum", "reduce_max", "reduce_min", "reduce_and", "reduce_or"):
            allowed = equation.invars[0].aval.size <= _SMALL_REDUCTION  # type: ignore[attr-defined]
        else:
            allowed = name in _INLINE
        if not allowed or not all(map(_inlines, core.jaxprs_in_params(equation.params))):
            return False
    return True
