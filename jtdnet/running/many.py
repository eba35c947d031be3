"""`run` for many keys and hyperparameters, on all cores."""

import contextlib
import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jtdnet.chunks.types import Learned
from jtdnet.common import checks
from jtdnet.common.arrays import PyTree, is_traced
from jtdnet.common.checks import InputError
from jtdnet.learners.parts.base import Learner, checked_hyperparameters
from jtdnet.running import blocks
from jtdnet.running.advance import Plan, RunState, bin_ends
from jtdnet.running.pairing import check_pairing, truth_table
from jtdnet.running.run import DEFAULT_BIN, Result, check_state, expected_state, result_of, run
from jtdnet.worlds.base import World

MOST_RUNS_IN_BLOCK = 256


def run_many(
    world: World,
    learner: Learner,
    keys: Array | RunState,
    *,
    steps: int,
    bin: int = DEFAULT_BIN,
    record: bool = False,
    truth: bool = True,
    tuned: bool = True,
    workers: int | None = None,
    **hyperparameters: Any,
) -> Result:
    """`run` for every key and every combination of hyperparameters, on all cores.

    Under `jit`, `vmap` or `grad` it is a nested `vmap` of `run`, which uses one core.

    Args:
        world: Where the experience comes from.
        learner: The networks and their rule.
        keys: `[keys]`, from `jax.random.split`; or the `state` of an earlier call, to go on from.
        steps: The steps of each run.
        bin: The steps in each bin of errors.
        record: Whether to keep every prediction.
        truth: Whether to score against the true values, where the world has them.
        tuned: False takes the plain path.
        workers: The number of threads; by default, one for each core or device.
        **hyperparameters: Each is a number, or a 1-D array of values to try.

    Returns:
        A `Result` whose every array begins with the axis of keys, and then an axis for each array
        of hyperparameters, in the order given.

    Example:
        >>> world = jt.random_walk()
        >>> learner, keys = jt.td(jt.tree(world.space, 2)), jax.random.split(jax.random.key(0), 4)
        >>> jt.run_many(world, learner, keys, steps=3000, alpha=[0.1, 0.5]).rmse.shape
        (4, 2, 3)
    """
    plan = Plan(checks.whole("steps", steps), checks.whole("bin", bin), record, tuned)
    workers = None if workers is None else checks.whole("workers", workers, maximum=4096)
    axes = {name: _axis(name, v) for name, v in hyperparameters.items() if _is_array(v)}
    fixed = {name: value for name, value in hyperparameters.items() if name not in axes}
    shape = (_count(keys), *map(len, axes.values()))
    if isinstance(keys, RunState):
        check_state(keys, expected_state(world, learner), shape)
    if is_traced((world, learner, keys, hyperparameters)) or is_traced(jnp.zeros(())):
        settings: dict[str, Any] = {"steps": steps, "bin": bin, "record": record, "truth": truth}
        settings |= fixed
        return _nested(functools.partial(run, world, learner, tuned=tuned, **settings), keys, axes)

    check_pairing(world, learner)
    first = checked_hyperparameters(learner, fixed | {name: v[0] for name, v in axes.items()})
    for name, values in axes.items():
        for value in values:
            checked_hyperparameters(learner, first | {name: value})
    key_index, *grids = np.meshgrid(np.arange(shape[0]), *axes.values(), indexing="ij")
    columns = first | dict(zip(axes, grids, strict=True))
    numbers = {name: np.broadcast_to(np.float64(v), shape).ravel() for name, v in columns.items()}
    problem = blocks.Problem(world, learner, truth_table(world, learner) if truth else None)

    def start(runs: np.ndarray) -> RunState:
        if isinstance(keys, RunState):
            return jax.tree.map(lambda leaf: leaf[np.unravel_index(runs, shape)], keys)
        return blocks.start_block(problem, keys[key_index.ravel()[runs]], tuned)

    keys = jax.device_get(keys)  # committed to a device, they would draw every block to it
    with contextlib.closing(blocks.Threads(workers)) as threads:
        learned = _in_blocks(problem, start, numbers, shape, plan, threads)
    result = _results(plan, learned)
    return jax.tree.map(lambda leaf: leaf.reshape(*shape, *leaf.shape[1:]), result)


