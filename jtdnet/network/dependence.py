"""Which numbers of a function's result can depend on which of its argument, read from its program.

Trying values would miss a threshold or a product with 0. Where an operation is not known to keep
its numbers apart, all of its results count as depending on all that went in.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.extend import core

ELEMENTWISE = frozenset(
    """
    abs acos acosh add add_any and asin asinh atan atan2 atanh cbrt ceil clamp convert_element_type
    copy cos cosh digamma div eq erf erf_inv erfc exp exp2 expm1 floor ge gt integer_pow is_finite
    le lgamma log log1p logistic lt max min mul ne neg not or pow rem round rsqrt select_n
    shift_left shift_right_arithmetic shift_right_logical sign sin sinh sqrt square stop_gradient
    sub tan tanh xor
    """.split()  # noqa: SIM905
)
# These copy or add up numbers, so they carry marks as they do values. The other operands of some
# say where to look.
MOVES = frozenset(
    """
    broadcast_in_dim concatenate cumsum pad reshape rev slice split squeeze stack tile transpose
    unstack
    """.split()  # noqa: SIM905
)
INDICES = {
    "gather": slice(1, None),
    "dynamic_slice": slice(1, None),
    "dynamic_update_slice": slice(2, None),
    "scatter": slice(1, 2),
    "scatter-add": slice(1, 2),
    "select_n": slice(0, 1),
}
CALLS = frozenset(["jit", "closed_call", "custom_jvp_call", "custom_vjp_call"])


class Taint(NamedTuple):
    """Stands for an array that is no constant."""

    reached: np.ndarray
    """`[sources, ...]`: which sources each of its numbers depends on."""


def dependence(function: Callable[[Any], Any], sources: np.ndarray) -> np.ndarray:
    """`[sources, ...]` for the result, from the same for the argument."""
    program = jax.make_jaxpr(function)(np.zeros(sources.shape[1:], jax.numpy.result_type(float)))
    with jax.ensure_compile_time_eval():
        (result,) = _followed(program, [Taint(sources)], len(sources))
    return _marks(result, len(sources))


def _marks(value: Any, sources: int) -> np.ndarray:
    if isinstance(value, Taint):
        return value.reached
    return np.zeros((sources, *np.shape(value)), bool)


def _followed(program: Any, arguments: Sequence[Any], sources: int) -> list[Any]:
    jaxpr = program.jaxpr
    constants = [
        Taint(_marks(c, sources)) if isinstance(c, jax.core.Tracer) else c for c in program.consts
    ]
    values = dict(zip([*jaxpr.constvars, *jaxpr.invars], [*constants, *arguments], strict=True))

    def read(variable: Any) -> Any:
        return variable.val if isinstance(variable, core.Literal) else values[variable]

    for equation in jaxpr.eqns:
        results = _passed_on(equation, list(map(read, equation.invars)), sources)
        values.update(zip(equation.outvars, results, strict=True))
    return list(map(read, jaxpr.outvars))


def _passed_on(equation: Any, operands: list[Any], sources: int) -> list[Any]:
    name, options = equation.primitive.name, equation.params
    known = [not isinstance(operand, Taint) for operand in operands]
    marks = [_marks(operand, sources) for operand in operands]
    shapes = [(sources, *result.aval.shape) for result in equation.outvars]

    def applied(*operands: Any) -> list[Any]:
        result = equation.primitive.bind(*operands, **options)
        return result if equation.primitive.multiple_results else [result]

    def carried(*operands: Any) -> list[np.ndarray]:
        """The operation itself, on marks where its operands have them."""
        axes = [0 if isinstance(operand, Taint) else None for operand in operands]
        given = [o.reached.astype(np.float32) if isinstance(o, Taint) else o for o in operands]
        return [np.asarray(found) > 0 for found in jax.vmap(applied, axes)(*given)]

    def factor(index: int) -> np.ndarray:
        """0 where a constant's zero keeps the other factor out of a product."""
        shape = marks[index].shape[1:]
        return (np.asarray(operands[index]) != 0 if known[index] else np.ones(shape)).astype("f4")

    if name in CALLS:
        return _followed(options.get("jaxpr") or options["call_jaxpr"], operands, sources)
    if name in MOVES | ELEMENTWISE | {"iota", *INDICES} and all(known):
        return applied(*operands)
    if name in ("mul", "dot_general"):
        both = carried(Taint(marks[0]), factor(1)), carried(factor(0), Taint(marks[1]))
        return [Taint(both[0][0] | both[1][0])]
    if name in MOVES or (name in INDICES and all(known[INDICES[name]])):
        given, indices = list(map(Taint, marks)), INDICES.get(name, slice(0))
        given[indices] = operands[indices]
        return list(map(Taint, carried(*given)))
    if name.startswith(("reduce_", "arg")) and "axes" in options:
        return [Taint(marks[0].any(tuple(axis + 1 for axis in options["axes"])))]
    if name not in ELEMENTWISE:
        marks = [each.reshape(sources, -1).any(1) for each in marks]
    # The sources go last, so that a single number broadcasts against an array.
    return [
        Taint(sum((each.T for each in marks), np.zeros(shape[::-1], bool)).T) for shape in shapes
    ]
