"""`sample`: a world's experience without a learner."""

import functools

import jax
from jax import Array

from jtdnet.chunks.streams import Source, Stream, check_stream, draw_steps, split_key, start_stream
from jtdnet.common import checks
from jtdnet.common.arrays import PyTree, in_precision
from jtdnet.network.space import Experience
from jtdnet.running.faster import faster
from jtdnet.running.sharding import on_any_mesh
from jtdnet.worlds.base import World, ready_for


def sample(world: World, key: Array, steps: int) -> tuple[PyTree, Experience]:
    """The experience that `run` gives a learner with the same key.

    Args:
        world: Where the experience comes from. A policy `f(o, y)` is given None for `y`.
        key: One random key.
        steps: How many steps to take.

    Returns:
        The world's start state, and an `Experience` with `steps` on the first axis.

    Example:
        >>> start, experience = jt.sample(jt.cycle(3), jax.random.key(0), 6)
        >>> experience.observation[:, 0].tolist()
        [0.0, 0.0, 1.0, 0.0, 0.0, 1.0]
    """
    draw = functools.partial(_sample, steps=checks.whole("steps", steps))
    start, experience, stream = on_any_mesh(draw, in_precision(ready_for(world, None)), key)
    check_stream(stream)
    return start, experience


@functools.partial(jax.jit, static_argnames="steps")
def _sample(world: World, key: Array, steps: int) -> tuple[PyTree, Experience, Stream]:
    stream = start_stream(world, split_key(key)[0])
    last, experience, _ = faster(draw_steps)(Source(world), stream, steps=steps)
    return stream.state, experience, last
