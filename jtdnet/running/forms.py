"""The fixed shapes that runs are computed in, so that other amounts of work compile nothing.

A program takes a *group* of runs through a *chunk* of steps. A thread or a worker takes a *block*
of groups. The form never depends on the blocks, so every cut gives the same bits.
"""

import math
from typing import NamedTuple

import jax

from jtdnet.chunks import choices
from jtdnet.chunks.streams import RunState, seed_key, start_run
from jtdnet.common.arrays import PyTree, in_precision
from jtdnet.learners.parts.base import Learner
from jtdnet.running.bins import LONGEST_SUM
from jtdnet.running.faster import faster
from jtdnet.running.pairing import Problem
from jtdnet.worlds.base import World
from jtdnet.worlds.finite import FiniteWorld

CHUNK = 2**14  # even the cheapest learner then works far longer than its call takes
SHORT_BIN = 64  # with shorter bins each step gets a row of sums
STEP_OVERHEAD, SCATTER_COST = 150, 20  # each in numbers of a product that would take as long
MOST_WORK_IN_CHUNK = 5e8  # numbers: a quarter of a second or less
MOST_WORK_IN_BLOCK = 4e9  # for one chunk, after which a block can be stopped
MOST_NUMBERS_IN_CHUNK, MOST_NUMBERS_IN_BLOCK = 2**22, 2**24  # for memory
NARROWER_IF_CLOSED = 4  # runs may go in turn there, and then an idle place costs as much as any


class Form(NamedTuple):
    """All that is fixed at compile time, beside the problem's structure."""

    width: int
    """The runs in a group. A group of one has no axis of runs."""
    steps: int
    """The most steps in a chunk."""
    rows: int
    """The rows of sums that a chunk gives."""
    record: bool
    tuned: bool

    @property
    def lead(self) -> tuple[int, ...]:
        return (self.width,) if self.width > 1 else ()


class Load(NamedTuple):
    """The size of one run."""

    state: int
    """The numbers in its state."""
    cost: float
    """Roughly how many numbers a step works on."""


def load_of(learner: Learner, state: PyTree, world: World | None = None) -> Load:
    size, cost = sum(math.prod(getattr(x, "shape", ())) for x in jax.tree.leaves(state)), 0
    if isinstance(world, FiniteWorld) and world.hidden_noise:
        cost = len(world.start) * len(learner.question) + SCATTER_COST * world.moves.index[0].size
    learning = faster(choices.numbers_a_step)(learner, size)
    return Load(size, (STEP_OVERHEAD + cost) * learner.passes + learning)


def expected_state(problem: Problem) -> RunState:
    return _start.eval_shape(in_precision(problem[:2]), seed_key(0))


def sized(problem: Problem, runs: int, bin: int, record: bool, tuned: bool) -> tuple[Form, Load]:
    load = load_of(problem.learner, expected_state(problem), problem.world)
    return form_of(problem.learner, load, runs, bin, record, tuned, problem.closed), load


_start = jax.jit(start_run)  # only to remember its shapes


def form_of(
    learner: Learner,
    load: Load,
    runs: int,
    bin: int,
    record: bool = False,
    tuned: bool = True,
    closed: bool = False,
) -> Form:
    """`runs` counts all that differ only in their seeds and numbers, in whichever block."""
    fitting = max(MOST_NUMBERS_IN_BLOCK // max(load.state, 1), 1)
    width = faster(choices.group_width, tuned)(learner, min(runs, fitting), load.cost)
    if closed:
        small = min(load.state, load.cost) <= choices.CHEAP_STEP
        few = max(min(runs, fitting) // NARROWER_IF_CLOSED, 1) if small else 1
        width = choices.group_width(learner, few, load.cost)
    in_step = len(learner.question) + len(learner.question.space.observations)
    most = min(
        faster(choices.longest_chunk, tuned)(learner, CHUNK),
        MOST_WORK_IN_CHUNK * _room() / (width * load.cost),
        MOST_NUMBERS_IN_CHUNK * _room() / (width * in_step * math.prod(learner.stream_shape)),
    )
    steps = max(int(most), 1)
    # A part of a bin may come first and last, and one row is spare.
    rows = steps + 1 if bin < SHORT_BIN else steps // SHORT_BIN + steps // LONGEST_SUM + 3
    return Form(width, steps, rows, record, tuned)


def block_size(runs: int, form: Form, load: Load, bins: int, workers: int, most: int) -> int:
    """Whole groups, in equal blocks of about `most` runs at most, and as many for each worker."""
    by_memory = MOST_NUMBERS_IN_BLOCK // (load.state + bins)
    most = min(most * _room(), by_memory, int(MOST_WORK_IN_BLOCK / (load.cost * form.steps)))
    groups = max(math.ceil(runs / form.width), 1)
    blocks = workers * math.ceil(groups / max(most // form.width, 1) / workers)
    return form.width * math.ceil(groups / blocks)


def _room() -> int:
    """An accelerator needs far more work at once to be kept busy."""
    return 1 if jax.default_backend() == "cpu" else 64
