"""A world is `reset`, `step` and the distribution that actions are drawn from."""

import abc
import dataclasses
import itertools
from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jtdnet import checks
from jtdnet.arrays import PyTree, Table, pytree, static
from jtdnet.space import Option, Space

Policy = Sequence[float] | Mapping[str, float] | None


class Transition(NamedTuple):
    """What a world's `step` returns. A plain `(state, observation)` will do."""

    state: PyTree
    observation: Array
    done: Array | None = None
    """True if this observation ends an episode. `state` must then be the next episode's first."""


class World(abc.ABC):
    """A source of experience, as made by `random_walk`, `custom_world` and the others.

    `reset(key) -> state` and `step(key, state, action) -> (state, observation, done)` are pure
    functions. The observation is `[observations]`, and `done` is None in a world without episodes.

    Attributes:
        space: The names of its actions and observations.
        policy: The chance of choosing each action, and then each option.

    Example:
        >>> world, key = jt.random_walk(3), jax.random.key(0)
        >>> moved = jax.jit(world.step)(key, 1, world.space.actions.index("R"))
        >>> int(moved.state), moved.observation.tolist()
        (2, [1.0])
    """

    space: Space
    policy: Table

    def outside_unit(self) -> Sequence[str]:
        """The observations that are known to leave [0, 1]."""
        return ()

    @abc.abstractmethod
    def reset(self, key: Array) -> PyTree: ...

    @abc.abstractmethod
    def step(self, key: Array, state: PyTree, action: Array) -> Transition: ...


W = TypeVar("W", bound=World)


@pytree
class CustomWorld(World):
    space: Space = static()
    policy: Table
    reset_function: Callable[[Array], PyTree] = static()
    step_function: Callable[[Array, PyTree, Array], tuple] = static()

    def reset(self, key: Array) -> PyTree:
        return self.reset_function(key)

    def step(self, key: Array, state: PyTree, action: Array) -> Transition:
        given = Transition(*self.step_function(key, state, action))  # from a plain tuple
        observation = jnp.asarray(given.observation, float)
        checks.shaped("the world's observation", observation, (len(self.space.observations),))
        done = None if given.done is None else jnp.asarray(given.done, bool)
        return Transition(given.state, observation, done)


def custom_world(
    space: Space,
    reset: Callable[[Array], PyTree],
    step: Callable[[Array, PyTree, Array], tuple],
    *,
    policy: Policy = None,
) -> World:
    """A world from your own JAX functions.

    Args:
        space: Its actions and observations. If `space.states` is set, the state must be an integer,
            and the learner is shown it.
        reset: `reset(key) -> state`, where the state is any pytree.
        step: `step(key, state, action) -> (state, observation)`, with an observation of
            `[observations]`. A third value, `done`, ends an episode; the state returned must then
            be the next episode's first.
        policy: The chance of each action: a list, a dict by name, or None for uniform.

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
    world = CustomWorld(space, checks.distribution("policy", policy, space.actions), reset, step)
    key = jax.random.key(0)
    state = jax.eval_shape(reset, key)
    after = jax.eval_shape(world.step, key, state, np.int32(0)).state
    before, after = (jax.tree.map(lambda x: f"{x.dtype}{list(x.shape)}", s) for s in (state, after))
    if before != after:
        raise checks.InputError(f"reset returns a state of {before}, but step returns {after}")
    return world


def with_options(world: W, options: Sequence[Option], policy: Policy = None) -> W:
    """The world with options to ask about.

    Args:
        world: Any world.
        options: The `Option`s, which replace any that it has.
        policy: The chance of choosing each action and option, as a list or a dict by name. A chosen
            option runs until it ends. By default the policy stays as it is.

    Returns:
        A copy of the world, with the options in its space.

    Example:
        >>> jt.with_options(jt.ring(), [jt.Option("home", "R", until=["bit"])]).space.choices
        ('L', 'R', 'home')
    """
    if policy is None:
        policy = dict(zip(world.space.choices, world.policy.tolist(), strict=True))
    space = dataclasses.replace(world.space, options=options)
    chances = checks.distribution("policy", policy, space.choices)
    return dataclasses.replace(world, space=space, policy=chances)  # type: ignore[type-var]


def draw(cumulative: Array, uniform: Array) -> Array:
    """The index that a uniform number in [0, 1) picks, from sums along the last axis."""
    index = jnp.zeros(jnp.shape(uniform), jnp.int32)
    if cumulative.shape[-1] > 8:
        passed = jnp.broadcast_to(cumulative, (*index.shape, cumulative.shape[-1]))
        return (passed <= uniform[..., None]).sum(-1, dtype=jnp.int32)
    for k in range(cumulative.shape[-1] - 1):
        index += (cumulative[..., k] <= uniform).astype(jnp.int32)
    return index


def cumulative(probabilities: Table) -> Array:
    """Sums for `draw`, in float32 so that experience is the same in either precision."""
    sums = jnp.stack(list(itertools.accumulate(jnp.asarray(probabilities, jnp.float32))))
    # The last possible outcome takes what rounding leaves, never an impossible one after it.
    return jnp.where(sums >= sums[-1], jnp.inf, sums)
