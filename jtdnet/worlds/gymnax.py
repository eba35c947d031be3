"""A gymnax environment as a world. gymnax is imported only when one is made."""

import dataclasses
import functools
import math
from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jtdnet import checks
from jtdnet.arrays import PyTree, Table, pytree, static
from jtdnet.checks import InputError
from jtdnet.space import Space
from jtdnet.worlds.base import Policy, Transition, World


@pytree
class GymnaxWorld(World):
    space: Space = static()
    environment: Any = static()
    reward: bool = static()
    unbounded: tuple[str, ...] = static()
    policy: Table
    params: PyTree

    def outside_unit(self) -> tuple[str, ...]:
        return self.unbounded

    def reset(self, key: Array) -> PyTree:
        return jax.tree.map(_settled, self.environment.reset(key, self.params)[1])

    def step(self, key: Array, state: PyTree, action: Array) -> Transition:
        result = self.environment.step(key, state, action.astype(int), self.params)
        # At an episode's end, the observation and state returned are already the next episode's.
        _, next_state, reward, terminated, truncated, info = result
        seen = info["final_observation"]
        if self.space.one_hot:
            seen = jax.nn.one_hot(seen, len(self.space.one_hot[0]))
        parts = [seen, reward] if self.reward else [seen]
        observation = jnp.concatenate([jnp.ravel(part).astype(float) for part in parts])
        next_state = jax.tree.map(lambda new, old: new.astype(old.dtype), next_state, state)
        return Transition(
            next_state, observation, jnp.logical_or(terminated, truncated).reshape(())
        )


def gymnax_world(
    environment: Any, params: Any = None, *, reward: bool = False, policy: Policy = None
) -> World:
    """A gymnax environment as a world, with its episodes. It needs the extra `[gymnax]`.

    Args:
        environment: One with discrete actions, or its registered name.
        params: Its parameters, or a dict of those to change.
        reward: Whether the reward is a last observation, named `reward`.
        policy: The chance of each action: a list, a dict by name, or None for uniform.

    Returns:
        A `World` with the actions "0", "1", ... and the flattened observations `obs0`, `obs1`, ...
    """
    gymnax = _gymnax()
    if isinstance(environment, str):
        checks.position("gymnax environment", environment, gymnax.registered_envs)
        environment = _made(environment)
    if params is None or isinstance(params, Mapping):
        defaults = environment.default_params
        for name in params or {}:
            checks.position(
                "parameter", name, [field.name for field in dataclasses.fields(defaults)]
            )
        params = defaults.replace(**params or {})
    actions, seen = environment.action_space(params), environment.observation_space(params)
    spaces = gymnax.environments.spaces
    if not isinstance(actions, spaces.Discrete):
        raise InputError(f"{environment.name} does not have discrete actions")
    if not isinstance(seen, spaces.Discrete | spaces.Box):
        raise InputError(f"{environment.name} must have Box or Discrete observations")

    discrete = isinstance(seen, spaces.Discrete)
    names = [f"obs{i}" for i in range(seen.n if discrete else math.prod(seen.shape))]
    real, outside = ["reward"] * reward, ["reward"] * reward
    if not discrete:
        inside = np.broadcast_to(
            (np.asarray(seen.low) >= 0) & (np.asarray(seen.high) <= 1), seen.shape
        )
        real, outside = names + real, np.array(names)[~inside.ravel()].tolist() + outside
    action_names = [str(a) for a in range(actions.n)]
    space = Space(action_names, names + ["reward"] * reward, [names] if discrete else (), real)
    chances = checks.distribution("policy", policy, action_names)
    return GymnaxWorld(space, environment, reward, tuple(outside), chances, params)


def _settled(leaf: Any) -> Array:
    return jnp.asarray(leaf, jnp.result_type(leaf))


@functools.cache
def _made(name: str) -> Any:
    """One environment for each name, so that its worlds share compiled code."""
    return _gymnax().make(name)[0]


def _gymnax() -> Any:
    try:
        import gymnax
    except ImportError:
        raise InputError("this needs gymnax: install jtdnet with the extra [gymnax]") from None
    return gymnax
