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
        state, observation, done = Transition(*self.step_function(key, state, action))
        observation = jnp.asarray(observation, float)
        checks.shaped("the world's observation", observation, (len(self.space.observations),))
        return Transition(state, observation, None if done is None else jnp.asarray(done, bool))


def custom_world(
    space: Space,
    reset: Callable[[Array], PyTree],
    step: Callable[[Array, PyTree, Array], tuple],
    *,
    policy: Policy = None,
) -> World:
    """Your own world: `reset(key) -> state` and `step(key, state, action) -> (state, observation)`.

    `step` may return a third value, `done`; see `Transition`. If `space.states` is set, the state
    must be an integer, and the learner is shown it.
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
    """The world with options to ask about. `policy` may choose among them and the actions.

    A chosen option runs until it ends. By default the policy stays, and chooses no option.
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
    return sum((cumulative[..., k] <= uniform for k in range(cumulative.shape[-1] - 1)), index)


def cumulative(probabilities: Table) -> Array:
    """Sums for `draw`, in float32 so that experience is the same in either precision."""
    sums = jnp.stack(list(itertools.accumulate(jnp.asarray(probabilities, jnp.float32))))
    # The last possible outcome takes what rounding leaves, never an impossible one after it.
    return jnp.where(sums >= sums[-1], jnp.inf, sums)
