"""The settings of each kind of world."""

import abc
import hashlib
from pathlib import Path
from typing import Any

from pydantic import Field

from jtdnet.common.checks import InputError
from jtdnet.formats.pomdp import pomdp_world
from jtdnet.formats.text import read_text
from jtdnet.network.space import Option
from jtdnet.spec.fields import Count, Fraction, Settings, checked
from jtdnet.worlds import grids, walks
from jtdnet.worlds.base import World, with_options
from jtdnet.worlds.gymnax import gymnax_world
from jtdnet.worlds.patterning import trace_patterning


class OptionSettings(Settings):
    name: str
    policy: str | dict[str, float] | None = None
    until: list[str] = Field(default=[])
    stop: Fraction = 0.0


class WorldSettings(Settings, abc.ABC):
    policy: dict[str, float] | list[float] | None = None
    options: list[dict[str, Any]] | None = None

    @abc.abstractmethod
    def plain(self) -> World:
        """The world with its own policy and options."""

    def build(self) -> World:
        world, given = self.plain(), enumerate(self.options or [])
        added = [Option(**dict(checked(OptionSettings, o, f"options[{i}]."))) for i, o in given]
        return with_options(world, [*world.space.options, *added], self.policy)

    def described(self) -> dict[str, Any]:
        """A file counts by its content, so that it can move but not change."""
        settings = super().described()
        if "path" in settings:
            text = read_text(Path(settings.pop("path")))
            settings["file_content"] = hashlib.sha256(text.encode()).hexdigest()[:16]
        return settings


class FiniteSettings(WorldSettings):
    show_state: bool = False


class RandomWalk(FiniteSettings):
    states: Count = 7

    def plain(self) -> World:
        return walks.random_walk(self.states, show_state=self.show_state)


class Ring(FiniteSettings):
    states: Count = 5

    def plain(self) -> World:
        return walks.ring(self.states, show_state=self.show_state)


class Cycle(FiniteSettings):
    states: Count = 6

    def plain(self) -> World:
        return walks.cycle(self.states, show_state=self.show_state)


class Compass(FiniteSettings):
    size: Count = 6

    def plain(self) -> World:
        return grids.compass(self.size, show_state=self.show_state)


class Gridworld(FiniteSettings):
    map: str | None = None
    path: str | None = None
    slip: Fraction = 0.0
    noise: Fraction = 0.0

    def plain(self) -> World:
        if self.map is not None and self.path is not None:
            raise InputError("give either map or path, not both")
        text = self.map if self.path is None else read_text(Path(self.path))
        text = grids.BIT_TO_BIT if text is None else text
        return grids.gridworld(text, slip=self.slip, noise=self.noise, show_state=self.show_state)


class Pomdp(FiniteSettings):
    path: str

    def plain(self) -> World:
        return pomdp_world(self.path, show_state=self.show_state)


class TracePatterning(WorldSettings):
    def plain(self) -> World:
        return trace_patterning()


class Gymnax(WorldSettings):
    name: str
    params: dict[str, bool | int | float | str] | None = None
    reward: bool = False

    def plain(self) -> World:
        return gymnax_world(self.name, self.params, reward=self.reward)
