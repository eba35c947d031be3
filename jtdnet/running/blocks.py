"""Many runs at once: cut into blocks, each taken further by one compiled program on one thread.

`run_many` and sweeps are both built on this.
"""

import collections
import functools
import itertools
import math
import os
import threading
from collections.abc import Callable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jtdnet.chunks.types import Learned
from jtdnet.common.arrays import PyTree, Table, in_precision
from jtdnet.learners.parts.base import Hyperparameters, Learner
from jtdnet.running.advance import Plan, RunState, advance_run, even_part, start_run
from jtdnet.running.contexts import jax_contexts, within_contexts
from jtdnet.running.faster import faster
from jtdnet.running.run import expected_state
from jtdnet.worlds.base import World
from jtdnet.worlds.finite import FiniteWorld

NUMBERS_PER_CALL = 2e9  # a call then lasts about a second at most
STEP_OVERHEAD = 150
MOST_STEPS_PER_CALL = 50_000
MOST_NUMBERS_IN_BLOCK = 2**24


class Problem(NamedTuple):
    """What the runs of a block share."""

    world: World
    learner: Learner
    table: Table | None
    """The true values."""


def state_size(problem: Problem) -> int:
    """The numbers in one run's state."""
    state = expected_state(problem.world, problem.learner)
    return sum(leaf.size for leaf in jax.tree.leaves(state))


def step_cost(problem: Problem, state_size: int) -> float:
    """Roughly how many numbers a step of one run works on."""
    (world, learner, _), cost = problem, STEP_OVERHEAD
    if isinstance(world, FiniteWorld) and world.hidden_noise:
        # A sparse belief update scatters, which costs far more for each number than a product.
        cost += len(world.start) * len(learner.question) + 20 * world.moves.index[0].size
    return cost * learner.passes + faster(numbers_a_step)(learner, state_size)


def numbers_a_step(learner: Learner, state_size: int) -> float:
    return state_size * learner.passes


def block_size(runs: int, numbers_in_run: int, workers: int, most: int = 64) -> int:
    """Equal blocks that fit the cache or the device, and at least one for each worker."""
    most = most if jax.default_backend() == "cpu" else 64 * most
    most = max(1, min(most, MOST_NUMBERS_IN_BLOCK // numbers_in_run))
    blocks = workers * math.ceil(runs / most / workers)
    return max(1, math.ceil(runs / max(blocks, 1)))


def start_block(problem: Problem, keys: Table, tuned: bool = True) -> RunState:
    world, learner, _ = in_precision(problem)
    return _compiling_once(_start, world, learner, keys, tuned=tuned)


def calls(
    problem: Problem,
    state: RunState,
    hyperparameters: Hyperparameters,
    whole: Plan,
    done: int = 0,
    copies: int = 1,
) -> Iterator[tuple[int, Learned]]:
    """Goes from step `done` to `whole.steps`, and yields each short call's steps and results.

    Every `copies` neighbouring runs have the same experience, which is then drawn only once.
    """
    runs = len(state.world.steps)
    work = runs * step_cost(problem, sum(leaf.size for leaf in jax.tree.leaves(state)) // runs)
    most = int(np.clip(NUMBERS_PER_CALL / work, 1, MOST_STEPS_PER_CALL))
    # Whole bins are summed faster, but a part of one at the end would be one more program.
    unit = whole.bin if whole.bin <= most and whole.steps % whole.bin == 0 else 1
    span = unit * even_part(whole.steps // unit, most // unit)
    problem, hyperparameters = jax.device_put(in_precision((problem, hyperparameters)))
    while done < whole.steps:
        steps = min(span, whole.steps - done)
        plan = whole._replace(steps=steps, aligned=done % whole.bin == 0 == span % whole.bin)
        offset = np.int32(done % whole.bin)
        learned = _compiling_once(
            _program(whole.tuned), problem, state, hyperparameters, offset, plan=plan, copies=copies
        )
        yield steps, learned
        state, done = learned.state, done + steps


@functools.partial(jax.jit, static_argnames="tuned")
def _start(world: World, learner: Learner, keys: Array, tuned: bool) -> RunState:
    return jax.vmap(lambda key: start_run(world, learner, key, tuned))(keys)


def _advance(
    problem: Problem, state: RunState, numbers: PyTree, offset: Array, plan: Plan, copies: int
) -> Learned:
    def one(stream: PyTree, learner_state: PyTree, numbers: PyTree) -> Learned:
        return advance_run(*problem, RunState(learner_state, stream), numbers, offset, plan)

    if copies == 1:
        return jax.vmap(one)(state.world, state.learner, numbers)
    streams = jax.tree.map(lambda leaf: leaf[::copies], state.world)
    keys, runs = len(streams.steps), len(state.world.steps)
    own = jax.tree.map(lambda x: x.reshape(keys, copies, *x.shape[1:]), (state.learner, numbers))
    learned = jax.vmap(jax.vmap(one, (None, 0, 0)))(streams, *own)
    return jax.tree.map(lambda leaf: jnp.reshape(leaf, (runs, *leaf.shape[2:])), learned)


def compiler_options() -> dict[str, Any]:
    return {}


@functools.cache
def _program(tuned: bool) -> Callable[..., Learned]:
    """Made on first use, since the options depend on the backend, which no import may start."""
    options = faster(compiler_options, tuned)()
    return jax.jit(_advance, static_argnames=("plan", "copies"), compiler_options=options)


# A key here only picks a lock. What is run is always found by `jit` itself.
_locks: dict[int, threading.Lock] = collections.defaultdict(threading.Lock)
_compiled: set[int] = set()


def _compiling_once(function: Callable, *arguments: PyTree, **static: Any) -> PyTree:
    """Threads that reach a new program together would each compile it; here one does."""
    leaves, structure = jax.tree.flatten(arguments)
    key = hash((function, structure, tuple(map(jax.typeof, leaves)), *static.values()))
    if key not in _compiled:
        with _locks[key]:
            if key not in _compiled:
                result = function(*arguments, **static)
                _compiled.add(key)
                return result
    return function(*arguments, **static)


class Threads:
    """A thread for each core, or for each device if there are accelerators or several devices."""

    def __init__(self, workers: int | None = None) -> None:
        chosen = jax.default_device.value
        devices = [chosen] if isinstance(chosen, jax.Device) else jax.local_devices()
        cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
        on_cpu = jax.default_backend() == "cpu"
        self.workers = workers or (len(devices) if len(devices) > 1 or not on_cpu else cores or 1)
        self.stopping, self._thread = threading.Event(), threading.local()
        self._contexts = jax_contexts()
        faster(compiler_options)  # settled here, so that the threads do not each look into it
        turns = itertools.cycle(devices)
        self._pool = ThreadPoolExecutor(
            self.workers, initializer=lambda: setattr(self._thread, "device", next(turns))
        )

    def submit(self, work: Callable[[], Any]) -> Future:
        def on_its_device() -> Any:
            with within_contexts(self._contexts), jax.default_device(self._thread.device):
                return work()

        return self._pool.submit(on_its_device)

    def close(self) -> None:
        """Waits for the work under way, which should look at `stopping` between calls."""
        self.stopping.set()
        self._pool.shutdown(cancel_futures=True)
