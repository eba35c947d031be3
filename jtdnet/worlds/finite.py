"""Worlds given by tables."""

from collections.abc import Sequence
from typing import Any

import chex
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jtdnet.common import checks, printing
from jtdnet.common.arrays import Table, pytree, static, take
from jtdnet.common.checks import InputError
from jtdnet.network.space import Space
from jtdnet.worlds.base import Transition, World, pick
from jtdnet.worlds.policies import Behaviour, Policy, checked_policy

MAX_TABLE = 2**25
MAX_DENSE_BELIEF = 128


@pytree
class Outcomes:
    """For each action and state, the outcomes that can happen: `[actions, states, most]`."""

    index: Table
    probability: Table
    cumulative: Table

    def draw(self, action: Array, state: Array, uniform: Array) -> Array:
        row = jnp.asarray(action, jnp.int32) * self.index.shape[1] + jnp.asarray(state, jnp.int32)
        index, sums = (
            table.reshape(-1, table.shape[-1]) for table in (self.index, self.cumulative)
        )
        return take(index.ravel(), row * index.shape[1] + pick(take(sums, row), uniform))


def _possible(table: np.ndarray) -> Outcomes:
    most = (table > 0).sum(-1).max()
    index = np.argsort(table == 0, axis=-1, kind="stable")[..., :most]
    probability = np.take_along_axis(table, index, -1)
    sums = np.cumsum(probability, -1)
    sums[sums >= sums[..., -1:]] = np.inf
    return Outcomes(index.astype(np.int32), probability, sums.astype(np.float32))


@pytree
class FiniteWorld(World):
    space: Space = static()
    hidden_noise: bool = static()
    """Whether the actions and observations leave the state uncertain."""
    policy: Behaviour
    start: Table
    transition: Table
    """`[action, state, next state]`."""
    emission: Table
    """`[action, next state, symbol]`."""
    codes: Table
    """`[symbol, observations]`: the observation that each symbol stands for."""
    starts: Outcomes
    moves: Outcomes
    symbols: Outcomes

    def _title(self) -> str:
        if not (shape := getattr(self.start, "shape", ())):
            return super()._title()
        kind = "shown state" if self.space.states else "hidden state"
        return f"FiniteWorld with {printing.counted(shape[-1], kind)}"

    def reset(self, key: Array) -> Array:
        zero = jnp.int32(0)
        return self.starts.draw(zero, zero, jax.random.uniform(key, dtype=jnp.float32))

    def step(self, key: Array, state: Array, action: Array) -> Transition:
        checks.shaped("the state", state, ())
        checks.shaped("the action", action, ())
        state, symbol = self.move(jax.random.uniform(key, (2,), jnp.float32), state, action)
        return Transition(state, take(self.codes, symbol).astype(float))

    def move(self, uniforms: Array, state: Array, action: Array) -> tuple[Array, Array]:
        """The next state and its symbol, from two uniform numbers."""
        state = self.moves.draw(action, state, uniforms[0])
        return state, self.symbols.draw(action, state, uniforms[1])

    def update_belief(self, belief: Array, action: Array, symbol: Array) -> Array:
        """Bayes' rule for the distribution over states."""
        chex.assert_equal_shape([belief, self.start])
        if len(belief) <= MAX_DENSE_BELIEF:
            prior = belief @ take(self.transition, action)
        else:
            mass = belief[:, None] * take(self.moves.probability, action)
            prior = jnp.zeros_like(belief).at[take(self.moves.index, action)].add(mass)
        likelihood = take(take(jnp.swapaxes(self.emission, 1, 2), action), symbol)
        posterior = prior * likelihood
        # Only underflow can rule out what then happens; start again from the evidence.
        posterior = jnp.where(posterior.sum() > 0, posterior, likelihood)
        return posterior / posterior.sum()


