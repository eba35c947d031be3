"""Reading the .pomdp format of pomdp.org."""

import math
from pathlib import Path
from typing import NamedTuple

import numpy as np

from jtdnet.common import checks
from jtdnet.common.checks import InputError
from jtdnet.formats.pomdp_tokens import FLOAT, INDEX, NAME, Tokens
from jtdnet.formats.text import read_text
from jtdnet.worlds.finite import MAX_TABLE, FiniteWorld, check_size, finite_world
from jtdnet.worlds.policies import Policy
from jtdnet.worlds.rewards import with_reward

SETS = ("states", "actions", "observations")
STATEMENTS = ("discount", "values", *SETS, "start", "T", "O", "R")
MOST_NAMES = 5000  # of each set, since the tables are dense
AXES = {
    "T": ("actions", "states", "states"),
    "O": ("actions", "states", "observations"),
    "R": ("actions", "states", "states", "observations"),
}


class Pomdp(NamedTuple):
    states: list[str]
    actions: list[str]
    observations: list[str]
    start: np.ndarray
    transition: np.ndarray
    """`[action, state, next state]`."""
    observation: np.ndarray
    """`[action, next state, observation]`."""
    rewards: list[tuple[tuple, np.ndarray]]
    """Where in `[action, state, next state, observation]` each entry goes; later ones prevail."""

    def world(
        self, policy: Policy = None, show_state: bool = False, reward: bool = False
    ) -> FiniteWorld:
        world = finite_world(
            self.transition,
            self.observation,
            actions=self.actions,
            symbols=self.observations,
            start=self.start,
            policy=policy,
            show_state=show_state,
        )
        return with_reward(world, self._rewards_by_move(), policy) if reward else world

    def _rewards_by_move(self) -> np.ndarray:
        """`[possible moves, observations]`, since the whole table could be far too large."""
        possible, observations = self.transition > 0, len(self.observations)
        checks.whole("moves x observations", possible.sum() * observations, maximum=MAX_TABLE)
        place = np.where(possible, possible.cumsum().reshape(possible.shape) - 1, -1)
        table = np.zeros((possible.sum(), observations))
        for (*move, symbol), values in self.rewards:
            moves = place[tuple(move)]
            values = np.broadcast_to(values, (*moves.shape, *table[0, symbol].shape))
            table[moves[moves >= 0], symbol] = values[moves >= 0]
        return table


def pomdp_world(
    path: str | Path, *, policy: Policy = None, show_state: bool = False, reward: bool = False
) -> FiniteWorld:
    """The world of a .pomdp file, without its discount.

    The learner sees each observation as a one-hot. In a file without observations, the state is
    observed.

    Args:
        path: The file.
        policy: The chance of each action: a list, a dict by name, or None for uniform; a table of
            those by symbol or shown state; or `f(o, y)`, of the last observation and predictions.
        show_state: Whether the learner is shown the state, for the feature `"state"`.
        reward: Whether the file's reward is seen after each step, as the last observation. Costs
            become negative rewards. Each state is then split by what the move into it paid.

    Returns:
        A finite `World`, so `true_values` and `diagnose` take it.
    """
    return read_pomdp(Path(path)).world(policy, show_state, reward)


def read_pomdp(path: Path) -> Pomdp:
    text = read_text(path)
    with checks.prefixed(f"{path}, "):
        return parse_pomdp(text)


def parse_pomdp(text: str) -> Pomdp:
    return _Parser(Tokens(text)).parse()


