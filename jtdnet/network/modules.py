"""Users' networks whose weights hold more than arrays, as an Equinox module does."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jtdnet.common.arrays import PyTree
from jtdnet.common.checks import InputError


def with_arrays_alone(
    init: Callable[[Array], PyTree], apply: Callable
) -> tuple[Callable, Callable]:
    """The two functions, for weights in which each leaf that is no real number is None."""
    leaves: list[Any] = []
    structures: list[Any] = []

    def look(key: Array) -> None:
        found, structure = jax.tree.flatten_with_path(init(key))
        structures.append(structure)
        for path, leaf in found:
            is_number = isinstance(leaf, float) or hasattr(leaf, "dtype")
            learned = is_number and jnp.issubdtype(jnp.result_type(leaf), jnp.floating)
            if isinstance(leaf, jax.core.Tracer) and not learned:
                raise InputError(
                    f"weights{jax.tree_util.keystr(path)} holds {leaf.dtype}, which cannot be "
                    "learned; make it a float, or keep it out of the weights and let `apply` "
                    "close over it"
                )
            leaves.append(None if learned else leaf)

    jax.eval_shape(look, jax.random.key(0))
    if all(leaf is None for leaf in leaves):
        return init, apply

    def learned_part(key: Array) -> PyTree:
        pairs = zip(jax.tree.leaves(init(key)), leaves, strict=True)
        return structures[0].unflatten([new if fixed is None else None for new, fixed in pairs])

    def apply_whole(weights: PyTree, *arguments: Any) -> Any:
        learned = iter(jax.tree.leaves(weights))
        whole = [next(learned) if fixed is None else fixed for fixed in leaves]
        return apply(structures[0].unflatten(whole), *arguments)

    return learned_part, apply_whole
