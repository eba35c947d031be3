"""What a learner sees: the names of actions and observations, and the steps of experience."""

import itertools
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jtdnet.common import checks, printing
from jtdnet.common.checks import InputError
from jtdnet.common.tuples import WithExtras

REWARD = "reward"
MOST_REWARDS = 16  # a belief network has moves for each


class _Step(NamedTuple):
    action: Array
    observation: Array
    state: Array | None = None
    first: Array | None = None
    option: Array | None = None
    probability: Array | None = None


class Experience(WithExtras, _Step):  # type: ignore[misc]
    """An action and the observation that followed it. A sequence has time on the first axis.

    Attributes:
        action: `[]`, an index into `Space.actions`.
        observation: `[observations]`, a number for each name in `Space.observations`.
        state: `[]`, the state arrived in, only where the world shows it.
        first: `[]`, True on the first step of an episode.
        option: `[]`, which of `Space.options` chose the action, or -1 for none.
        probability: `[]`, the chance that the behaviour had of taking the action.
        terminal: `[]`, True where the observation is a true end, after which all are worth 0. An
            episode that ends without it was only cut short.
        start: `[observations]`, the observation from the reset just before the action; NaN on
            steps that follow no reset.
        missing: `[observations]`, True where a value was not seen. No node learns from it, though
            features still read what stands in its place, so the last value seen is a good choice.
        previous: `[observations]`, what the action was taken on, for a GVF's target policy. A
            learner remembers it, so give it only for steps that are out of order.

    It unpacks into the first six. The others are given and read by name.

    Example:
        >>> two_steps = jt.Experience(action=np.array([0, 1]), observation=np.array([[0.0], [1.0]]))
        >>> two_steps.observation.shape
        (2, 1)
    """

    _extras = "terminal", "start", "missing", "previous"
    terminal: Array | None = None
    start: Array | None = None
    missing: Array | None = None
    previous: Array | None = None

    def __new__(
        cls,
        action: Any,
        observation: Any,
        state: Any = None,
        first: Any = None,
        option: Any = None,
        probability: Any = None,
        *,
        terminal: Any = None,
        start: Any = None,
        missing: Any = None,
        previous: Any = None,
    ) -> "Experience":
        self = super().__new__(cls, action, observation, state, first, option, probability)
        self.terminal, self.start, self.missing = terminal, start, missing
        self.previous = previous
        return self


@dataclass(frozen=True)
class Option:
    """A way of acting for one or more steps.

    Args:
        name: What nodes and policies call it.
        policy: An action, {action: probability}, or None for uniform.
        until: It ends when any of these observations is 1.
        stop: Its chance of ending at any other step.
    """

    name: str
    policy: str | Mapping[str, float] | None = field(default=None, hash=False)
    until: Sequence[str] = ()
    stop: float = 0.0

    def __post_init__(self) -> None:
        until = checks.distinct("until", self.until) if self.until else ()
        object.__setattr__(self, "until", until)
        if not checks.fraction("stop", self.stop) and not until:
            raise InputError(f"option {self.name!r} never ends; give it `until` or `stop`")


