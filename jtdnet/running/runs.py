"""The loop on the host that takes runs further, for `run`, `run_many`, sweeps and logs alike."""

import abc
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from jtdnet.chunks.streams import RunState, Source, check_stream
from jtdnet.chunks.types import Learned, Own, Shared
from jtdnet.common.arrays import PyTree, Table, as_numpy, in_precision, on_host
from jtdnet.learners.parts.base import Hyperparameters, Learner
from jtdnet.network.space import Experience
from jtdnet.running import programs
from jtdnet.running.bins import row_ends
from jtdnet.running.forms import Form
from jtdnet.running.pairing import Problem


class Taken(NamedTuple):
    """What a chunk of steps gave. A short last group is filled up with repeats of a run."""

    ends: np.ndarray
    """For each row of sums, the steps done so far. No row reaches into two bins."""
    sums: np.ndarray
    """`[runs, rows, n + 2]`: `Sums`, side by side."""
    predictions: Any
    """`[runs, steps, ...]`, if they are recorded."""


class Runs(abc.ABC):
    """Runs of one learner, in groups of one form. Each kind has its own way through a chunk."""

    def __init__(self, form: Form) -> None:
        self.form = form

    @abc.abstractmethod
    def through_chunk(self, rows: Array, count: Array) -> list[Learned]:
        """Takes each group `count` steps further, and sums each step's errors in its row."""

    def go_on(self, steps: int, bin: int, done: int = 0) -> Iterator[Taken]:
        """From step `done` to `steps`, a chunk at a time."""
        form = self.form
        while done < steps:
            count = min(form.steps, steps - done)
            ends = row_ends(done, count, bin)
            rows = np.full(form.steps, form.rows - 1, np.int32)
            rows[:count] = np.repeat(np.arange(len(ends)), np.diff(ends, prepend=done))
            learned = self.through_chunk(*jax.device_put((rows, np.int32(count))))
            sums = self._by_run([each.sums for each in learned], len(ends))
            y = self._by_run([each.predictions for each in learned], count) if form.record else None
            yield Taken(ends, sums, y)
            done += count

    def _by_run(self, groups: Sequence[Any], rows: int) -> np.ndarray:
        arrays = (np.asarray(x) if self.form.lead else np.asarray(x)[None] for x in groups)
        return np.concatenate([array[:, :rows] for array in arrays])


