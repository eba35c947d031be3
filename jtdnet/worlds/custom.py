"""A world made of the user's own functions."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jtdnet.common import checks
from jtdnet.common.arrays import PyTree, pytree, static
from jtdnet.common.checks import InputError
from jtdnet.network.space import Space
from jtdnet.worlds.base import Transition, World, settled
from jtdnet.worlds.policies import Behaviour, Policy, checked_policy


@pytree
class CustomWorld(World):
    space: Space = static()
    policy: Behaviour
    reset_function: Callable[[Array], PyTree] = static()
    step_function: Callable[[Array, PyTree, Array], tuple] = static()
    start_function: Callable[[PyTree], Array] | None = static()

    def reset(self, key: Array) -> PyTree:
        return settled(self.reset_function(key))

    def begin(self, key: Array) -> tuple[PyTree, Array | None]:
        state = self.reset(key)
        return state, self._start(state)

    def step(self, key: Array, state: PyTree, action: Array) -> Transition:
        given = self.step_function(key, state, action)
        if not isinstance(given, tuple | list) or not 2 <= len(given) <= 4:
            raise InputError(
                "step must return (state, observation), and then `done`, or `terminated` and "
                "`truncated`, or nothing more"
            )
        after, observation, *ends = given
        flags = [jnp.asarray(flag, bool) for flag in ends if flag is not None]
        for flag in flags:
            checks.shaped("each flag that step returns", flag, ())
        after = settled(after, state)
        moved = Transition(after, self._checked("the world's observation", observation))
        if isinstance(given, Transition) and given.done is not None:  # from a world inside this one
            moved = moved._replace(terminal=given.terminal)
        if len(ends) == 2:
            moved = moved._replace(terminal=ends[0] if ends[0] is None else flags[0])
        return moved._replace(
            done=jnp.stack(flags).any() if flags else None, start=self._start(after)
        )

    def _start(self, state: PyTree) -> Array | None:
        if self.start_function is None:
            return None
        return self._checked("the first observation", self.start_function(state))

    def _checked(self, what: str, observation: Array) -> Array:
        observation = jnp.asarray(observation, float)
        checks.shaped(what, observation, (len(self.space.observations),))
        return observation


def custom_world(
    space: Space,
    reset: Callable[[Array], PyTree],
    step: Callable[[Array, PyTree, Array], tuple],
    *,
    policy: Policy = None,
    first_observation: Callable[[PyTree], Array] | None = None,
) -> World:
    """A world from your own JAX functions.

    Args:
        space: Its actions and observations. If `space.states` is set, the state must be an integer,
            and the learner is shown it.
        reset: `reset(key) -> state`, where the state is any pytree.
        step: `step(key, state, action) -> (state, observation)`, with an observation of
            `[observations]`. For episodes, add `terminated, truncated`: whether this is a true end,
            after which every observation is worth 0, and whether it is a cut. A single `done` is a
            cut. At either end, the state returned must be the next episode's first.
        policy: The chance of each action: a list, a dict by name, or None for uniform; a table of
            those by symbol or shown state; or `f(o, y)`, of the last observation and predictions.
        first_observation: `first_observation(state)`, what is seen in an episode's first state. The
            learner predicts from it. Without it, nothing is learned from an episode's first step.

    Returns:
        A `World`.

    Example:
        >>> def step(key, lit, action):
        ...     lit = lit ^ (action == 1)
        ...     return lit, lit[None]
        >>> space = jt.Space(["wait", "press"], ["lit"])
        >>> lamp = jt.custom_world(space, lambda key: jnp.array(False), step)
        >>> lamp.step(jax.random.key(0), jnp.array(False), 1).observation.tolist()
        [1.0]
    """
    if first_observation and space.states:
        raise InputError(
            "first_observation cannot be used with a shown state; make the state a one_hot "
            "group of the observation instead"
        )
    chances = checked_policy(policy, space)
    world, key = CustomWorld(space, chances, reset, step, first_observation), jax.random.key(0)
    state = jax.eval_shape(world.reset, key)
    after = jax.eval_shape(world.step, key, state, np.int32(0)).state
    before, after = (jax.tree.map(lambda x: f"{x.dtype}{list(x.shape)}", s) for s in (state, after))
    if before != after:
        raise InputError(f"reset returns a state of {before}, but step returns {after}")
    return world
