"""Letting `vmap` and `grad` each find the form of a computation that suits them."""

import functools
import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax.custom_batching import custom_vmap

from jtdnet.common.arrays import PyTree, varying_alike
from jtdnet.tuned.devices import Function, by_device
from jtdnet.tuned.xla import one_kernel

Many = Callable[[tuple[int, ...], PyTree, PyTree], PyTree]


def by_layout(plain: Function, one: Function, many: Many, shared: PyTree, own: PyTree) -> PyTree:
    """`plain(shared, own)`, computed by `one`, or under any depth of `vmap` by `many`.

    `many` gets the sizes of the `vmap`s, `shared`, and `own` with their axes merged into one.
    Derivatives, and functions that close over traced values, use `plain`.
    """
    if any(isinstance(c, jax.core.Tracer) for c in jax.make_jaxpr(plain)(shared, own).consts):
        return plain(shared, own)

    def for_sizes(sizes: tuple[int, ...]) -> Function:
        if not sizes:
            return by_device(_typed_as_arguments(one), plain, run_axis=False)
        merged = _typed_as_arguments(functools.partial(many, sizes))
        return by_device(merged, jax.vmap(plain, (None, 0)), run_axis=True)

    fast = jax.custom_jvp(_batching_with(for_sizes, ()))

    @fast.defjvp
    def derivative(primals: PyTree, tangents: PyTree) -> PyTree:
        result, change = jax.jvp(plain, primals, tangents)
        # `vmap` must find every result mapped, as it does those of `many`.
        true = jnp.array([(x == x).ravel()[:0].all() for x in jax.tree.leaves(primals)]).all()
        return jax.tree.map(lambda x: jnp.where(true, x, x), result), change

    return fast(shared, own)


def _typed_as_arguments(function: Function) -> Function:
    """Under `shard_map`, every form must agree on which results vary between devices."""
    return lambda shared, own: varying_alike(function(shared, own), (shared, own))


def _batching_with(
    for_sizes: Callable[[tuple[int, ...]], Function], sizes: tuple[int, ...]
) -> Function:
    """The function for the `vmap`s so far. One more merges its axis into their run axis."""
    function, axes = for_sizes(sizes), min(len(sizes), 1)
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
            result = _batching_with(for_sizes, (size, *sizes))(shared, flat)
            result = jax.tree.map(lambda x: x.reshape(*lead, *x.shape[1:]), result)
        return result, jax.tree.map(lambda _: True, result)

    return wrapped


def fused(function: Function, shared: PyTree, own: PyTree, many: Function | None = None) -> PyTree:
    """`function(shared, own)` as one kernel. Under `vmap`, the runs go in turn or to `many`."""
    one, turns = (functools.partial(one_kernel, f) for f in (function, in_turn(function)))
    return by_layout(function, one, lambda _, *both: (many or turns)(*both), shared, own)


def in_turn(one: Function) -> Function:
    """Many runs, one after another, so that each stays in the cache."""
    return lambda shared, own: jax.lax.map(lambda each: one(shared, each), own)
