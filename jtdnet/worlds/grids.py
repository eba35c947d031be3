"""Worlds in which the agent has a cell and a heading, and sees only what is directly ahead."""

import numpy as np

from jtdnet.common import checks
from jtdnet.common.checks import InputError
from jtdnet.network.space import Option
from jtdnet.worlds.base import with_options
from jtdnet.worlds.finite import FiniteWorld, check_size, finite_world
from jtdnet.worlds.policies import Policy

BIT_TO_BIT = """
......
..#..#
.###.#
...#.#
.....#
.....#
"""
HEADINGS = (-1, 0), (0, 1), (1, 0), (0, -1)  # north, east, south, west
WALL_COLOURS = "orange", "yellow", "red", "blue"
COLOURS = (*WALL_COLOURS, "green")
LEAP = Option("Leap", "F", until=COLOURS)
WANDER = Option("Wander", until=COLOURS, stop=0.5)
COMPASS_POLICY = {"F": 0.5, "L": 0.2, "R": 0.2, "Leap": 0.05, "Wander": 0.05}

Square = tuple[int, int]


def gridworld(
    map: str = BIT_TO_BIT,
    *,
    slip: float = 0.0,
    noise: float = 0.0,
    policy: Policy = None,
    show_state: bool = False,
) -> FiniteWorld:
    """A maze in which F moves forward and R turns right. The bit is 1 when a wall is ahead.

    Args:
        map: Rows of `#` for a wall and `.` for a free cell; walls surround it all. The agent starts
            facing north at `S`, or else in the first free cell. The default has 26 free cells.
        slip: The chance that an action does nothing.
        noise: The chance that the bit is wrong.
        policy: The chance of each action: a list, a dict by name, or None for uniform; a table of
            those by symbol or shown state; or `f(o, y)`, of the last observation and predictions.
        show_state: Whether the learner is shown the state, for the feature `"state"`.

    Returns:
        A finite `World`, whose state is 4 x cell + heading.

    Example:
        >>> jt.gridworld("S.#", show_state=True).space.states
        8
    """
    slip, noise = checks.fraction("slip", slip), checks.fraction("noise", noise)
    cells, start = _read_map(map)
    moves, blocked = _moves(cells)
    still = np.eye(len(blocked))
    return finite_world(
        [(1 - slip) * still[moves[action]] + slip * still for action in "FR"],
        np.where(blocked, 1 - noise, noise)[:, None],
        actions=["F", "R"],
        bits=["bit"],
        start=4 * cells.index(start),
        policy=policy,
        show_state=show_state,
    )


def compass(size: int = 6, *, policy: Policy = None, show_state: bool = False) -> FiniteWorld:
    """The coloured room of Sutton, Rafols & Koop (2005), with the options Leap and Wander.

    F moves forward, L and R turn, and the agent sees the colour directly ahead as a one-hot.

    Args:
        size: The cells along a side, from 2 to 28.
        policy: The chance of choosing each action and option. By default F has 0.5, L and R 0.2
            each, and the options 0.05 each.
        show_state: Whether the learner is shown the state, for the feature `"state"`.

    Returns:
        A finite `World`, so `true_values` and `diagnose` take it.
    """
    size = checks.whole("size", size, minimum=2, maximum=28)
    cells = [(row, column) for row in range(size) for column in range(size)]
    moves, blocked = _moves(cells)
    symbols = ["white", *COLOURS]
    seen = np.where(blocked, 1 + np.arange(len(blocked)) % 4, 0)
    seen[3] = symbols.index("green")  # facing west from the north-west corner
    world = finite_world(
        np.eye(len(blocked))[np.stack([moves[action] for action in "FLR"])],
        np.eye(len(symbols))[seen],
        actions=["F", "L", "R"],
        symbols=symbols,
        start=4 * cells.index((size // 2, size // 2)),
        show_state=show_state,
    )
    return with_options(world, [LEAP, WANDER], COMPASS_POLICY if policy is None else policy)


def _moves(cells: list[Square]) -> tuple[dict[str, np.ndarray], np.ndarray]:
    """Each action's next state, and whether a wall is ahead. A state is 4 x cell + heading."""
    check_size(3, 4 * len(cells))
    place = {cell: index for index, cell in enumerate(cells)}
    ahead = np.array([place.get((r + dr, c + dc), -1) for r, c in cells for dr, dc in HEADINGS])
    cell, heading = np.divmod(np.arange(len(ahead)), 4)
    moves = {
        "F": 4 * np.where(ahead < 0, cell, ahead) + heading,
        "L": 4 * cell + (heading - 1) % 4,
        "R": 4 * cell + (heading + 1) % 4,
    }
    return moves, ahead < 0


def _read_map(text: str) -> tuple[list[Square], Square]:
    rows = [line.strip() for line in text.strip().splitlines()]
    cells, starts = [], []
    for row, line in enumerate(rows):
        if len(line) != len(rows[0]):
            raise InputError(
                f"map row {row + 1} has {len(line)} cells, but row 1 has {len(rows[0])}"
            )
        for column, mark in enumerate(line):
            if mark not in ".#S":
                raise InputError(
                    f"map row {row + 1}, column {column + 1} holds {mark!r}; "
                    "use . for a free cell, # for a wall and S for the start"
                )
            cells += [(row, column)] * (mark != "#")
            starts += [(row, column)] * (mark == "S")
    if not cells or len(starts) > 1:
        raise InputError("a map needs one or more free cells, and at most one S")
    return cells, (starts or cells)[0]
