"""A gymnax environment as a world. gymnax is imported only when one is made."""

import dataclasses
import functools
import inspect
import math
from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jtdnet.common import checks, printing
from jtdnet.common.arrays import PyTree, pytree, static
from jtdnet.common.checks import InputError
from jtdnet.network.space import Space
from jtdnet.worlds.base import Transition, World, settled
from jtdnet.worlds.policies import Behaviour, Policy, checked_policy


@pytree
class GymnaxWorld(World):
    space: Space = static()
    environment: Any = static()
    reward: bool = static()
    unbounded: tuple[str, ...] = static()
    policy: Behaviour
    params: PyTree

    def _title(self) -> str:
        return f"GymnaxWorld of {type(self.environment).__name__}"

    def outside_unit(self) -> tuple[str, ...]:
        return self.unbounded

    def reset(self, key: Array) -> PyTree:
        return self.begin(key)[0]

    def begin(self, key: Array) -> tuple[PyTree, Array]:
        seen, state = self.environment.reset(key, self.params)
        return settled(state), self._observation(seen, 0.0)

    def step(self, key: Array, state: PyTree, action: Array) -> Transition:
        # At an episode's end, the observation and state returned are already the next episode's.
        result = self.environment.step(key, state, jnp.asarray(action, jnp.int32), self.params)
        seen, next_state, reward, terminated, truncated, info = result
        terminal = jnp.asarray(terminated, bool).reshape(())
        return Transition(
            jax.tree.map(lambda new, old: new.astype(old.dtype), next_state, state),
            self._observation(info["final_observation"], reward),
            terminal | jnp.asarray(truncated, bool).reshape(()),
            terminal=terminal,
            start=self._observation(seen, 0.0),
        )

    def _observation(self, seen: Array, reward: Any) -> Array:
        if self.space.one_hot:
            seen = jax.nn.one_hot(seen, len(self.space.one_hot[0]))
        parts = [seen, reward] if self.reward else [seen]
        return jnp.concatenate([jnp.ravel(part).astype(float) for part in parts])


def gymnax_world(
    environment: Any, params: Any = None, *, reward: bool = False, policy: Policy = None
) -> World:
    """A gymnax environment as a world, with its episodes. It needs the extra `[gymnax]`.

    Args:
        environment: One with discrete actions, or its registered name.
        params: Its parameters, or a dict of those to change. With a name, the dict may also hold
            arguments of the environment's constructor, such as DeepSea's `size`.
        reward: Whether the reward is a last observation, named `reward`.
        policy: The chance of each action: a list, a dict by name, or None for uniform; a table of
            those by symbol or shown state; or `f(o, y)`, of the last observation and predictions.

    Returns:
        A `World` with the actions "0", "1", ... and the flattened observations `obs0`, `obs1`, ...
    """
    gymnax = _gymnax()
    if isinstance(environment, str):
        checks.position("gymnax environment", environment, gymnax.registered_envs)
        name, environment = environment, _made(environment)
        if isinstance(params, Mapping):
            environment, params = _constructed(name, params)
    if params is None or isinstance(params, Mapping):
        for key in params or {}:
            checks.position("parameter", key, _fields(environment))
        params = environment.default_params.replace(**params or {})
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
    chances = checked_policy(policy, space)
    world = GymnaxWorld(space, environment, reward, tuple(outside), chances, params)
    _try_a_step(world)
    return world


def _constructed(name: str, given: Mapping[str, Any]) -> tuple[Any, dict[str, Any]]:
    """The environment, made with those of `given` that its constructor takes; and the rest."""
    fields, takes = _fields(_made(name)), inspect.signature(type(_made(name))).parameters
    for key in given:
        checks.position("parameter", key, [*fields, *takes])
    arguments = {key: value for key, value in given.items() if key in takes}
    plain = all(isinstance(value, bool | int | float | str) for value in arguments.values())
    try:
        environment = _made(name, **arguments) if plain else _gymnax().make(name, **arguments)[0]
    except Exception as error:  # a constructor checks little, and fails in any way
        raise InputError(
            f"gymnax cannot make {name} with {arguments}: {printing.line(error)}"
        ) from None
    return environment, {key: value for key, value in given.items() if key in fields}


def _fields(environment: Any) -> list[str]:
    return [field.name for field in dataclasses.fields(environment.default_params)]


def _try_a_step(world: GymnaxWorld) -> None:
    def one_step(world: GymnaxWorld, key: Array) -> Transition:
        return world.step(key, world.reset(key), jnp.int32(0))

    try:
        jax.eval_shape(one_step, world, jax.random.key(0))
    except Exception as error:
        float64 = jnp.result_type(float) == jnp.float64
        how = " in float64; use float32" if float64 else " with these parameters"
        raise InputError(
            f"gymnax cannot run {world.environment.name}{how} ({printing.line(error)})"
        ) from error


def _made(name: str, **arguments: Any) -> Any:
    """One environment for each name and arguments, so that its worlds share compiled code."""
    return _made_in(str(jnp.result_type(float)), name, **arguments)


@functools.lru_cache(maxsize=64, typed=True)
def _made_in(precision: str, name: str, **arguments: Any) -> Any:
    """A constructor makes arrays, in the precision of the moment, and some are random."""
    with jax.ensure_compile_time_eval(), jax.threefry_partitionable(True):
        return _gymnax().make(name, **arguments)[0]


def _gymnax() -> Any:
    try:
        import gymnax
    except ImportError:
        raise InputError("this needs gymnax: install jtdnet with the extra [gymnax]") from None
    return gymnax