class WorldRuns(Runs):
    """Runs in a world. Groups whose streams stand at the same place share one draw."""

    def __init__(
        self, problem: Problem, form: Form, starts: list[PyTree], numbers: list[Hyperparameters]
    ) -> None:
        """`starts` has each group's keys or `RunState`."""
        super().__init__(form)
        (self._source, self._table), self.learner, self.numbers = _on_device(
            (problem.scoring(), problem.learner, numbers)
        )
        many, given, closed = bool(form.lead), isinstance(starts[0], RunState), problem.closed
        start = programs.program(programs.start_runs, "start", many=many)
        self._draw = programs.program(
            programs.draw_chunk, "draw", many=many, steps=form.steps, tuned=form.tuned
        )
        step = programs.act if closed else programs.learn
        self._learn, self._closed = programs.program(step, "learn", form=form), closed

        starts, pair = in_precision(starts), (self._source.world, self.learner)
        state = starts[0] if given else start.eval_shape(pair, starts[0])
        indices: Any = [jax.ShapeDtypeStruct(shape, np.int32) for shape in ((form.steps,), ())]
        source, shared = self._setting(*indices)
        calls: list[tuple[Any, tuple]] = [
            (self._learn, ((source, shared), (state, self.numbers[0])))
        ]
        if not closed:
            _, *drawn = self._draw.eval_shape(source, state.world)
            own = Own(state.learner, self.numbers[0], *drawn)
            calls = [(self._learn, (shared, own)), (self._draw, (source, state.world))]
        programs.compile_together(calls if given else [*calls, (start, (pair, starts[0]))])

        self.states = [each if given else start(pair, each) for each in starts]
        alike: dict[bytes, list[int]] = {}
        for group, state in enumerate(self.states):
            place = b"".join(as_numpy(leaf).tobytes() for leaf in jax.tree.leaves(state.world))
            alike.setdefault(place, []).append(group)
        self._sharing = list(alike.values())

    def _setting(self, rows: Array, count: Array) -> tuple[Source, Shared]:
        return self._source._replace(limit=count), Shared(self.learner, self._table, rows, count)

    def through_chunk(self, rows: Array, count: Array) -> list[Learned]:
        setting = self._setting(rows, count)
        if self._closed:
            found = [
                self._learn(setting, run) for run in zip(self.states, self.numbers, strict=True)
            ]
        else:
            found = self._drawn_and_learned(*setting)
        self.states = [learned.state for learned in found]
        for state in self.states:
            check_stream(state.world)
        return found

    def _drawn_and_learned(self, source: Source, shared: Shared) -> list[Learned]:
        found = {}
        for groups in self._sharing:
            with jax.debug_nans(False):  # `start` is NaN between resets
                streams, *drawn = self._draw(source, self.states[groups[0]].world)
            for group in groups:
                learned = self._learn(
                    shared, Own(self.states[group].learner, self.numbers[group], *drawn)
                )
                found[group] = learned._replace(state=RunState(learned.state, streams))
            jax.block_until_ready(learned.sums)  # or every draw would wait in memory
        return [found[group] for group in range(len(found))]

    @classmethod
    def grouped(
        cls, problem: Problem, form: Form, starts: PyTree, numbers: dict[str, np.ndarray]
    ) -> "WorldRuns":
        """From keys or a `RunState`, and numbers, which all have a first axis of runs."""
        runs = len(jax.tree.leaves(starts)[0])
        places = np.minimum(np.arange(runs + -runs % form.width), runs - 1).reshape(-1, *form.lead)
        starts = on_host(np.asarray, starts)
        each = [on_host(lambda x, at=at: x[at, ...], (starts, numbers)) for at in places]
        return cls(problem, form, *map(list, zip(*each, strict=True)))

    def state(self, runs: int) -> RunState:
        """That of the first `runs`, with a first axis of runs."""
        join = np.concatenate if self.form.lead else np.stack
        return on_host(lambda *groups: join(groups)[:runs], *self.states)


class RecordedRun(Runs):
    """One run on recorded experience, which it is `given` a part at a time."""

    def __init__(
        self, learner: Learner, form: Form, state: PyTree, numbers: Hyperparameters
    ) -> None:
        super().__init__(form)
        self.learner, self.numbers = _on_device((learner, numbers))
        self.state = in_precision(state)
        self._learn = programs.program(programs.learn, "learn", form=form)

    def given(
        self, experience: Experience, truth: Table | None = None, meanwhile: Callable = bool
    ) -> "RecordedRun":
        """`meanwhile` is called if there is a wait for the compiler."""
        self._ahead, self._meanwhile = (experience, truth), meanwhile
        return self

    def through_chunk(self, rows: Array, count: Array) -> list[Learned]:
        size = self.form.steps
        chunk = padded(jax.tree.map(lambda steps: steps[:size], self._ahead), size)
        self._ahead = jax.tree.map(lambda steps: steps[size:], self._ahead)
        shared = Shared(self.learner, None, rows, count)
        arguments = shared, Own(self.state, self.numbers, *chunk)
        programs.compile_together([(self._learn, arguments)], self._meanwhile)
        learned = self._learn(*arguments)
        self.state = learned.state
        return [learned]


def padded(steps: PyTree, length: int) -> PyTree:
    """In the current precision, and made up to `length` with copies of the last step."""

    def longer(rows: np.ndarray) -> np.ndarray:
        return np.concatenate([rows, np.repeat(rows[-1:], length - len(rows), 0)])

    return in_precision(jax.tree.map(longer, steps))


def _on_device(tree: PyTree) -> PyTree:
    return jax.device_put(in_precision(tree))
