"""Computing the blocks that a folder lacks, and saving each as it comes back."""

import contextlib
import functools
import itertools
import logging
from collections.abc import Callable, Iterator
from concurrent.futures import FIRST_COMPLETED, Future, wait
from dataclasses import dataclass
from typing import Any

import numpy as np

from jtdnet.display.progress import progress_bar
from jtdnet.learners.belief.rule import BeliefTD
from jtdnet.learners.least_squares.rule import LeastSquaresTD
from jtdnet.learners.mixture import Mixture
from jtdnet.network.gvfs import GVFQuestion
from jtdnet.spec.defaults import in_a_line
from jtdnet.sweeps import compute
from jtdnet.sweeps.compute import Progress
from jtdnet.sweeps.executors import Cluster, Local
from jtdnet.sweeps.folder import Folder
from jtdnet.sweeps.grid import Block, blocks_of
from jtdnet.sweeps.spec import Setup, Spec, plain_data
from jtdnet.sweeps.upgrade import check_and_upgrade, warn_of_redone
from jtdnet.worlds.diagnosis import a_tree_tells_more, diagnose, distinct_rows, reachable_states
from jtdnet.worlds.finite import FiniteWorld

MOST_FINDINGS = 5  # a large sweep would otherwise bury its other warnings
MOST_STATES_DIAGNOSED = 300  # a full diagnosis of more would hold up the sweep


@dataclass
class Task:
    setup: Setup
    block: Block
    progress: Progress | None
    step_cost: float
    steps_shown: int


def complete_folder(spec: Spec, folder: Folder, scheduler: Any, workers: int | None) -> None:
    """Brings the folder up to the spec."""
    check_and_upgrade(spec, folder)
    if spec.names_no_method:
        for line in dict.fromkeys(in_a_line(group.settings) for group in spec.grid.groups):
            logging.getLogger("jtdnet.advice").info("Method, by default: %s", line)
    executor = Local(workers) if scheduler is None else Cluster(scheduler)
    running: dict[Future, Task] = {}
    try:
        costs = _plan(spec, folder, executor)
        total = done = 0.0
        redone = 0
        for block in folder.blocks():
            stored = folder.load(block)
            steps_done = stored.curves.steps_done if stored else 0
            if stored and not stored.state and steps_done < block.steps:
                folder.set_aside(block)
                steps_done, redone = 0, redone + len(block.runs)
            total += costs[block.group.name] * len(block.runs) * block.steps
            done += costs[block.group.name] * len(block.runs) * steps_done
        warn_of_redone(folder, redone, "kept no state of a finished run to go on from")
        with progress_bar(folder.path.name, total, done) as advance:
            tasks = _tasks(spec, folder, costs, executor.workers)
            _drive(tasks, running, executor, folder, advance)
    finally:
        executor.close()
        for future, task in running.items():
            if future.done() and not future.cancelled() and not future.exception():
                with contextlib.suppress(OSError):
                    _collect(future, task, executor, folder)


def _collect(future: Future, task: Task, executor: Local | Cluster, folder: Folder) -> None:
    if progress := executor.result(future, task.block):
        folder.record_workers(executor.versions)
        folder.save(task.block, progress)
        task.progress = progress


def _plan(spec: Spec, folder: Folder, executor: Local | Cluster) -> dict[str, float]:
    """Fixes the block sizes in the manifest. Returns the cost of a step in each group."""
    grid, before, costs = spec.grid, folder.grid if folder.history else None, {}
    findings: dict[str, None] = {}
    in_sweep = max(1, sum(grid.count_new(group, before) for group in grid.groups))
    for group in grid.groups:
        setup, runs = spec.setup(group), grid.count_new(group, before)
        shares = executor.shares(runs, in_sweep)
        group.block_size, costs[group.name] = compute.sizes(setup, runs, shares)
        if finding := _diagnosis(setup):
            findings[finding] = None
    for finding in list(findings)[:MOST_FINDINGS]:
        logging.getLogger("jtdnet.advice").warning(finding)
    folder.record(grid, plain_data(spec.given))
    return costs


def _diagnosis(setup: Setup) -> str | None:
    """Why a finite world has no true values; or that a tree would tell more states apart."""
    world, learner, table, _, why_no_truth = setup.problem
    if setup.problem.rewarded:  # nobody expects true values of an agent
        return None
    if isinstance(world, FiniteWorld) and why_no_truth:
        return (
            f"rmse {'is left out' if table is None else 'leaves out some nodes'}; {why_no_truth}."
        )
    if isinstance(learner.question, GVFQuestion) or getattr(table, "ndim", 0) > 2:
        return None
    if not isinstance(world, FiniteWorld) or table is None or world.space.states:
        return None
    if isinstance(
        learner, BeliefTD | LeastSquaresTD | Mixture
    ):  # its state is its own, whatever the questions
        return None
    states = reachable_states(world)
    values = np.asarray(table)[states]
    if (told_apart := distinct_rows(values)) == len(states):
        return None
    if len(states) > MOST_STATES_DIAGNOSED:
        finding = f"The questions tell apart {told_apart} of {len(states)} states."
        return finding if a_tree_tells_more(world, values) else None
    found = diagnose(world, learner.question)
    return str(found) if found.told_apart < found.most_told_apart else None


def _tasks(spec: Spec, folder: Folder, costs: dict[str, float], workers: int) -> Iterator[Task]:
    def of_group(name: str) -> Iterator[Task]:
        setup = functools.cache(lambda: spec.setup(spec.grid.by_name[name]))
        for block in blocks_of(folder.history, name):
            stored = folder.load(block, quietly=True)
            steps_done = stored.curves.steps_done if stored else 0
            if steps_done < block.steps:
                yield Task(setup(), block, stored, costs[name] * len(block.runs), steps_done)

    # The dearest go first, so that the end is even. But one block of each goes ahead of the rest,
    # so that its program compiles while other workers have something to run.
    groups = [of_group(name) for name in sorted(costs, key=costs.__getitem__, reverse=True)]
    for tasks in groups[: workers + 1]:
        yield from itertools.islice(tasks, 1)
    for ahead, tasks in enumerate(groups, workers + 1):
        yield from tasks
        if ahead < len(groups):
            yield from itertools.islice(groups[ahead], 1)


def _drive(
    tasks: Iterator[Task],
    running: dict[Future, Task],
    executor: Local | Cluster,
    folder: Folder,
    advance: Callable[[float], None],
) -> None:
    def show(task: Task, steps: int) -> None:
        task.steps_shown += steps
        advance(steps * task.step_cost)

    def submit(task: Task) -> None:
        arguments = task.setup, task.block, task.progress, compute.CHECKPOINT_SECONDS
        running[executor.submit(functools.partial(show, task), *arguments)] = task

    while True:
        for task in itertools.islice(tasks, max(0, executor.room() - len(running))):
            submit(task)
        if not running:
            return
        for future in wait(running, timeout=1, return_when=FIRST_COMPLETED).done:
            task = running[future]
            _collect(future, task, executor, folder)
            if task.progress:
                show(task, task.progress.curves.steps_done - task.steps_shown)
            del running[future]
            if task.progress is None or task.progress.curves.steps_done < task.block.steps:
                submit(task)