@dataclass(frozen=True)
class Space:
    """The names of the actions and of the numbers in an observation.

    Args:
        actions: The names of the actions.
        observations: The names of the numbers, which are bits unless listed below.
        one_hot: Groups of observations, of each of which exactly one is 1 at a time.
        real: The observations that may be any number.
        states: The number of states if the learner is shown them, and otherwise 0.
        options: The `Option`s that questions may ask about.
        rewards: The values that the real observation `reward` takes, if they are few. A belief
            network can then take it. Any other value counts as the nearest.

    Example:
        >>> jt.Space(["push", "pull"], ["open", "heat"], real=["heat"]).actions
        ('push', 'pull')
    """

    actions: Sequence[str]
    observations: Sequence[str]
    one_hot: Sequence[Sequence[str]] = ()
    real: Sequence[str] = ()
    states: int = 0
    options: Sequence[Option] = ()
    rewards: Sequence[float] = ()

    def __post_init__(self) -> None:
        # Tuples make equal spaces hash alike, so that they share compiled code.
        fields = {
            "actions": checks.distinct("actions", self.actions),
            "observations": checks.distinct("observations", self.observations),
            "one_hot": tuple(checks.distinct("one_hot group", group) for group in self.one_hot),
            "real": checks.distinct("real observations", self.real) if self.real else (),
            "states": checks.whole("states", self.states, minimum=0),
            "options": tuple(self.options),
            "rewards": tuple(sorted(set(map(float, self.rewards)))),
        }
        for name, value in fields.items():
            object.__setattr__(self, name, value)
        typed = [name for group in (*self.one_hot, self.real) for name in group]
        for name in checks.distinct("one_hot and real observations", typed) if typed else ():
            checks.position("observation", name, self.observations)
        if self.rewards and (REWARD not in self.real or not np.isfinite(self.rewards).all()):
            raise InputError(f"rewards must be the finite values of a real observation {REWARD!r}")
        checks.whole("the number of rewards", len(self.rewards), 0, MOST_REWARDS)
        checks.distinct("actions and options", self.choices)
        self.option_policies()
        for option in self.options:
            for name in option.until:
                checks.position("observation", name, self.observations)

    def __repr__(self) -> str:
        title = f"Space with {self.states:,} shown states" if self.states else "Space"
        return printing.lines(title, *self.described())

    def described(self) -> list[str]:
        """A line each for the actions, the observations and any options."""
        grouped = sum(map(len, self.one_hot))
        kinds = [f"{len(self.real):,} real"] if self.real else []
        if grouped:
            kinds.append(f"{grouped:,} in {printing.counted(len(self.one_hot), 'one-hot group')}")
        return [
            printing.named("action", self.actions),
            printing.named("observation", self.observations)
            + f" ({', '.join(kinds)})" * bool(kinds),
            printing.named("option", [o.name for o in self.options]) if self.options else "",
        ]

    @property
    def continuous(self) -> list[str]:
        """The real observations, but for a reward of few values."""
        return [name for name in self.real if name != REWARD or not self.rewards]

    @property
    def choices(self) -> tuple[str, ...]:
        """What a world's policy chooses among: the actions, then the options."""
        return (*self.actions, *(option.name for option in self.options))

    def option_policies(self) -> np.ndarray:
        """`[options, actions]`."""
        rows = [
            checks.distribution(f"the policy of {option.name!r}", option.policy, self.actions)
            for option in self.options
        ]
        return np.reshape(rows, (len(rows), len(self.actions)))

    def terminations(self, observation: Any) -> list[Any]:
        """Each option's chance of ending, for NumPy or JAX observations with trailing axes."""
        chances = []
        for option in self.options:
            going_on = 1 - option.stop + 0 * observation[0]
            for name in option.until:
                unseen = observation[self.observations.index(name)] <= 0.5
                going_on = going_on * unseen.astype(going_on.dtype)
            chances.append(1 - going_on)
        return chances

    @property
    def groups(self) -> list[list[int]]:
        """The positions of each `one_hot` group in an observation."""
        return [[self.observations.index(name) for name in group] for group in self.one_hot]

    @property
    def singles(self) -> list[int]:
        """The positions of the bits and real numbers."""
        grouped = {index for group in self.groups for index in group}
        return [index for index in range(len(self.observations)) if index not in grouped]

    @property
    def bits(self) -> list[int]:
        return [index for index in self.singles if self.observations[index] not in self.real]

    def pair_count(self, needed_by: str) -> int:
        """How many different (action, observation) pairs there are."""
        if real := self.continuous:
            raise InputError(
                f"{needed_by} needs bits or categories, but {real[0]!r} is a real number"
            )
        levels = [len(self.rewards) or 1, *map(len, self.one_hot)]
        return len(self.actions) * 2 ** len(self.bits) * math.prod(levels)

    def pair_index(self, action: Array, observation: Array) -> Array:
        """Numbers the (action, observation) pairs. Takes trailing run axes."""
        index = action
        for bit in self.bits:
            index = 2 * index + (observation[bit] > 0.5).astype(jnp.int32)
        for group in self.groups:
            symbol = jnp.argmax(observation[np.array(group)], axis=0).astype(jnp.int32)
            index = len(group) * index + symbol
        return self.with_reward(index, observation)

    def with_reward(self, index: Array, observation: Array) -> Array:
        """`index`, with the place of the nearest of `rewards` as one more digit."""
        if not self.rewards:
            return index
        reward = observation[self.observations.index(REWARD)]
        above = (reward > (low + high) / 2 for low, high in itertools.pairwise(self.rewards))
        return len(self.rewards) * index + sum(each.astype(jnp.int32) for each in above)
