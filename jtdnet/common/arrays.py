"""Small array and pytree helpers shared by the core.

Functions that take "trailing run axes" accept, say, `y[n]` for one run or `y[n, runs]` for many.
"""

import dataclasses
from collections.abc import Callable, Iterable
from typing import Any, TypeVar, dataclass_transform

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.custom_batching import custom_vmap
from jax.extend.core import get_opaque_trace_state

T = TypeVar("T")
Table = np.ndarray | Array
PyTree = Any
SPARE_COUNTS = 2**17  # more than any chunk of steps
LAST_COUNT = 2**31 - 2 * SPARE_COUNTS


def static(default: Any = dataclasses.MISSING) -> Any:
    """Marks a field of a `pytree` as structure: a new value compiles again."""
    return dataclasses.field(default=default, metadata={"static": True})


@dataclass_transform(frozen_default=True, eq_default=False, field_specifiers=(static,))
def pytree(cls: type[T]) -> type[T]:
    """A frozen dataclass that can pass through `jit`, `vmap` and `grad`."""
    plain = cls.__repr__ is object.__repr__  # a base class's way of printing is kept
    fields = dataclasses.fields(dataclasses.dataclass(frozen=True, eq=False, repr=plain)(cls))  # type: ignore[arg-type]
    fixed = [field.name for field in fields if field.metadata.get("static")]
    traced = [field.name for field in fields if field.name not in fixed]

    def flatten(self: T) -> tuple[list[tuple[Any, PyTree]], tuple]:
        children = [(jax.tree_util.GetAttrKey(name), getattr(self, name)) for name in traced]
        return children, tuple(getattr(self, name) for name in fixed)

    def unflatten(structure: tuple, children: Iterable[PyTree]) -> T:
        return cls(**dict(zip(fixed + traced, (*structure, *children), strict=True)))

    # Not `register_dataclass`: it takes two classes with the same fields for one structure, and
    # `jit` then now and again runs the program of one rule for another.
    jax.tree_util.register_pytree_with_keys(cls, flatten, unflatten)
    return cls


def is_traced(tree: PyTree) -> bool:
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))


def is_transformed() -> bool:
    """Whether this call is inside `jit`, `vmap`, `grad` or the like, whatever its arguments."""
    here = get_opaque_trace_state()
    with jax.core.eval_context():
        return here != get_opaque_trace_state()


def evaluated(function: Callable[..., PyTree], *arguments: PyTree) -> PyTree:
    """A user's function at known values, as NumPy's float64, even while a run is being traced.

    It raises `jax.errors.TracerArrayConversionError` if the function holds traced values.
    """

    def traced_first() -> PyTree:
        # Called directly, it would fail on a NumPy table that JAX has seen in the other precision.
        given = in_precision(arguments)
        program, shapes = jax.make_jaxpr(lambda *x: function(*x), return_shape=True)(*given)
        tables = zip(program.consts, program.jaxpr.constvars, strict=True)
        copies = [np.array(table, place.aval.dtype) for table, place in tables]  # type: ignore[attr-defined]
        with jax.ensure_compile_time_eval():
            found = jax.core.eval_jaxpr(program.jaxpr, copies, *jax.tree.leaves(given))
        return jax.tree.unflatten(jax.tree.structure(shapes), [np.asarray(x, float) for x in found])

    try:
        with jax.enable_x64():
            return traced_first()
    except jax.errors.TracerArrayConversionError:
        raise
    except TypeError:  # it may insist on float32
        return traced_first()


def in_precision(tree: T) -> T:
    """Copies NumPy tables to the current precision.

    JAX remembers how it first converted an array, which goes wrong once `enable_x64` is switched.
    """

    def convert(leaf: Any) -> Any:
        if isinstance(leaf, np.ndarray):
            return np.array(leaf, jax.dtypes.canonicalize_dtype(leaf.dtype))
        return leaf

    return jax.tree.map(convert, tree)


def spread(table: Any, run_axes: int) -> Array:
    """Gives a table that all runs share its trailing run axes."""
    table = jnp.asarray(in_precision(table))
    return table.reshape(table.shape + (1,) * run_axes)


def one_hot(index: Array, size: int) -> Array:
    """`[size, ...]`, for an index with trailing run axes."""
    return (spread(np.arange(size), jnp.ndim(index)).astype(index.dtype) == index[None]).astype(
        float
    )


def take(array: Any, index: Any) -> Array:
    """`array[index]` for an index known to be in range, without the cost of checking it."""
    array = jnp.asarray(in_precision(array))
    if np.ndim(index) == 0:
        return lax.dynamic_index_in_dim(array, index, keepdims=False, allow_negative_indices=False)
    return array.at[index].get(mode="promise_in_bounds", wrap_negative_indices=False)


def add_at(array: Array, index: Array, value: Array) -> Array:
    """`array.at[index].add(value)` as a slice update, which XLA does in place with no scatter."""
    row = take(array, index) + value
    return lax.dynamic_update_index_in_dim(array, row, index, 0, allow_negative_indices=False)