def _in_blocks(
    problem: blocks.Problem,
    start: Callable[[np.ndarray], RunState],
    numbers: dict[str, np.ndarray],
    shape: tuple[int, ...],
    plan: Plan,
    threads: blocks.Threads,
) -> Learned:
    total, per_key, bins = (
        math.prod(shape),
        math.prod(shape[1:]),
        len(bin_ends(plan.steps, plan.bin)),
    )
    in_run = blocks.state_size(problem) + bins
    size = blocks.block_size(total, in_run, threads.workers, MOST_RUNS_IN_BLOCK)
    copies = per_key if 4 * per_key <= size or size % per_key == 0 else 1
    size = copies * math.ceil(size / copies)

    def block(first: int) -> Learned:
        # A short last block repeats the first runs, so that all share one compiled program.
        runs = np.arange(first, first + size) % total
        own = {name: values[runs] for name, values in numbers.items()}
        done, sums, predictions = 0, None, []
        for steps, learned in blocks.calls(problem, start(runs), own, plan, copies=copies):
            new = jax.device_get(learned.sums)
            if sums is None:
                sums = jax.tree.map(lambda x: np.zeros((size, bins, *x.shape[2:]), x.dtype), new)
            for rows, values in zip(sums, new, strict=True):
                touched = rows[:, done // plan.bin :][:, : values.shape[1]]
                touched += values[:, : touched.shape[1]]
            predictions.append(jax.device_get(learned.predictions))
            done += steps
            if threads.stopping.is_set():
                break
        assert sums is not None
        recorded: Any = np.concatenate(predictions, 1) if plan.record else None
        return Learned(jax.device_get(learned.state), sums, recorded)

    futures = [threads.submit(functools.partial(block, first)) for first in range(0, total, size)]
    parts = [future.result() for future in futures]
    return _joined(parts, total)


@functools.partial(jax.jit, static_argnums=1)
def _joined(parts: list[Learned], total: int) -> Learned:
    return jax.tree.map(lambda *leaves: jnp.concatenate(leaves)[:total], *parts)


@functools.partial(jax.jit, static_argnums=0)
def _results(plan: Plan, learned: Learned) -> Result:
    return jax.vmap(functools.partial(result_of, plan))(learned)


def _nested(one: Callable[..., Result], start: PyTree, axes: dict[str, Any]) -> Result:
    def mapped(start: PyTree, *values: Array) -> Result:
        return one(start, **dict(zip(axes, values, strict=True)))

    going_on = 0 if isinstance(start, RunState) else None
    for k in reversed(range(len(axes))):
        mapped = jax.vmap(mapped, (going_on, *(0 if i == k else None for i in range(len(axes)))))
    return jax.vmap(mapped, (0, *[None] * len(axes)))(start, *map(jnp.asarray, axes.values()))


def _is_array(value: Any) -> bool:
    return isinstance(value, list | tuple | range) or np.ndim(value) > 0


def _axis(name: str, given: Any) -> Any:
    values = jnp.asarray(given) if is_traced(given) else np.asarray(given)
    if values.ndim != 1 or not len(values):
        raise InputError(
            f"{name} must be a number or a 1-D array of them, not shape {values.shape}"
        )
    return values


def _count(keys: Any) -> int:
    if isinstance(keys, RunState):
        return (*np.shape(keys.world.steps), 1)[0]
    dtype, shape = getattr(keys, "dtype", float), list(getattr(keys, "shape", ()))
    typed = jnp.issubdtype(dtype, jax.dtypes.prng_key) and len(shape) == 1
    if not (typed or (dtype == jnp.uint32 and shape[1:] == [2])) or not shape[0]:
        raise InputError(
            "give a 1-D array of keys, as from jax.random.split(jax.random.key(0), 10)"
        )
    return shape[0]
