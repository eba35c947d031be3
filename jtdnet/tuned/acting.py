"""Acting and learning in turn, in one kernel."""

import functools

import jax

from jtdnet.chunks.acting import Run, Setting, act_chunk
from jtdnet.chunks.types import Learned
from jtdnet.tuned.batching import fused, in_turn
from jtdnet.tuned.sampling import threefry
from jtdnet.tuned.xla import one_kernel


def act_fused(setting: Setting, run: Run, *, bins: int, record: bool) -> Learned:
    """`act_chunk`, which under `vmap` takes the runs as a group."""
    one = functools.partial(act_chunk, bins=bins, record=record, fold=threefry)
    group = functools.partial(act_in_one_kernel, many=True, bins=bins, record=record)
    return fused(one, setting, run, group)


def act_in_one_kernel(
    setting: Setting, run: Run, *, many: bool, bins: int, record: bool
) -> Learned:
    one = functools.partial(act_chunk, bins=bins, record=record, fold=threefry)
    if not many:
        return one_kernel(one, setting, run)
    # Where each operation is dispatched alone, runs side by side at least share that cost.
    return one_kernel(in_turn(one), setting, run, otherwise=jax.vmap(one, (None, 0)))
