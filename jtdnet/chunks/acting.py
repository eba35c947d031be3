"""A chunk in which acting and learning alternate, since the policy reads the predictions."""

import functools
from collections.abc import Callable

import jax
from jax import Array

from jtdnet.agents.base import GAINS, Agent, gains
from jtdnet.chunks import streams
from jtdnet.chunks.learning import scan_and_score, squared_errors
from jtdnet.chunks.streams import Luck, RunState, Source, same_draws
from jtdnet.chunks.types import Learned, Shared
from jtdnet.common.arrays import PyTree
from jtdnet.learners.parts.base import Hyperparameters, Info, Learner
from jtdnet.learners.parts.episodes import predictions_now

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
        y = _for_policy(learner, state, luck, numbers)
        stream, (experience, truth) = move(state.world, luck, y)
        learned, info = learner.step(state.learner, experience, numbers)
        if stream.acting.y is not None:
            stream = stream._replace(acting=stream.acting._replace(y=info.prediction))
        if isinstance(learner, Agent):
            return RunState(learned, stream), info, gains(source.world.space, experience)
        return RunState(learned, stream), info, squared_errors(shared, info, truth)

    luck = streams.luck_of(source.world, start.world, steps, fold)
    nodes = len(learner.question) * (source.table is not None)
    columns = len(GAINS) if isinstance(learner, Agent) else nodes
    learned = scan_and_score(shared, step, start, luck, columns, bins, record)
    stream = streams.counted_on(
        learned.state.world, steps if shared.limit is None else shared.limit
    )
    return learned._replace(state=learned.state._replace(world=stream))


def act_group(setting: Setting, run: Run, *, many: bool, bins: int, record: bool) -> Learned:
    act = functools.partial(act_chunk, setting, bins=bins, record=record)
    return (jax.vmap(act) if many else act)(run)


def _for_policy(learner: Learner, state: RunState, luck: Luck, numbers: Hyperparameters) -> Array:
    """The predictions; or from an agent, the chances themselves."""
    stream, first = state.world, streams.after_reset(state.world, luck)
    if isinstance(learner, Agent):
        return learner.chances(state.learner, numbers, first, stream.start)
    y = state.learner.y if stream.acting.y is None else stream.acting.y
    return predictions_now(learner, state.learner, y, first, stream.start, numbers)
