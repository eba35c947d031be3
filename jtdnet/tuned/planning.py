"""A planning agent, a stretch at a time.

Between two plans its actions do not depend on what it learns. So one small kernel acts through the
whole stretch, and the learner then takes that experience as it would a log's.
"""

import jax
import jax.numpy as jnp
from jax import Array, lax

from jtdnet.agents.base import GAINS, gains
from jtdnet.agents.planning import PlanningAgent
from jtdnet.chunks import streams
from jtdnet.chunks.acting import Run, Setting
from jtdnet.chunks.learning import no_sums
from jtdnet.chunks.streams import Luck, RunState, same_draws
from jtdnet.chunks.types import Learned, Own, Shared
from jtdnet.common.arrays import PyTree, scan_some, varying_alike
from jtdnet.network.intake import checked_step
from jtdnet.tuned.learning import learn_one
from jtdnet.tuned.sampling import threefry
from jtdnet.tuned.xla import one_kernel


@same_draws
def act_in_stretches(setting: Setting, run: Run, *, bins: int, record: bool) -> Learned:
    (source, shared), (start, numbers) = setting, run
    agent, room = shared.learner, len(shared.bins)
    assert isinstance(agent, PlanningAgent)
    count = room if shared.limit is None else shared.limit
    luck, times = streams.luck_of(source.world, start.world, room, threefry), jnp.arange(room)

    def stretch(carry: tuple[Learned, Array]) -> tuple[Learned, Array]:
        ((state, stream), sums, predictions), done = carry
        length = jnp.minimum(state.plan.wait, count - done)
        ahead, rows = jax.tree.map(lambda x: jnp.roll(x, -done, 0), (luck, shared.bins))
        rows = jnp.where(times < length, rows, bins)

        def moving_part(of: PyTree) -> PyTree:
            return of.plan.belief, of.plan.wait, of.plan.errors, of.steps

        def with_moving(h: Array, wait: Array, errors: Array, steps: Array) -> PyTree:
            plan = state.plan._replace(belief=h, wait=wait, errors=errors)
            return state._replace(steps=steps, plan=plan)

        def act(both: PyTree, luck: Luck) -> PyTree:
            now, stream = with_moving(*both[0]), both[1]
            chances = agent.chances(now, numbers, streams.after_reset(stream, luck), stream.start)
            stream, (experience, _) = streams.step_stream(source, stream, luck, chances)
            experience = checked_step(agent.question.space, experience, ())
            now = agent.followed(now, experience)
            return (moving_part(now), stream), experience

        both = moving_part(state), stream
        example = jax.eval_shape(act, both, jax.tree.map(lambda x: x[0], luck))[1]
        (moving, stream), experience = one_kernel(
            lambda both: scan_some(act, both, ahead, length, example), both
        )
        own = Own(state.learner, numbers, experience, None)
        new = learn_one(
            Shared(agent.learner, None, rows, length), own, bins=bins + 1, record=record
        )
        state = agent.plan_if_due(
            with_moving(*moving)._replace(learner=new.state), experience, numbers
        )
        gained = gains(agent.question.space, experience)
        added = new.sums._replace(by_column=jax.ops.segment_sum(gained, rows, bins + 1))
        sums = jax.tree.map(lambda total, rows: total + rows[:bins], sums, added)
        if predictions is not None:
            later = jnp.roll(new.predictions, done, 0)  # type: ignore[arg-type]
            predictions = jnp.where((times < done)[:, None], predictions, later)
        return varying_alike(
            (Learned(RunState(state, stream), sums, predictions), done + length), run
        )

    y = jnp.zeros((room, len(agent.question))) if record else None
    first = varying_alike((Learned(start, no_sums(bins, len(GAINS)), y), jnp.int32(0)), run)
    learned, _ = lax.while_loop(lambda carry: carry[1] < count, stretch, first)
    stream = streams.counted_on(learned.state.world, count)
    return learned._replace(state=learned.state._replace(world=stream))