def finite_world(
    transition: Any,
    observation: Any,
    *,
    actions: Sequence[str],
    bits: Sequence[str] | None = None,
    symbols: Sequence[str] | None = None,
    start: Any = None,
    policy: Policy = None,
    show_state: bool = False,
) -> FiniteWorld:
    """A world from tables of probabilities. Give either `bits` or `symbols`.

    Args:
        transition: `[actions, states, next states]`.
        observation: `[next states, observations]`, or `[actions, next states, observations]`.
        actions: The names of the actions.
        bits: The names of the observations, if the table holds each one's chance of being 1.
        symbols: Their names, if it holds a distribution over them. The learner sees a one-hot.
        start: A state, or a distribution `[states]`; uniform by default.
        policy: The chance of each action: a list, a dict by name, or None for uniform; a table of
            those by symbol or shown state; or `f(o, y)`, of the last observation and predictions.
        show_state: Whether the learner is shown the state, for the feature `"state"`.

    Returns:
        A finite `World`, so `true_values` and `diagnose` take it.

    Example:
        >>> switch = [[[0, 1], [1, 0]]]
        >>> lamp = jt.finite_world(switch, [[0], [0.9]], actions=["press"], bits=["lit"])
        >>> jt.true_values(lamp, jt.tree(lamp.space, 1)).tolist()
        [[0.9], [0.0]]
    """
    if (bits is None) == (symbols is None):
        raise InputError("name the observations with either bits=[...] or symbols=[...]")
    if np.ndim(transition) != 3:
        raise InputError(f"transition must be [action][state][state], not {np.shape(transition)}")
    states = np.shape(transition)[1]
    names = checks.distinct("observations", bits or symbols or ())
    space = Space(actions, names, [names] if symbols else (), states=states if show_state else 0)
    shape = (len(space.actions), states)
    transition = checks.probabilities("transition", transition, (*shape, states))

    observation = np.asarray(observation, np.float64)
    if observation.ndim == 2:
        observation = np.broadcast_to(observation, (shape[0], *observation.shape))
    checks.shaped("observation", observation, (*shape, len(names)))
    if symbols:
        emission = checks.probabilities("observation", observation, observation.shape)
        codes = np.eye(len(names))
    else:
        emission, codes = _joint_bits(observation)

    if isinstance(start, int | np.integer):
        start = np.arange(states) == checks.whole("start", start, 0, states - 1)
    start = checks.probabilities(
        "start", np.ones(states) / states if start is None else start, (states,)
    )
    return from_tables(space, policy, start, transition, emission, codes)


def from_tables(space: Space, policy: Policy, *tables: np.ndarray) -> FiniteWorld:
    """The four tables of a `FiniteWorld`, which are not checked."""
    start, transition, emission, codes = tables
    moves = _possible(transition)
    uncertain = not space.states and bool(moves.index.shape[-1] > 1 or np.count_nonzero(start) > 1)
    chances = checked_policy(policy, space)
    draws = _possible(start[None, None]), moves, _possible(emission)
    return FiniteWorld(space, uncertain, chances, start, transition, emission, codes, *draws)


def check_size(actions: int, states: int, symbols: int = 1) -> None:
    """Refuses a world too large for its tables, before they are made."""
    if (entries := actions * states * max(states, symbols)) > MAX_TABLE:
        raise InputError(
            f"{states:,} states, {actions:,} actions and {symbols:,} observations need a table of "
            f"{entries:,} numbers, past the limit of {MAX_TABLE:,}"
        )


def _joint_bits(chances: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Independent bits as one distribution over the combinations that can occur."""
    if not ((chances >= 0) & (chances <= 1)).all():
        raise InputError("observation must hold each bit's chance of being 1, between 0 and 1")
    emission, codes = np.ones((*chances.shape[:2], 1)), np.zeros((1, 0))
    for chance in np.moveaxis(chances, -1, 0)[..., None]:
        check_size(chances.shape[0], chances.shape[1], 2 * len(codes))
        emission = np.concatenate([emission * (1 - chance), emission * chance], -1)
        codes = np.concatenate([np.pad(codes, ((0, 0), (0, 1)), constant_values=b) for b in (0, 1)])
        possible = emission.any((0, 1))
        emission, codes = emission[..., possible], codes[possible]
    return emission, codes
