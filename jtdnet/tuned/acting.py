"""Acting and learning in turn, in one kernel."""

import functools

import jax

from jtdnet.agents.planning import PlanningAgent
from jtdnet.chunks.acting import Run, Setting, act_chunk
from jtdnet.chunks.types import Learned
from jtdnet.tuned.batching import by_layout, in_turn
from jtdnet.tuned.planning import act_in_stretches
from jtdnet.tuned.sampling import threefry
from jtdnet.tuned.xla import one_kernel


def act_fused(setting: Setting, run: Run, *, bins: int, record: bool) -> Learned:
    """`act_chunk`, which under `vmap` takes the runs as a group."""
    plain = functools.partial(act_chunk, bins=bins, record=record, fold=threefry)
    fast = functools.partial(act_in_one_kernel, bins=bins, record=record)
    one = functools.partial(fast, many=False)
    return by_layout(plain, one, lambda _, *both: fast(*both, many=True), setting, run)


def act_in_one_kernel(
    setting: Setting, run: Run, *, many: bool, bins: int, record: bool
) -> Learned:
    if isinstance(setting[1].learner, PlanningAgent):
        one = functools.partial(act_in_stretches, bins=bins, record=record)
        return (in_turn(one) if many else one)(setting, run)
    one = functools.partial(act_chunk, bins=bins, record=record, fold=threefry)
    if not many:
        return one_kernel(one, setting, run)
    # Where each operation is dispatched alone, runs side by side at least share that cost.
    return one_kernel(in_turn(one), setting, run, otherwise=jax.vmap(one, (None, 0)))
