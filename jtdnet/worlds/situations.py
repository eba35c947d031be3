"""What a true value can depend on: the state, and under a policy that looks, the last symbol."""

import functools
from typing import NamedTuple

import jax
import numpy as np

from jtdnet.common.arrays import Table, evaluated, is_traced
from jtdnet.common.checks import InputError
from jtdnet.worlds.finite import MAX_TABLE, FiniteWorld
from jtdnet.worlds.policies import Reactive, check_chances, reads_predictions

SAME = 1e-9  # values that differ by less do so by rounding


class NoTruthError(InputError):
    """There are no true values, though a run can go on without them."""


class Situations(NamedTuple):
    """A finite world's states, or its pairs of a symbol and a state that can show it."""

    transition: Table
    """`[action, situation, next situation]`."""
    emission: Table
    """`[action, next situation, symbol]`."""
    state: np.ndarray
    symbol: np.ndarray | None

    @classmethod
    def of(cls, world: FiniteWorld, pairs: bool) -> "Situations":
        if not pairs:
            return cls(world.transition, world.emission, np.arange(len(world.start)), None)
        if is_traced(world):
            raise NoTruthError("the world's tables are traced")
        moves, emission = np.asarray(world.transition), np.asarray(world.emission)
        state, symbol = np.nonzero(emission.any(0))
        if len(moves) * len(state) ** 2 > MAX_TABLE:
            raise NoTruthError(f"{len(state):,} pairs of a state and a symbol are too many")
        transition = moves[:, state[:, None], state] * emission[:, None, state, symbol]
        shown = np.eye(emission.shape[-1])[symbol]
        return cls(transition, np.broadcast_to(shown, (len(moves), *shown.shape)), state, symbol)

    def by_state(self, values: Table) -> Table:
        """`[states, n]`, or `[symbols, states, n]` if the symbol makes a difference."""
        if self.symbol is None:
            return values
        by_state = values[np.unique(self.state, return_index=True)[1]]
        if np.allclose(by_state[self.state], values, SAME, SAME, equal_nan=True):
            return by_state
        table = np.tile(by_state, (self.emission.shape[-1], 1, 1))
        table[self.symbol, self.state] = values
        return table


def behaviour(world: FiniteWorld, situations: Situations) -> Table:
    """`[situations or 1, choices]`. A policy of the observation needs the pairs."""
    policy = world.policy
    if not isinstance(policy, Reactive):
        return policy[None]
    if reads_predictions(policy):
        raise NoTruthError("the policy reads the predictions, so it changes as they are learned")
    seen = np.asarray(world.codes)[
        0 * situations.state if situations.symbol is None else situations.symbol
    ]
    ask = jax.vmap(functools.partial(policy.chances, world.space), (0, None, 0))
    check_chances(chances := evaluated(ask, seen, None, situations.state))
    return chances


def looks(world: FiniteWorld) -> bool:
    """Whether the behaviour depends on the observation, and on nothing that is learned."""
    policy = world.policy
    return isinstance(policy, Reactive) and policy.by_state is None and not policy.reads_predictions
