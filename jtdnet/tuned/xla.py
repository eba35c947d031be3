"""Steering XLA on the CPU, with no flags or global settings. None of this changes a result.

XLA runs a loop body as a list of separately dispatched kernels, which costs more than the
arithmetic of a small network. A call that carries the attribute `xla_cpu_small_call` is compiled
into a single kernel, loops and all.
"""

import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax.custom_batching import custom_vmap
from jax.experimental import scheduling_groups, xla_metadata
from jax.extend import core

from jtdnet.arrays import PyTree

# The function is moving from the second module to the first.
_call_with: Any = getattr(xla_metadata, "xla_metadata_call", None) or (
    scheduling_groups.xla_metadata_call
)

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


def compiler_options() -> dict[str, Any]:
    """For an outermost `jit`. Unasked, XLA uses only half of an AVX-512 vector."""
    return {"xla_cpu_prefer_vector_width": 512} if jax.default_backend() == "cpu" else {}


def apart(function: Callable[..., PyTree]) -> Callable[..., PyTree]:
    """Stops XLA from computing `function` again inside each of its consumers."""
    # XLA would split a call with one large result over threads, which fails inside a kernel.
    call = _call_with(lambda *args: (function(*args), jnp.int32(0)), inlineable="false")
    return lambda *args: call(*args)[0]


def one_kernel(function: Callable[..., PyTree], *args: PyTree) -> PyTree:
    """`function(*args)` as a single kernel, if XLA can do that with what the function uses."""
    program, shapes = jax.make_jaxpr(function, return_shape=True)(*args)
    jaxpr, values = program.jaxpr, [*program.consts, *jax.tree.leaves(args)]

    def evaluate(values: list[Any]) -> PyTree:
        split = len(program.consts)
        results = core.jaxpr_as_fun(core.ClosedJaxpr(jaxpr, values[:split]))(*values[split:])
        return jax.tree.unflatten(jax.tree.structure(shapes), results)

    if not _inlines(jaxpr):
        return evaluate(values)

    # XLA aborts the process if a kernel has an argument that it does not use, which is also what
    # becomes of an empty or constant one. So empty arguments are made inside, the rest pass through
    # a call that hides whether they are constant, and an inner call uses them all.
    passed = {i: v for i, v in enumerate(values) if isinstance(v, jax.core.Tracer) and v.size}

    def inside(passed: dict[int, Any]) -> PyTree:
        local = (jnp.zeros(v.shape, v.dtype) if not jnp.size(v) else v for v in values)
        return evaluate([passed.get(i, v) for i, v in enumerate(local)])

    kernel = _call_with(apart(inside), inlineable="false", xla_cpu_small_call="true")
    return kernel(_opaque(passed))


def _opaque(values: PyTree) -> PyTree:
    # XLA folds a call whose arguments are all constant, but not a call that has none.
    unknown = apart(lambda: jnp.int32(0))()
    return apart(lambda *both: both)(values, unknown)[0]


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


Function = Callable[[PyTree, PyTree], PyTree]


def tuned(plain: Function, one: Function, many: Function, shared: PyTree, own: PyTree) -> PyTree:
    """`plain(shared, own)`, computed by `one`, or under any depth of `vmap` by `many`.

    `many` gets one leading axis on `own`. Derivatives, accelerators, and functions that close over
    traced values use `plain`.
    """
    if jax.default_backend() != "cpu":
        return plain(shared, own)
    if any(isinstance(c, jax.core.Tracer) for c in jax.make_jaxpr(plain)(shared, own).consts):
        return plain(shared, own)
    fast = jax.custom_jvp(_batching_with(one, many, axes=0))

    @fast.defjvp
    def derivative(primals: PyTree, tangents: PyTree) -> PyTree:
        result, change = jax.jvp(plain, primals, tangents)
        # `vmap` must find every result mapped, as it does those of `many`.
        true = jnp.array([(x == x).ravel()[:0].all() for x in jax.tree.leaves(primals)]).all()
        return jax.tree.map(lambda x: jnp.where(true, x, x), result), change

    return fast(shared, own)


def _batching_with(function: Function, many: Function, axes: int) -> Function:
    """`function`, which has `axes` (0 or 1) run axes; `vmap` merges a new one into them."""
    wrapped = custom_vmap(function)

    @wrapped.def_vmap
    def rule(size: int, batched: list[PyTree], shared: PyTree, own: PyTree) -> PyTree:
        def broadcast(mapped: bool, leaf: jax.Array) -> jax.Array:
            return leaf if mapped else jnp.broadcast_to(leaf, (size, *leaf.shape))

        own = jax.tree.map(broadcast, batched[1], own)
        if any(jax.tree.leaves(batched[0])):
            each = jax.tree.map(broadcast, batched[0], shared)
            result = jax.lax.map(lambda args: function(*args), (each, own))
        else:
            lead = jax.tree.leaves(own)[0].shape[: axes + 1]
            flat = jax.tree.map(lambda x: x.reshape(math.prod(lead), *x.shape[axes + 1 :]), own)
            result = _batching_with(many, many, axes=1)(shared, flat)
            result = jax.tree.map(lambda x: x.reshape(*lead, *x.shape[1:]), result)
        return result, jax.tree.map(lambda _: True, result)

    return wrapped


def fused(function: Function, shared: PyTree, own: PyTree, side_by_side: bool = False) -> PyTree:
    """`function(shared, own)` as one kernel, in which `vmap` takes runs in turn or side by side."""
    many = jax.vmap(function, (None, 0)) if side_by_side else in_turn(function)
    one, many = (functools.partial(one_kernel, f) for f in (function, many))
    return tuned(function, one, many, shared, own)


def in_turn(one: Function) -> Function:
    """Many runs, one after another, so that each stays in the cache."""
    return lambda shared, own: jax.lax.map(lambda each: one(shared, each), own)
