"""Advancing one block of runs for a while. This is all that a worker does, and it uses no files."""

import time
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np

from jtdnet.common.arrays import PyTree, as_numpy, is_key
from jtdnet.formats.states import added_since
from jtdnet.running.bins import Curves
from jtdnet.running.forms import block_size, expected_state, sized
from jtdnet.running.runs import WorldRuns
from jtdnet.spec.sections import argument_name
from jtdnet.sweeps.grid import Block
from jtdnet.sweeps.spec import Setup

CHECKPOINT_SECONDS = 20.0
MOST_RUNS_IN_BLOCK = 64  # a block is also what a crash can lose


class Progress(NamedTuple):
    curves: Curves
    state: list[np.ndarray]
    """The leaves of the runs' state. Before format 3, a finished block had none."""


def sizes(setup: Setup, runs: int, workers: int) -> tuple[int, float]:
    """The size of the blocks to cut `runs` into, and the cost of one run's step."""
    with jax.enable_x64(setup.float64):
        form, load = sized(setup.problem, setup.runs, setup.bin, record=False, tuned=True)
    bins = setup.steps // setup.bin
    return block_size(runs, form, load, bins, workers, MOST_RUNS_IN_BLOCK), load.cost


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
    with jax.enable_x64(setup.float64):
        if progress is None:
            curves = Curves.empty(len(block.runs), setup.steps, setup.bin, setup.problem.rewarded)
            starts = None
        else:
            curves = progress.curves._replace(values=progress.curves.values.copy())
            starts = _restored(progress.state, setup, len(block.runs))
        runs, scored = _runs(setup, block, starts, tuned), setup.problem.learner.question.scored
        columns: Any = slice(None)
        if (known := setup.problem.known) is not None:  # the other nodes have no true values
            columns, scored = np.append(known, [True, True]), _among(known, scored)
        for ends, sums, _ in runs.go_on(setup.steps, setup.bin, curves.steps_done):
            steps = int(ends[-1]) - curves.steps_done
            curves = curves.extended(sums[..., columns], ends, setup.steps, setup.bin, scored)
            if (on_call and not on_call(steps)) or time.monotonic() >= deadline:
                break
        return Progress(curves, [*map(as_numpy, jax.tree.leaves(runs.state(len(block.runs))))])


def from_version(version: int, setup: Setup, block: Block, stored: Progress) -> Progress | None:
    """With the arrays that a state has gained since, at their first values; None if it is unfit."""
    if not stored.state:
        return stored
    with jax.enable_x64(setup.float64):
        fresh = jax.tree.leaves_with_path(_runs(setup, block, None).state(len(block.runs)))
    shapes = [as_numpy(leaf).shape[1:] for path, leaf in fresh if not added_since(version, path)]
    if shapes != [leaf.shape[1:] for leaf in stored.state]:
        return None
    old = iter(stored.state)
    state = [as_numpy(leaf) if added_since(version, path) else next(old) for path, leaf in fresh]
    return stored._replace(state=state)


def _among(known: np.ndarray, scored: tuple[int, ...]) -> tuple[int, ...]:
    """Where the scored nodes are among the known ones; all of those, if none is."""
    places = np.flatnonzero(np.isin(np.flatnonzero(known), scored))
    return tuple(places.tolist() or range(known.sum()))


def _runs(setup: Setup, block: Block, starts: PyTree, tuned: bool = True) -> WorldRuns:
    columns = {name: [value] * len(block.runs) for name, value in setup.hyperparameters.items()}
    for at, key in enumerate(block.numeric):
        columns[argument_name(key.removeprefix("learner."))] = [r.numbers[at] for r in block.runs]
    numbers = {name: np.array(values, float) for name, values in columns.items()}
    if starts is None:  # the words of each `jax.random.key(seed)`
        starts = np.array([(0, run.seed) for run in block.runs], np.uint32)
    form, _ = sized(setup.problem, setup.runs, setup.bin, record=False, tuned=tuned)
    return WorldRuns.grouped(setup.problem, form, starts, numbers)


def _restored(leaves: list[np.ndarray], setup: Setup, runs: int) -> PyTree:
    """Earlier releases filled a short block up with further runs."""

    def restore(data: Any, leaf: Any) -> Any:
        return (
            jax.random.wrap_key_data(data[:runs], dtype=leaf.dtype) if is_key(leaf) else data[:runs]
        )

    expected = expected_state(setup.problem)
    return jax.tree.map(restore, jax.tree.unflatten(jax.tree.structure(expected), leaves), expected)
