"""Small worlds in which the agent moves along a line or around a loop, and sees one bit."""

import numpy as np

from jtdnet.common import checks
from jtdnet.worlds.finite import FiniteWorld, check_size, finite_world
from jtdnet.worlds.policies import Policy


def random_walk(states: int = 7, *, policy: Policy = None, show_state: bool = False) -> FiniteWorld:
    """The paper's walk: L and R move from the centre and stop at the ends, where the bit is 1.

    Args:
        states: The length of the line, 2 or more.
        policy: The chance of each action: a list, a dict by name, or None for uniform; a table of
            those by symbol or shown state; or `f(o, y)`, of the last observation and predictions.
        show_state: Whether the learner is shown the state, for the feature `"state"`.

    Returns:
        A finite `World`, so `true_values` and `diagnose` take it.

    Example:
        >>> space = jt.random_walk().space
        >>> space.actions, space.observations
        (('L', 'R'), ('bit',))
    """
    here = _positions(states)
    moves = {"L": np.maximum(here - 1, 0), "R": np.minimum(here + 1, here[-1])}
    return _one_bit(moves, (here == 0) | (here == here[-1]), len(here) // 2, policy, show_state)


def ring(states: int = 5, *, policy: Policy = None, show_state: bool = False) -> FiniteWorld:
    """L and R move around a loop. The bit is 1 only in the start state.

    Args:
        states: The length of the loop, 2 or more.
        policy: The chance of each action: a list, a dict by name, or None for uniform; a table of
            those by symbol or shown state; or `f(o, y)`, of the last observation and predictions.
        show_state: Whether the learner is shown the state, for the feature `"state"`.

    Returns:
        A finite `World`, so `true_values` and `diagnose` take it.
    """
    here = _positions(states)
    moves = {"L": np.roll(here, 1), "R": np.roll(here, -1)}
    return _one_bit(moves, here == 0, 0, policy, show_state)


def cycle(states: int = 6, *, policy: Policy = None, show_state: bool = False) -> FiniteWorld:
    """A ring with the single action `next`.

    Args:
        states: The length of the loop, 2 or more.
        policy: As for any world, though there is nothing to choose.
        show_state: Whether the learner is shown the state, for the feature `"state"`.

    Returns:
        A finite `World`, so `true_values` and `diagnose` take it.
    """
    here = _positions(states)
    return _one_bit({"next": np.roll(here, -1)}, here == 0, 0, policy, show_state)


def _positions(states: int) -> np.ndarray:
    states = checks.whole("states", states, minimum=2)
    check_size(2, states)
    return np.arange(states)


def _one_bit(
    moves: dict[str, np.ndarray], bit: np.ndarray, start: int, policy: Policy, show_state: bool
) -> FiniteWorld:
    transition = np.eye(len(bit))[np.stack(list(moves.values()))]
    return finite_world(
        transition,
        bit[:, None],
        actions=list(moves),
        bits=["bit"],
        start=start,
        policy=policy,
        show_state=show_state,
    )
