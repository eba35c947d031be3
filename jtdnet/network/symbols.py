"""Bits and categories as symbols: one index for each bit or one-hot group of an observation."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jtdnet.network.space import REWARD, Experience, Space


class Steps(NamedTuple):
    """Experience as symbols."""

    action: Array
    """With few rewards, the action and its reward as one number."""
    first: Array
    symbols: Array
    start: Array
    """The symbols of the reset before the step."""

    @property
    def written(self) -> Array:
        """False for an empty row of the store: the last factor's symbol is never 0."""
        return self.start[..., -1] > 0


class Alphabet:
    """Numbers the values of each factor: every bit, every one-hot group, and the true end.

    The number `size` stands for a value that was not seen. Real observations are left out,
    but a reward of few values joins the action, since it belongs to the move.
    """

    def __init__(self, space: Space) -> None:
        self.space, self.bits = space, np.array(space.bits, np.int32)
        self.rewards = np.array(space.rewards or [0.0])
        self.reward_place = space.observations.index(REWARD) if space.rewards else None
        self.groups = [np.array(group) for group in space.groups]
        sizes = [2] * len(self.bits) + [len(group) for group in self.groups] + [2]
        self.factors, self.size = len(sizes), sum(sizes)
        self.firsts = np.cumsum([0, *sizes[:-1]], dtype=np.int32)
        self.factor_of = np.repeat(np.arange(self.factors), sizes)
        self.ending = self.size - 1
        # For each observation, the symbol in which it is 1.
        self.lit = np.full(len(space.observations), self.size)
        self.lit[self.bits] = self.firsts[: len(self.bits)] + 1
        for group, first in zip(self.groups, self.firsts[len(self.bits) : -1], strict=True):
            self.lit[group] = first + np.arange(len(group))

    def symbols(self, observation: Array, terminal: Array | None = None) -> Array:
        """`[factors]`."""
        bits = observation[self.bits]
        values = [(bits > 0.5).astype(jnp.int32)]
        values += [jnp.argmax(observation[group])[None].astype(jnp.int32) for group in self.groups]
        values.append(jnp.asarray(False if terminal is None else terminal, jnp.int32)[None])
        probes = np.array([*self.bits, *(group[0] for group in self.groups)], np.int32)
        unseen = jnp.append(jnp.isnan(observation[probes]), terminal is None)
        return jnp.where(unseen, jnp.int32(self.size), self.firsts + jnp.concatenate(values))

    def start_symbols(self, start: Array | None) -> Array:
        """Those of a reset."""
        return (
            jnp.full(self.factors, self.size, jnp.int32) if start is None else self.symbols(start)
        )

    def move(self, experience: Experience) -> Array:
        """`Steps.action`."""
        return self.space.with_reward(experience.action, experience.observation)

    def by_action(self, moves: Array) -> Array:
        """`[units, actions, rewards x next units]`, in which each row of chances sums to 1."""
        return moves.reshape(len(moves), -1, len(self.rewards) * len(moves))

    def totals(self, values: Array) -> Array:
        """For `[..., symbols, units]`, the sum over each symbol's factor."""
        member = (self.factor_of == np.arange(self.factors)[:, None]).astype(values.dtype)
        return jnp.einsum("fs,...su->...fu", member, values)[..., self.factor_of, :]
