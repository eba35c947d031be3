"""A chunk in which acting and learning alternate, since the policy reads the predictions."""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array

from jtdnet.chunks import streams
from jtdnet.chunks.learning import scan_and_score
from jtdnet.chunks.streams import Luck, RunState, Source, same_draws
from jtdnet.chunks.types import Learned, Shared
from jtdnet.common.arrays import PyTree
from jtdnet.learners.parts.base import Hyperparameters, Info, Learner
from jtdnet.learners.parts.episodes import predictions_from_reset

Setting = tuple[Source, Shared]
Run = tuple[RunState, Hyperparameters]


@same_draws
def act_chunk(
    setting: Setting, run: Run, *, bins: int, record: bool, fold: Callable = streams.fold_in
) -> Learned:
    """`draw_steps` and `learn_chunk`, a step of each in turn. Its state is a `RunState`."""
    (source, shared), (start, numbers) = setting, run
    learner, steps = shared.learner, len(shared.bins)
    move = streams.for_each(start.world, functools.partial(streams.step_stream, source))

    def step(state: RunState, luck: Luck) -> tuple[RunState, Info, PyTree]:
        y = _predictions(learner, state, luck, numbers)
        stream, (experience, truth) = move(state.world, luck, y)
        learned, info = learner.step(state.learner, experience, numbers)
        if stream.acting.y is not None:
            stream = stream._replace(acting=stream.acting._replace(y=info.prediction))
        return RunState(learned, stream), info, truth

    luck = streams.luck_of(source.world, start.world, steps, fold)
    learned = scan_and_score(shared, step, start, luck, source.table is not None, bins, record)
    stream = streams.counted_on(
        learned.state.world, steps if shared.limit is None else shared.limit
    )
    return learned._replace(state=learned.state._replace(world=stream))


def act_group(setting: Setting, run: Run, *, many: bool, bins: int, record: bool) -> Learned:
    act = functools.partial(act_chunk, setting, bins=bins, record=record)
    return (jax.vmap(act) if many else act)(run)


def _predictions(learner: Learner, state: RunState, luck: Luck, numbers: Hyperparameters) -> Array:
    """Those about the coming step. The last episode's are of no use to the next."""
    stream = state.world
    y = state.learner.y if stream.acting.y is None else stream.acting.y
    if (fresh := streams.after_reset(stream, luck)) is None:
        return y
    if stream.start is None:
        return jnp.where(fresh[..., None], 0, y)

    def at_reset() -> Array:
        from_reset = predictions_from_reset(learner, state.learner, stream.start, numbers)
        return jnp.where(fresh[..., None], from_reset, y)

    return jax.lax.cond(fresh.any(), at_reset, lambda: y)
