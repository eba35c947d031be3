"""The settings of each kind of world."""

import hashlib
from pathlib import Path
from typing import Any

from pydantic import Field

from jtdnet.common.checks import InputError
from jtdnet.formats.pomdp import pomdp_world
from jtdnet.formats.text import read_text
from jtdnet.network.space import Option
from jtdnet.spec.fields import Chances, Count, Fraction, Kind, Settings, validated
from jtdnet.worlds import grids, walks
from jtdnet.worlds.base import World, with_options
from jtdnet.worlds.gymnax import gymnax_world
from jtdnet.worlds.patterning import trace_patterning


class OptionSettings(Settings):
    name: str
    policy: str | dict[str, float] | None = None
    until: list[str] = Field(default=[])
    stop: Fraction = 0.0


class WorldSettings(Kind):
    policy: Chances | dict[str, Chances] | list[Chances] | None = None
    options: list[dict[str, Any]] | None = None

    def arguments(self) -> dict[str, Any]:
        return self.model_dump(exclude={"policy", "options"})

    def build(self) -> World:
        world, given = super().build(), enumerate(self.options or [])
        added = [Option(**dict(validated(OptionSettings, o, f"options[{i}]."))) for i, o in given]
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
    builder = walks.random_walk
    states: Count = 7


class Ring(FiniteSettings):
    builder = walks.ring
    states: Count = 5


class Cycle(FiniteSettings):
    builder = walks.cycle
    states: Count = 6


class CompassWorld(FiniteSettings):
    builder = grids.compass
    size: Count = 6


class Gridworld(FiniteSettings):
    builder = grids.gridworld
    map: str | None = None
    path: str | None = None
    slip: Fraction = 0.0
    noise: Fraction = 0.0

    def arguments(self) -> dict[str, Any]:
        if self.map is not None and self.path is not None:
            raise InputError("give either map or path, not both")
        text = self.map if self.path is None else read_text(Path(self.path))
        text = grids.BIT_TO_BIT if text is None else text
        return {"map": text, "slip": self.slip, "noise": self.noise, "show_state": self.show_state}


class PomdpFile(FiniteSettings):
    builder = pomdp_world
    path: str
    reward: bool | None = None


class TracePatterning(WorldSettings):
    builder = trace_patterning


class Gymnax(WorldSettings):
    builder = gymnax_world
    name: str
    params: dict[str, bool | int | float | str] | None = None
    reward: bool = False

    def arguments(self) -> dict[str, Any]:
        return {"environment": self.name, "params": self.params, "reward": self.reward}
