"""Acting and learning in turn, in one kernel."""

import functools
import math
from collections.abc import Callable
from typing import Any

import jax
from jax import Array

from jtdnet.agents.planning import PlanningAgent
from jtdnet.chunks.acting import Run, Setting, act_chunk
from jtdnet.chunks.choices import CHEAP_STEP
from jtdnet.chunks.streams import RunState
from jtdnet.chunks.types import Learned
from jtdnet.learners.parts.base import Info, Learner
from jtdnet.tuned.batching import by_layout, in_turn
from jtdnet.tuned.kernel import Carry, Kernel, served
from jtdnet.tuned.node_lanes import NodeLanes
from jtdnet.tuned.planning import act_in_stretches
from jtdnet.tuned.sampling import threefry
from jtdnet.tuned.xla import one_kernel

# Up to so many numbers in a state, runs side by side beat runs in turn, which wait on each step.
SMALL_STATE, SMALL_FOR_KERNEL = CHEAP_STEP, 100


def act_fused(setting: Setting, run: Run, *, bins: int, record: bool) -> Learned:
    """`act_chunk`, which under `vmap` takes the runs as a group."""
    plain = functools.partial(act_chunk, bins=bins, record=record, fold=threefry)
    fast = functools.partial(act_in_one_kernel, bins=bins, record=record)
    one = functools.partial(fast, many=False)
    return by_layout(plain, one, lambda _, *both: fast(*both, many=True), setting, run)


def act_in_one_kernel(
    setting: Setting, run: Run, *, many: bool, bins: int, record: bool
) -> Learned:
    learner, (state, _) = setting[1].learner, run
    if isinstance(learner, PlanningAgent):
        one = functools.partial(act_in_stretches, bins=bins, record=record)
        return (in_turn(one) if many else one)(setting, run)
    plain = functools.partial(act_chunk, bins=bins, record=record, fold=threefry)
    by_kernel = served(learner) and state.world.ended is None and state.world.start is None
    one = functools.partial(_with_kernel_steps, plain) if by_kernel else plain
    if not many:
        return one_kernel(one, setting, run)
    side_by_side = jax.vmap(plain, (None, 0))
    size = sum(math.prod(leaf.shape[1:]) for leaf in jax.tree.leaves(state.learner))
    if size <= (SMALL_FOR_KERNEL if by_kernel else SMALL_STATE):
        return side_by_side(setting, run)
    # Where each operation is dispatched alone, runs side by side at least share that cost.
    return one_kernel(in_turn(one), setting, run, otherwise=side_by_side)


class KernelSteps:
    """As much of a learner as `act_chunk` needs, with the kernel's step and state."""

    stream_shape = ()

    def __init__(self, learner: Learner) -> None:
        self.question, self.kernel = learner.question, Kernel(learner, NodeLanes)

    def step(self, carry: Carry, *given: Any) -> tuple[Carry, Info]:
        carry, info = self.kernel.step(carry, *given)
        return self.kernel.write(carry), jax.tree.map(lambda x: x[: len(self.question)], info())


def _with_kernel_steps(act: Callable[..., Learned], setting: Setting, run: Run) -> Learned:
    (source, shared), (state, numbers) = setting, run
    steps: Any = KernelSteps(shared.learner)

    def holding(y: Array | None, stream: Any) -> Any:
        """The kernel's predictions are padded, so the policy reads those in the stream."""
        return stream._replace(acting=stream.acting._replace(y=y))

    start = RunState(steps.kernel.pack(state.learner), holding(state.learner.y, state.world))
    learned = act((source, shared._replace(learner=steps)), (start, numbers))
    carry, stream = learned.state
    return learned._replace(state=RunState(steps.kernel.unpack(carry), holding(None, stream)))
