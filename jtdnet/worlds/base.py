"""A world is `reset`, `step` and the distribution that actions are drawn from."""

import abc
import dataclasses
import itertools
from collections.abc import Sequence
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jtdnet.common import printing
from jtdnet.common.arrays import PyTree, Table
from jtdnet.common.tuples import WithExtras
from jtdnet.network.space import Option, Space
from jtdnet.worlds.policies import Behaviour, Policy, Reactive, checked_policy


class _Transition(NamedTuple):
    state: PyTree
    observation: Array
    done: Array | None = None


class Transition(WithExtras, _Transition):  # type: ignore[misc]
    """What a world's `step` returns. It unpacks into the first three of its fields.

    Attributes:
        done: True if this observation ends an episode. `state` is then the next episode's first.
        terminal: True if that end is a true one, and not a cut.
        start: Where `done`, the observation from the reset, in a world that shows one.
    """

    _extras = "terminal", "start"
    terminal: Array | None = None
    start: Array | None = None

    def __new__(
        cls,
        state: Any,
        observation: Any,
        done: Any = None,
        *,
        terminal: Any = None,
        start: Any = None,
    ) -> "Transition":
        self = super().__new__(cls, state, observation, done)
        self.terminal, self.start = terminal, start
        return self


class World(abc.ABC):
    """A source of experience, as made by `random_walk`, `custom_world` and the others.

    `reset(key) -> state` and `step(key, state, action) -> (state, observation, done)` are pure
    functions. The observation is `[observations]`, and `done` is None in a world without episodes.
    What `step` returns also has `terminal` and `start`, as an `Experience` has, to read by name.

    Attributes:
        space: The names of its actions and observations.
        policy: The chance of choosing each action, and then each option; or what gives them.

    Example:
        >>> world, key = jt.random_walk(3), jax.random.key(0)
        >>> moved = jax.jit(world.step)(key, 1, world.space.actions.index("R"))
        >>> int(moved.state), moved.observation.tolist()
        (2, [1.0])
    """

    space: Space
    policy: Behaviour

    def __repr__(self) -> str:
        if isinstance(self.policy, Reactive):
            policy = repr(self.policy)
        elif (chances := printing.known(self.policy)) is None or chances.shape != (
            len(self.space.choices),
        ):
            policy = printing.brief(self.policy)
        elif (chances == chances[0]).all():
            policy = "uniform"
        else:
            pairs = zip(self.space.choices, chances, strict=True)
            policy = printing.some([f"{name} {chance:.3g}" for name, chance in pairs if chance])
        return printing.lines(self._title(), *self.space.described(), f"policy: {policy}")

    def _title(self) -> str:
        return type(self).__name__

    def outside_unit(self) -> Sequence[str]:
        """The observations that are known to leave [0, 1]."""
        return ()

    def begin(self, key: Array) -> tuple[PyTree, Array | None]:
        """`reset`, and the observation from it, in a world that shows one."""
        return self.reset(key), None

    @abc.abstractmethod
    def reset(self, key: Array) -> PyTree: ...

    @abc.abstractmethod
    def step(self, key: Array, state: PyTree, action: Array) -> Transition: ...


FEW_OUTCOMES = 8  # up to so many, comparing one at a time is quicker than a sum
W = TypeVar("W", bound=World)


def settled(state: PyTree, example: PyTree = None) -> PyTree:
    """A state with no weak types. Numbers of 32 or 64 bits take `example`'s precision."""

    def leaf(value: Any, model: Any) -> Array:
        dtypes = jnp.result_type(value), jnp.result_type(model)
        alike = {str(d) for d in dtypes} in ({"int32", "int64"}, {"float32", "float64"})
        return jnp.asarray(value, dtypes[alike])

    matches = jax.tree.structure(example) == jax.tree.structure(state)  # type: ignore[operator]
    return jax.tree.map(leaf, state, example if matches else state)


def with_options(world: W, options: Sequence[Option], policy: Policy = None) -> W:
    """The world with options to ask about.

    Args:
        world: Any world.
        options: The `Option`s, which replace any that it has.
        policy: The chance of choosing each action and option, in any form that a world takes. A
            chosen option runs until it ends. By default the policy stays as it is.

    Returns:
        A copy of the world, with the options in its space.

    Example:
        >>> jt.with_options(jt.ring(), [jt.Option("home", "R", until=["bit"])]).space.choices
        ('L', 'R', 'home')
    """
    if policy is None and isinstance(kept := world.policy, Reactive):
        policy = kept
    elif policy is None:
        policy = dict(zip(world.space.choices, np.asarray(kept).tolist(), strict=True))
    space = dataclasses.replace(world.space, options=options)
    return dataclasses.replace(world, space=space, policy=checked_policy(policy, space))  # type: ignore[type-var]


def ready_for(world: W, nodes: int | None) -> W:
    """The world, whose policy knows how many predictions it is given, and whether it reads them."""
    if not isinstance(world.policy, Reactive):
        return world
    return dataclasses.replace(world, policy=world.policy.given(world.space, nodes))  # type: ignore[type-var]


def pick(cumulative: Array, uniform: Array) -> Array:
    """The index that a uniform number in [0, 1) picks, from sums along the last axis."""
    index = jnp.zeros(jnp.shape(uniform), jnp.int32)
    if cumulative.shape[-1] > FEW_OUTCOMES:
        passed = jnp.broadcast_to(cumulative, (*index.shape, cumulative.shape[-1]))
        return (passed <= uniform[..., None]).sum(-1, dtype=jnp.int32)
    for k in range(cumulative.shape[-1] - 1):
        index += (cumulative[..., k] <= uniform).astype(jnp.int32)
    return index


def cumulative(probabilities: Table) -> Array:
    """Sums for `pick`, in float32 so that experience is the same in either precision."""
    sums = jnp.stack(list(itertools.accumulate(jnp.asarray(probabilities, jnp.float32))))
    # The last possible outcome takes what rounding leaves, never an impossible one after it.
    return jnp.where(sums >= sums[-1], jnp.inf, sums)
