"""Letting a run be mapped over devices, without each of its loops having to know."""

from collections.abc import Callable

import jax
from jax.sharding import PartitionSpec

from jtdnet.common.arrays import PyTree, varying_alike


def on_any_mesh(function: Callable[..., PyTree], *arguments: PyTree) -> PyTree:
    """`function(*arguments)`, also under `shard_map` and on explicitly sharded arrays.

    There JAX wants a loop's state to start with the sharding that it ends with, and ours start as
    plain zeros. Explicit sharding is therefore left to the compiler; see also `arrays.scan`.
    """
    arguments = varying_alike(arguments, arguments)
    types = [jax.typeof(leaf) for leaf in jax.tree.leaves(arguments)]
    for mesh in (t.sharding.mesh for t in types if t.sharding.mesh.explicit_axes):
        with jax.sharding.use_abstract_mesh(mesh):
            return jax.sharding.auto_axes(function, out_sharding=PartitionSpec())(*arguments)
    return function(*arguments)
