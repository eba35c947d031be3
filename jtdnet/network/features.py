"""The parts of the feature vector x of equation (6). All take trailing run axes."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jtdnet.common import checks
from jtdnet.common.arrays import one_hot, over_runs
from jtdnet.common.checks import InputError
from jtdnet.network.space import Experience, Space

NAMES = ("bias", "action", "observation", "pair", "state", "predictions")
MAX_ONE_HOT, MAX_HISTORY = 2**22, 64


@dataclass(frozen=True)
class History:
    """A feature: one joint one-hot of the latest (action, observation) pairs.

    Args:
        length: How many pairs. With p different pairs, the feature has `p ** length` numbers.
    """

    length: int

    def __post_init__(self) -> None:
        length = checks.whole("history", self.length, maximum=MAX_HISTORY)
        object.__setattr__(self, "length", length)

    def size(self, space: Space) -> int:
        size = space.pair_count("history") ** self.length
        if size > MAX_ONE_HOT:
            raise InputError(
                f"a history of {self.length} is past the limit of {MAX_ONE_HOT:,} features"
            )
        return size


@dataclass(frozen=True)
class Tiles:
    """A feature: tile coding of some real observations, which need no bounds.

    Each tiling is a grid with its own offset, and lights the tile that the observation is in. Tiles
    are hashed to `size` places. The feature has length 1, so a step size is a share of the error.

    Args:
        widths: {observation: the width of a tile along it}.
        tilings: How many grids overlap.
        size: The number of features.
    """

    widths: Any
    tilings: int = 8
    size: int = 4096

    def __post_init__(self) -> None:
        widths = dict(self.widths)
        if not widths or not all(0 < width < np.inf for width in widths.values()):
            raise InputError("tiles need a width above 0 for each of one or more observations")
        object.__setattr__(self, "widths", tuple(widths.items()))
        checks.whole("tilings", self.tilings, maximum=checks.whole("size", self.size, 1, 2**16))

    def of(self, space: Space) -> Callable[[Array, Array, Array], Array]:
        names, widths = zip(*self.widths, strict=True)
        places = np.array([checks.position("observation", n, space.observations) for n in names])
        # Odd steps between offsets keep the tilings off the diagonal (Sutton & Barto, 2018).
        offsets = np.outer(range(self.tilings), range(1, 2 * len(names), 2)) / self.tilings % 1
        multipliers = np.random.RandomState(0).randint(2**32, size=offsets.shape, dtype=np.uint32)
        share = self.size // self.tilings

        def lit(action: Array, o: Array, y: Array) -> Array:
            tile = jnp.floor((o[places] / np.array(widths))[None] + offsets).astype(jnp.int32)
            hashed = (tile.astype(jnp.uint32) * multipliers).sum(1, dtype=jnp.uint32) >> 16
            hot = (hashed % share)[:, None] == jnp.arange(share, dtype=jnp.uint32)[None]
            return hot.ravel().astype(float) / self.tilings**0.5

        return lit


Feature = str | History | Tiles | Callable[[Array, Array, Array], Array]


class Sight(NamedTuple):
    """All that a feature may depend on."""

    experience: Experience
    y: Array
    history: Array
    """The recent pairs as the digits of one number, the newest last."""


class Part(NamedTuple):
    size: int
    vector: Callable[[Sight], Array]
    hot: Callable[[Sight], Array] | None = None
    """For a one-hot part, the position of its 1."""


def part(feature: Feature, space: Space, nodes: int) -> Part:
    """How to compute one feature for a network with this space and number of nodes."""
    if callable(feature):
        return _function_part(feature, space, nodes)
    match feature:
        case History():
            size = feature.size(space)
            return _one_hot_part(size, lambda sight: sight.history % size)
        case Tiles():
            return _function_part(feature.of(space), space, nodes)
        case "bias":
            return Part(1, lambda sight: jnp.ones_like(sight.y[:1]))
        case "action":
            return _one_hot_part(len(space.actions), lambda sight: sight.experience.action)
        case "observation":
            return Part(len(space.observations), lambda sight: sight.experience.observation)
        case "pair":
            return _pair_part(space)
        case "state":
            if not space.states:
                raise InputError("the feature 'state' needs a world with show_state=True")
            return _one_hot_part(space.states, _shown_state)
        case "predictions":
            return Part(nodes, lambda sight: sight.y)
    raise checks.unknown("feature", feature, NAMES)


def _one_hot_part(size: int, index: Callable[[Sight], Array]) -> Part:
    return Part(size, lambda sight: one_hot(index(sight), size), index)


def _shown_state(sight: Sight) -> Array:
    if sight.experience.state is None:
        raise InputError("the feature 'state' needs the `state` field of the experience")
    return sight.experience.state


def _pair_part(space: Space) -> Part:
    """The action's one-hot times [1 - o, o] for each bit, and times each one-hot group."""
    if len(space.bits) + len(space.groups) == 1 and not space.continuous:
        return _one_hot_part(
            space.pair_count("pair"),
            lambda sight: space.pair_index(sight.experience.action, sight.experience.observation),
        )

    def vector(sight: Sight) -> Array:
        action, o = sight.experience.action, sight.experience.observation
        pieces = [jnp.stack([1 - o[bit], o[bit]]) for bit in space.singles]
        levels = jnp.concatenate(pieces + [o[np.array(group)] for group in space.groups])
        pairs = one_hot(action, len(space.actions))[:, None] * levels[None]
        return pairs.reshape(-1, *action.shape)

    return Part(len(space.actions) * (len(space.observations) + len(space.singles)), vector)


def _function_part(function: Callable[..., Array], space: Space, nodes: int) -> Part:
    example = jnp.int32(0), jnp.zeros(len(space.observations)), jnp.zeros(nodes)
    shape = np.shape(jax.eval_shape(function, *example))
    if len(shape) != 1:
        raise InputError(f"a feature function f(a, o, y) must return a vector, not shape {shape}")

    def vector(sight: Sight) -> Array:
        mapped = over_runs(function, sight.y.ndim - 1)
        return mapped(sight.experience.action, sight.experience.observation, sight.y).astype(float)

    return Part(shape[0], vector)
