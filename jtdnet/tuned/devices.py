"""Keeping XLA's partitioner out of a kernel, which cannot hold a transfer between devices."""

import itertools
from collections.abc import Callable
from typing import Any

import jax
from jax.experimental.custom_partitioning import ArrayMapping, SdyShardingRule, custom_partitioning
from jax.extend import core
from jax.sharding import AbstractMesh, NamedSharding, PartitionSpec, use_abstract_mesh

from jtdnet.common.arrays import PyTree

Function = Callable[[PyTree, PyTree], PyTree]


def by_device(fast: Function, plain: Function, run_axis: bool) -> Function:
    """`fast`, which each device computes alone: for its share of the leading run axis, or whole."""
    if jax.device_count() == 1:
        return fast

    def partitioned(shared: PyTree, own: PyTree) -> PyTree:
        program, shapes = jax.make_jaxpr(fast, return_shape=True)(shared, own)
        given, structure = jax.tree.flatten((shared, own))
        values, results, constants = program.consts + given, program.out_avals, len(program.consts)
        dtypes = [jax.typeof(value).dtype for value in values] + [r.dtype for r in results]
        if any(jax.dtypes.issubdtype(dtype, jax.dtypes.prng_key) for dtype in dtypes):
            return plain(shared, own)  # a partitioning rule cannot describe a typed key
        first_own = len(values) - len(jax.tree.leaves(own))
        split = [run_axis and index >= first_own for index in range(len(values))]

        @custom_partitioning
        def whole(*values: Any) -> list[Any]:
            closed = core.ClosedJaxpr(program.jaxpr, values[:constants])
            return core.jaxpr_as_fun(closed)(*values[constants:])

        def share(*values: Any) -> list[Any]:
            with use_abstract_mesh(AbstractMesh((), ())):
                return jax.tree.leaves(fast(*jax.tree.unflatten(structure, values[constants:])))

        def partition(mesh: Any, operands: Any, _: Any) -> tuple:
            specs = [
                x.sharding.spec for x, is_split in zip(operands, split, strict=True) if is_split
            ]
            runs = next((spec[0] for spec in specs if spec and spec[0]), None)
            by_run, same = (NamedSharding(mesh, PartitionSpec(*axes)) for axes in ([runs], []))
            if operands[-1].shape and operands[-1].shape[0] % mesh.size:
                by_run = same
            inputs = tuple(by_run if is_split else same for is_split in split)
            return mesh, share, [by_run if run_axis else same] * len(results), inputs

        rule = _rule(
            [jax.typeof(v).ndim for v in values], split, [r.ndim for r in results], run_axis
        )
        whole.def_partition(
            partition,
            infer_sharding_from_operands=lambda *arguments: partition(*arguments)[2],
            sharding_rule=rule,
        )
        return jax.tree.unflatten(jax.tree.structure(shapes), whole(*values))

    return partitioned


def _rule(ranks: list[int], split: list[bool], result_ranks: list[int], run_axis: bool) -> Any:
    """The run axis is common to its arrays, and every other axis is unrelated to any."""
    names = (f"axis{number}" for number in itertools.count())

    def mapping(rank: int, is_split: bool) -> ArrayMapping:
        return ArrayMapping(*("runs" if is_split and not k else next(names) for k in range(rank)))

    results = tuple(mapping(rank, run_axis) for rank in result_ranks)
    return SdyShardingRule(tuple(map(mapping, ranks, split)), results)
