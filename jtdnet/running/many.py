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

from jtdnet.chunks.streams import RunState
from jtdnet.chunks.types import Learned
from jtdnet.common import checks
from jtdnet.common.arrays import PyTree, is_key, is_traced, is_transformed, on_host
from jtdnet.common.checks import InputError
from jtdnet.learners.parts.base import Learner, checked_hyperparameters
from jtdnet.running.forms import block_size, expected_state, sized
from jtdnet.running.pairing import Problem, problem_of
from jtdnet.running.result import Result, result_of
from jtdnet.running.run import DEFAULT_BIN, check_state, run, to_the_end
from jtdnet.running.runs import WorldRuns
from jtdnet.running.threads import Threads
from jtdnet.running.traced import Plan
from jtdnet.worlds.base import World

MOST_RUNS_IN_THREAD = 256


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
    problem = problem_of(world, learner, truth)
    if isinstance(keys, RunState):
        check_state(keys, expected_state(problem), shape)
    if is_transformed() or is_traced((world, learner, keys, hyperparameters)):
        settings: dict[str, Any] = {"steps": steps, "bin": bin, "record": record, "truth": truth}
        settings |= fixed
        return _nested(functools.partial(run, world, learner, tuned=tuned, **settings), keys, axes)

    first = checked_hyperparameters(learner, fixed | {name: v[0] for name, v in axes.items()})
    for name, values in axes.items():
        for value in values:
            checked_hyperparameters(learner, first | {name: value})
    key_index, *grids = np.meshgrid(np.arange(shape[0]), *axes.values(), indexing="ij")
    columns = first | dict(zip(axes, grids, strict=True))
    numbers = {name: np.broadcast_to(np.float64(v), shape).ravel() for name, v in columns.items()}
    if isinstance(keys, RunState):
        starts: PyTree = on_host(
            lambda x: x.reshape(math.prod(shape), *x.shape[len(shape) :]), keys
        )
    else:
        starts = on_host(lambda x: x[key_index.ravel()], keys)
    with contextlib.closing(Threads(workers)) as threads:
        learned = _in_blocks(problem, starts, numbers, shape, plan, threads)
    return jax.device_put(result_of(plan, learned, np, problem))


def _in_blocks(
    problem: Problem,
    starts: PyTree,
    numbers: dict[str, np.ndarray],
    shape: tuple[int, ...],
    plan: Plan,
    threads: Threads,
) -> Learned:
    total, bins = math.prod(shape), plan.steps // plan.bin
    form, load = sized(problem, total, *plan[1:])
    size = block_size(total, form, load, bins, threads.workers, MOST_RUNS_IN_THREAD)
    order = _by_keys(np.arange(total).reshape(shape[0], -1), form.width)

    def block(chosen: np.ndarray) -> Learned:
        runs = WorldRuns.grouped(problem, form, *on_host(lambda x: x[chosen], (starts, numbers)))
        learned = to_the_end(runs, plan, threads.stopping.is_set)
        return learned._replace(state=runs.state(len(chosen)))

    def joined(*blocks: np.ndarray) -> np.ndarray:
        return np.concatenate(blocks)[np.argsort(order)].reshape(*shape, *blocks[0].shape[1:])

    cuts = np.split(order, range(size, total, size))
    futures = [threads.submit(functools.partial(block, chosen)) for chosen in cuts]
    return on_host(joined, *(future.result() for future in futures))


def _by_keys(runs: np.ndarray, width: int) -> np.ndarray:
    """Orders `[keys, settings]` so that a group's neighbours have its keys, and share its draws."""
    whole, rest = np.split(runs, [len(runs) - len(runs) % width])
    return np.append(whole.reshape(-1, width, runs.shape[1]).swapaxes(1, 2), rest)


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
    typed = is_key(keys) and len(shape) == 1
    if not (typed or (dtype == jnp.uint32 and shape[1:] == [2])) or not shape[0]:
        raise InputError(
            "give a 1-D array of keys, as from jax.random.split(jax.random.key(0), 10)"
        )
    return shape[0]