def push(newest: PyTree, window: PyTree) -> PyTree:
    """Puts `newest` first in a fixed-size window and drops the oldest entry."""
    return jax.tree.map(lambda new, old: jnp.concatenate([new[None], old])[:-1], newest, window)


def select(chosen: Array, these: T, those: T) -> T:
    """`where` over two trees. `chosen` has only the trailing run axes."""
    return jax.tree.map(
        lambda a, b: jnp.where(jnp.broadcast_to(chosen, a.shape), a, b), these, those
    )


def count_on(steps: Array, more: Array | int, period: int) -> Array:
    """`steps + more`, which near the limit of int32 steps back by whole periods and never wraps."""
    return (
        steps
        - jnp.where(steps > LAST_COUNT, jnp.int32(-(-SPARE_COUNTS // period) * period), 0)
        + more
    )


def doubling_interval(steps: Array, longest: int) -> Array:
    """1 until step 32, then twice as long whenever the steps double, up to a power of two."""
    thresholds = 32 << jnp.arange(longest.bit_length() - 1, dtype=jnp.int32)
    return jnp.int32(1) << (steps >= thresholds).sum(dtype=jnp.int32)


def when(due: Array, change: Callable[[T], T], tree: T) -> T:
    """`change(tree)` if it is due. Under `vmap`, it is still skipped unless some run needs it."""
    tree = varying_alike(tree, (due, tree))
    return lax.cond(_in_any_run(due), lambda: select(due, change(tree), tree), lambda: tree)


@custom_vmap
def _in_any_run(due: Array) -> Array:
    return due


@_in_any_run.def_vmap
def _over_all_runs(size: int, batched: list[bool], due: Array) -> tuple[Array, bool]:
    return _in_any_run(due.any()), False


def pairwise_sum(terms: Iterable[Array]) -> Array:
    """A sum as a tree of element-wise adds, which XLA vectorises better than a reduction."""
    terms = list(terms)
    if len(terms) == 1:
        return terms[0]
    return pairwise_sum(terms[: len(terms) // 2]) + pairwise_sum(terms[len(terms) // 2 :])


def varying_alike(tree: T, like: PyTree) -> T:
    """Under `shard_map`, `tree` typed as varying between devices wherever any of `like` does."""

    def axes(leaf: Any) -> frozenset:
        return jax.typeof(leaf).manual_axis_type.varying if is_traced(leaf) else frozenset()

    if not (varying := frozenset().union(*map(axes, jax.tree.leaves(like)))):
        return tree
    return jax.tree.map(lambda x: lax.pcast(x, tuple(varying - axes(x)), to="varying"), tree)


def scan(step: Callable, start: PyTree, inputs: PyTree, **options: Any) -> tuple[PyTree, PyTree]:
    """`lax.scan`, whose state may hold constants under `shard_map` too."""
    start = varying_alike(start, (start, inputs))
    return lax.scan(lambda *given: varying_alike(step(*given), start), start, inputs, **options)


def put(rows: Array, index: Array, row: Array) -> Array:
    row = row.astype(rows.dtype)
    return lax.dynamic_update_index_in_dim(rows, row, index, 0, allow_negative_indices=False)


def scan_some(
    step: Callable, start: PyTree, inputs: PyTree, count: Array | None, output: PyTree
) -> tuple[PyTree, PyTree]:
    """`scan` over the first `count` inputs, or all. `output` is shaped like one step's."""
    if count is None:
        return scan(step, start, inputs)

    def body(index: Array, both: tuple[PyTree, PyTree]) -> tuple[PyTree, PyTree]:
        carry, new = step(both[0], jax.tree.map(lambda rows: take(rows, index), inputs))
        return carry, jax.tree.map(lambda rows, row: put(rows, index, row), both[1], new)

    length = len(jax.tree.leaves(inputs)[0])
    empty = jax.tree.map(lambda row: jnp.zeros((length, *row.shape), row.dtype), output)
    return lax.fori_loop(jnp.int32(0), count, body, (start, empty))


def on_host(function: Callable[..., Any], *trees: T) -> T:
    """`jax.tree.map` in NumPy, which compiles nothing. A random key goes as its words."""

    def apply(*leaves: Any) -> Any:
        found = function(*map(as_numpy, leaves))
        if is_key(leaves[0]):
            return jax.random.wrap_key_data(found, impl=jax.random.key_impl(leaves[0]))
        return found

    return jax.tree.map(apply, *trees)


def is_key(value: Any) -> bool:
    return jax.dtypes.issubdtype(getattr(value, "dtype", float), jax.dtypes.prng_key)


def as_numpy(leaf: Any) -> np.ndarray:
    return np.asarray(jax.random.key_data(leaf) if is_key(leaf) else leaf)


def over_runs(function: Any, run_axes: int) -> Any:
    """Lets a function written for one run take trailing run axes."""
    for _ in range(run_axes):
        function = jax.vmap(function, in_axes=-1, out_axes=-1)
    return function