class _Parser:
    def __init__(self, tokens: Tokens) -> None:
        self.tokens = tokens
        self.names: dict[str, dict[str, int]] = {}
        self.seen: set[str] = set()
        self.start: np.ndarray | None = None
        self.tables: dict[str, np.ndarray] = {}
        self.row_lines: dict[str, np.ndarray] = {}
        self.rewards: list[tuple[tuple, np.ndarray]] = []
        self.costs = False

    def parse(self) -> Pomdp:
        while self.tokens.peek():
            self._statement()
        self._begin_body()
        states, actions = list(self.names["states"]), list(self.names["actions"])
        transition = self._normalised("T")
        if "observations" in self.names:
            observations, observation = list(self.names["observations"]), self._normalised("O")
        else:
            observations, observation = states, np.tile(np.eye(len(states)), (len(actions), 1, 1))
        rewards = [(where, 0 - values if self.costs else values) for where, values in self.rewards]
        return Pomdp(states, actions, observations, self._start(), transition, observation, rewards)

    def _statement(self) -> None:
        tokens = self.tokens
        if not tokens.at_statement():
            raise tokens.unexpected("a statement such as T: or O:")
        keyword = tokens.take()
        if keyword not in STATEMENTS:
            raise tokens.error(
                f"{keyword[:40]}: is not a statement of the .pomdp format, which has "
                + ", ".join(f"{known}:" for known in STATEMENTS)
            )
        mode = tokens.take() if tokens.peek() != ":" else ""
        tokens.take()
        if keyword in AXES:
            return self._entry(keyword)
        if keyword in self.seen:
            raise tokens.error(f"{keyword}: is given twice")
        self.seen.add(keyword)
        if keyword in SETS:
            self._declare(keyword)
        elif keyword == "start":
            self._read_start(mode)
        elif keyword == "discount":
            tokens.numbers(1, probabilities=False)
        elif any(map(tokens.accept, ("cost", "costs"))):
            self.costs = True
        elif not any(map(tokens.accept, ("reward", "rewards"))):
            raise tokens.unexpected("reward or cost")

    def _declare(self, kind: str) -> None:
        tokens = self.tokens
        if self.tables:
            raise tokens.error(f"{kind}: must come before the first T:, O: or R:")
        names: list[str] = []
        if FLOAT.fullmatch(tokens.peek()):
            word = tokens.take()
            if not INDEX.fullmatch(word) or not 1 <= int(word) <= MOST_NAMES:
                raise tokens.error(
                    f"{kind}: {word[:30]} is not a count between 1 and {MOST_NAMES:,}"
                )
            names = list(map(str, range(int(word))))
        else:
            while not names or not tokens.at_statement():
                if tokens.at_statement() or not NAME.fullmatch(tokens.peek()):
                    raise tokens.unexpected(f"a count, or names of {kind} that start with a letter")
                names.append(tokens.take())
        with checks.prefixed(f"line {tokens.line}: "):
            checks.whole(f"the number of {kind}", len(names), maximum=MOST_NAMES)
            self.names[kind] = {name: i for i, name in enumerate(checks.distinct(kind, names))}
            check_size(*(len(self.names.get(k, "1")) for k in AXES["O"]))

    def _size(self, kind: str) -> int:
        if kind not in self.names:
            raise self.tokens.error(f"{kind}: must be declared before this point")
        return len(self.names[kind])

    def _index(self, kind: str) -> int | slice:
        size, tokens = self._size(kind), self.tokens
        if tokens.peek() in ("", ":"):
            raise tokens.unexpected(f"one of the {kind}")
        word = tokens.take()
        if word == "*":
            return slice(None)
        if word in self.names[kind]:
            return self.names[kind][word]
        if INDEX.fullmatch(word):
            if int(word) < size:
                return int(word)
            raise tokens.error(f"{kind[:-1]} {word} is out of range; the last is {size - 1}")
        raise tokens.error(checks.unknown(kind[:-1], word[:40], self.names[kind]))

    def _read_start(self, mode: str) -> None:
        tokens, states = self.tokens, self._size("states")
        if self.start is not None:
            raise tokens.error("start: must come before the first `reset`")
        if not mode and tokens.accept("uniform"):
            return
        # A lone whole number names a state; with one state, a lone 1 can only be its probability.
        lone_index = INDEX.fullmatch(tokens.peek()) and not FLOAT.fullmatch(tokens.peek(1))
        if (
            not mode
            and FLOAT.fullmatch(tokens.peek())
            and not (lone_index and (states > 1 or tokens.peek() == "0"))
        ):
            start = tokens.numbers(states)
            if abs(start.sum() - 1) > checks.SUM_TOLERANCE:
                raise tokens.error(f"the start distribution sums to {start.sum():g}, not 1")
        else:
            start = np.zeros(states)
            while not tokens.at_statement():
                start[self._index("states")] = 1
            if not start.any() or (mode == "exclude" and start.all()):
                raise tokens.error("start: must leave one or more states to start in")
            start = 1 - start if mode == "exclude" else start
        self.start = start / start.sum()

    def _start(self) -> np.ndarray:
        if self.start is None:
            self.start = np.full(self._size("states"), 1 / self._size("states"))
        return self.start

    def _begin_body(self) -> None:
        for name in ("T", "O") if "observations" in self.names else ("T",):
            if name not in self.tables:
                self.tables[name] = np.zeros([self._size(kind) for kind in AXES[name]])
                self.row_lines[name] = np.zeros(self.tables[name].shape[:2], int)

    def _entry(self, name: str) -> None:
        self._begin_body()
        tokens, axes, line = self.tokens, AXES[name], self.tokens.line
        if name == "R" and "observations" not in self.names:
            axes = axes[:3]
        where = [self._index(axes[0])]
        while len(where) < len(axes) and tokens.accept(":"):
            where.append(self._index(axes[len(where)]))
        if len(where) == len(axes) and tokens.accept(":") and name == "R":
            tokens.accept("*")  # an MDP's reward may still have a place for the observation
        shape = [self._size(kind) for kind in axes[len(where) :]]
        if name == "R":
            if len(shape) > 2:
                raise tokens.error("R: needs an action and a state")
            paid = tokens.numbers(math.prod(shape), probabilities=False).reshape(shape)
            everywhere = [slice(None)] * (4 - len(where))
            self.rewards.append(
                ((*where, *everywhere), paid if len(axes) == 4 else paid[..., None])
            )
            return
        values: np.ndarray | float
        if shape and tokens.accept("uniform"):
            values = 1 / shape[-1]
        elif name == "T" and len(shape) == 1 and tokens.accept("reset"):
            values = self._start()
        elif len(shape) == 2 and shape[0] == shape[1] and tokens.accept("identity"):
            values = np.eye(shape[0])
        else:
            values = tokens.numbers(math.prod(shape)).reshape(shape)
        self.tables[name][tuple(where)] = values
        self.row_lines[name][tuple(where[:2])] = line

    def _normalised(self, name: str) -> np.ndarray:
        totals = self.tables[name].sum(-1)
        for a, s in np.argwhere(np.abs(totals - 1) > checks.SUM_TOLERANCE)[:1]:
            action, state = list(self.names["actions"])[a], list(self.names["states"])[s]
            row = f"the {name} row for action {action!r} and state {state!r}"
            if not (line := self.row_lines[name][a, s]):
                raise self.tokens.error(f"the file ends without {row}")
            raise InputError(f"line {line}: {row} sums to {totals[a, s]:g}, not 1")
        return self.tables[name] / totals[..., None]
