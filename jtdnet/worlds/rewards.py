"""Showing a finite world's reward.

An observation depends on the state arrived in, but a reward on the whole move. So each state is
split by what the move into it paid. The order of states and symbols is kept, and with it the draws.
"""

import dataclasses

import numpy as np

from jtdnet.common.checks import InputError
from jtdnet.network.space import MOST_REWARDS, REWARD
from jtdnet.worlds.finite import FiniteWorld, check_size, from_tables
from jtdnet.worlds.policies import Policy


def with_reward(world: FiniteWorld, rewards: np.ndarray, policy: Policy) -> FiniteWorld:
    """`rewards` is `[possible moves, symbols]`, in the order of `np.nonzero(transition)`."""
    space, (transition, emission) = world.space, map(np.asarray, (world.transition, world.emission))
    if REWARD in space.observations:
        raise InputError(f"an observation is already named {REWARD!r}; rename it")
    if not np.isfinite(rewards).all():
        raise InputError("a reward is too large")
    (action, left, reached), (actions, count, symbols) = transition.nonzero(), emission.shape
    # A state that no move reaches may still be the first.
    unreached = np.setdiff1d(np.arange(count), reached)
    arrivals = np.r_[
        np.c_[reached, rewards + 0.0], np.c_[unreached, np.zeros((len(unreached), symbols))]
    ]
    kinds, split = np.unique(arrivals, axis=0, return_inverse=True)
    state, paid, split = kinds[:, 0].astype(int), kinds[:, 1:], split.ravel()[: len(action)]

    can_happen = np.zeros(paid.shape, bool)
    np.logical_or.at(can_happen, split, emission[action, reached] > 0)
    values = np.unique(paid[can_happen])
    # What cannot happen still needs a symbol, and takes that of the nearest reward.
    paid = np.where(
        can_happen, paid, values[np.searchsorted(values, paid).clip(max=len(values) - 1)]
    )
    kind, symbol = (emission[:, state] > 0).any(0).nonzero()
    pairs, pair = np.unique(np.c_[symbol, paid[kind, symbol]], axis=0, return_inverse=True)
    check_size(actions, len(state), len(pairs))

    moves = np.zeros((actions, count, len(state)))
    moves[action, left, split] = transition[action, left, reached]
    shown = np.zeros((actions, len(state), len(pairs)))
    shown[:, kind, pair.ravel()] = emission[:, state[kind], symbol]
    codes = np.c_[np.asarray(world.codes)[pairs[:, 0].astype(int)], pairs[:, 1]]
    start = np.where(np.diff(state, prepend=-1) > 0, np.asarray(world.start)[state], 0)
    space = dataclasses.replace(
        space,
        observations=(*space.observations, REWARD),
        real=(REWARD,),
        rewards=values.tolist() if len(values) <= MOST_REWARDS else (),
        states=len(state) * bool(space.states),
    )
    return from_tables(space, policy, start, moves[:, state], shown, codes)
