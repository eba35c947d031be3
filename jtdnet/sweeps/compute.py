"""Advancing one block of runs for a while. This is all that a worker does, and it uses no files."""

import time
from collections.abc import Callable
from typing import NamedTuple

import jax
import numpy as np

from jtdnet.common.arrays import PyTree
from jtdnet.formats.states import added_since
from jtdnet.running import blocks
from jtdnet.running.advance import Plan
from jtdnet.running.curves import Curves
from jtdnet.spec.sections import argument_name
from jtdnet.sweeps.grid import Block, Run
from jtdnet.sweeps.spec import Setup

CHECKPOINT_SECONDS = 20.0


class Progress(NamedTuple):
    curves: Curves
    state: list[np.ndarray]
    """The leaves of the runs' state; none once the block is finished."""


def step_cost(setup: Setup) -> float:
    with jax.enable_x64(setup.float64):
        return blocks.step_cost(setup.problem, blocks.state_size(setup.problem))


def block_size(setup: Setup, runs: int, workers: int) -> int:
    with jax.enable_x64(setup.float64):
        numbers = blocks.state_size(setup.problem) + setup.steps // setup.bin
    return blocks.block_size(runs, numbers, workers)


def advance_block(
    setup: Setup,
    block: Block,
    progress: Progress | None,
    seconds: float,
    on_call: Callable[[int], bool] | None = None,
    tuned: bool = True,
) -> Progress:
    """Goes on for about `seconds`, or until `on_call(steps just taken)` returns False."""
    deadline = time.monotonic() + seconds
    runs = _padded(block)
    columns = {name: [value] * len(runs) for name, value in setup.hyperparameters.items()}
    for index, key in enumerate(block.numeric):
        columns[argument_name(key.removeprefix("learner."))] = [run.numbers[index] for run in runs]
    numbers = {name: np.array(values, float) for name, values in columns.items()}
    scored = setup.problem.learner.question.scored

    with jax.enable_x64(setup.float64):
        state = blocks.start_block(setup.problem, _keys(block))
        if progress is None:
            curves = Curves.empty(len(block.runs), setup.steps, setup.bin)
        else:
            curves = progress.curves._replace(values=progress.curves.values.copy())
            state = _restored(progress.state, state)
        plan = Plan(setup.steps, setup.bin, tuned=tuned)
        for steps, learned in blocks.calls(setup.problem, state, numbers, plan, curves.steps_done):
            state = learned.state
            curves = curves.extended(learned.sums, steps, setup.steps, setup.bin, scored)
            if (on_call and not on_call(steps)) or time.monotonic() >= deadline:
                break
    finished = curves.steps_done == setup.steps
    return Progress(curves, [] if finished else _plain_leaves(state))


def from_version(version: int, setup: Setup, block: Block, stored: Progress) -> Progress:
    """With the arrays that a state has gained since, at their first values."""
    if not stored.state:
        return stored
    with jax.enable_x64(setup.float64):
        start, old = blocks.start_block(setup.problem, _keys(block)), iter(stored.state)
    fresh = zip(jax.tree.leaves_with_path(start), _plain_leaves(start), strict=True)
    state = [leaf if added_since(version, path) else next(old) for (path, _), leaf in fresh]
    return stored._replace(state=state)


def _padded(block: Block) -> list[Run]:
    """A short last block repeats a run, so that every block shares one compiled program."""
    return block.runs + block.runs[-1:] * (block.group.block_size - len(block.runs))


def _keys(block: Block) -> np.ndarray:
    """The words of each `jax.random.key(seed)`, whatever kind of key JAX is set to make."""
    return np.array([(0, run.seed) for run in _padded(block)], np.uint32)


def _is_key(leaf: jax.Array) -> bool:
    return jax.dtypes.issubdtype(leaf.dtype, jax.dtypes.prng_key)


def _plain_leaves(state: PyTree) -> list[np.ndarray]:
    return [np.asarray(jax.random.key_data(x) if _is_key(x) else x) for x in jax.tree.leaves(state)]


def _restored(leaves: list[np.ndarray], like: PyTree) -> PyTree:
    def restore(data: np.ndarray, leaf: jax.Array) -> jax.Array:
        if _is_key(leaf):
            return jax.random.wrap_key_data(jax.device_put(data), impl=jax.random.key_impl(leaf))
        return jax.device_put(data)

    return jax.tree.map(restore, jax.tree.unflatten(jax.tree.structure(like), leaves), like)
