"""Advancing one block of runs for a while. This is all that a worker does, and it uses no files."""

import collections
import functools
import math
import threading
import time
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np

from jtdnet.arrays import PyTree, in_precision
from jtdnet.network.answers import LinearAnswer
from jtdnet.running.advance import Plan, RunState, advance_run, even_part, start_run
from jtdnet.running.curves import Curves
from jtdnet.spec.sections import argument_name
from jtdnet.sweeps.grid import Block
from jtdnet.sweeps.spec import Setup
from jtdnet.tuned.kernel import serves
from jtdnet.tuned.layout import Layout
from jtdnet.tuned.xla import compiler_options
from jtdnet.worlds.finite import FiniteWorld

CHECKPOINT_SECONDS = 20.0
NUMBERS_PER_CALL = 2e9  # a call then lasts about a second at most
STEP_OVERHEAD = 150
MOST_STEPS_PER_CALL = 50_000
MOST_NUMBERS_IN_BLOCK = 2**24


class Progress(NamedTuple):
    curves: Curves
    state: list[np.ndarray]
    """The leaves of the runs' state; none once the block is finished."""


def state_size(setup: Setup) -> int:
    """The numbers in one run's state."""
    with jax.enable_x64(setup.float64):
        state = jax.eval_shape(start_run, *in_precision(setup[:2]), jax.random.key(0))
    return sum(leaf.size for leaf in jax.tree.leaves(state))


def step_cost(setup: Setup) -> float:
    """Roughly how many numbers a step of one run works on."""
    world, learner = setup.world, setup.learner
    cost = STEP_OVERHEAD
    if isinstance(world, FiniteWorld) and world.hidden_noise:
        # A sparse belief update scatters, which costs far more for each number than a product.
        cost += len(world.start) * len(learner.question) + 20 * world.moves.index[0].size
    if hasattr(learner, "answer") and isinstance(learner.answer, LinearAnswer) and serves(learner):
        layout = Layout(learner.question, learner.answer, across_runs=False)
        return cost + layout.dense_size * layout.nodes
    return (cost + state_size(setup)) * learner.passes


def block_size(setup: Setup, runs: int, workers: int) -> int:
    """Equal blocks that fit the cache or the device, and at least one for each worker."""
    most = 64 if jax.default_backend() == "cpu" else 4096
    most = max(
        1, min(most, MOST_NUMBERS_IN_BLOCK // (state_size(setup) + setup.steps // setup.bin))
    )
    blocks = max(math.ceil(runs / most), workers)
    return max(1, math.ceil(runs / blocks))


def advance_block(
    setup: Setup,
    block: Block,
    progress: Progress | None,
    seconds: float,
    on_call: Callable[[int], bool] | None = None,
) -> Progress:
    """Goes on for about `seconds`, or until `on_call(steps just taken)` returns False."""
    deadline = time.monotonic() + seconds
    # A short last block repeats a run, so that every block shares one compiled program.
    runs = block.runs + block.runs[-1:] * (block.group.block_size - len(block.runs))
    columns = {name: [value] * len(runs) for name, value in setup.hyperparameters.items()}
    for index, key in enumerate(block.numeric):
        columns[argument_name(key.removeprefix("learner."))] = [run.numbers[index] for run in runs]
    work = len(runs) * step_cost(setup)
    span = even_part(setup.steps, int(np.clip(NUMBERS_PER_CALL / work, 1, MOST_STEPS_PER_CALL)))

    scored = setup.learner.question.scored

    with jax.enable_x64(setup.float64):
        shared = jax.device_put(in_precision(setup[:3]))
        numbers = jax.device_put(in_precision({k: np.array(v, float) for k, v in columns.items()}))
        state = _compiling_once(_start, *shared[:2], np.array([run.seed for run in runs], np.int32))
        if progress is None:
            curves = Curves.empty(len(block.runs), setup.steps, setup.bin)
        else:
            curves = progress.curves._replace(values=progress.curves.values.copy())
            state = _restored(progress.state, state)
        while curves.steps_done < setup.steps:
            steps = min(span, setup.steps - curves.steps_done)
            plan = Plan(steps, setup.bin, aligned=steps == span and span % setup.bin == 0)
            offset = np.int32(curves.steps_done % setup.bin)
            state, sums, _ = _compiling_once(_program(), *shared, state, numbers, offset, plan=plan)
            curves = curves.extended(sums, plan.steps, setup.steps, setup.bin, scored)
            if (on_call and not on_call(plan.steps)) or time.monotonic() >= deadline:
                break
    finished = curves.steps_done == setup.steps
    return Progress(curves, [] if finished else _plain_leaves(state))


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


@jax.jit
def _start(world: PyTree, learner: PyTree, seeds: jax.Array) -> RunState:
    return jax.vmap(lambda seed: start_run(world, learner, jax.random.key(seed)))(seeds)


def _advance(*arguments: PyTree, plan: Plan) -> PyTree:
    advance = functools.partial(advance_run, plan=plan)
    return jax.vmap(advance, (None, None, None, 0, 0, None))(*arguments)


@functools.cache
def _program() -> Callable[..., PyTree]:
    """Made on first use, since the options depend on the backend, which no import may start."""
    return jax.jit(_advance, static_argnames="plan", compiler_options=compiler_options())


_locks: dict[int, threading.Lock] = collections.defaultdict(threading.Lock)
_compiled: set[int] = set()


def _compiling_once(function: Callable, *arguments: PyTree, **static: Any) -> PyTree:
    """Threads that reach a new program together would each compile it; here one does."""
    leaves, structure = jax.tree.flatten(arguments)
    key = hash((function, structure, tuple(map(np.shape, leaves)), *static.values()))
    if key not in _compiled:
        with _locks[key]:
            if key not in _compiled:
                result = function(*arguments, **static)
                _compiled.add(key)
                return result
    return function(*arguments, **static)
