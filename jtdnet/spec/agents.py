"""The `[agent]` table, and the method that an agent gets if its spec names none."""

from collections.abc import Mapping
from typing import Annotated, Any

import jax
import numpy as np
from pydantic import Field

from jtdnet.agents.base import DEFAULT_DISCOUNT, DEFAULT_EXPLORE_STEPS
from jtdnet.agents.planning import planning_agent, why_no_planning
from jtdnet.agents.values import q_agent
from jtdnet.chunks.streams import seed_key
from jtdnet.learners.parts.base import Learner
from jtdnet.network.space import REWARD
from jtdnet.running.sampling import sample
from jtdnet.spec.fields import Fraction, Kind, Whole
from jtdnet.worlds.base import World

MOST_TILED = 6  # real observations; tiles over more are seldom met twice
STEPS_SAMPLED, TILE_SPREADS = 4096, 2.0  # a tile is so many standard deviations wide


class AgentSettings(Kind):
    discount: Fraction = DEFAULT_DISCOUNT
    explore_steps: Annotated[Whole, Field(ge=0)] = DEFAULT_EXPLORE_STEPS


class Planning(AgentSettings):
    def build(self, learner: Learner) -> Learner:
        return planning_agent(learner.question.space, learner, **self.arguments())


class QLearning(AgentSettings):
    def build(self, learner: Learner) -> Learner:
        return q_agent(learner, explore_steps=self.explore_steps)


def default_kind(world: World, answer: Mapping[str, Any], learner: Mapping[str, Any]) -> str:
    named = {table["kind"] for table in (answer, learner) if isinstance(table.get("kind"), str)}
    fitting = set(answer) <= {"units"} and set(learner) <= {"alpha", "memory", "long_memory"}
    plans = "belief" in named or (fitting and not why_no_planning(world.space))
    return "planning" if plans else "q"


def default_for_values(world: World) -> tuple[dict[str, Any], dict[str, Any]]:
    """Tile coding for a few real observations, and otherwise a network with memory."""
    space = world.space
    seen = [name for name in space.observations if name != REWARD]
    if not 0 < len(seen) <= MOST_TILED or not set(seen) <= set(space.real):
        return {"kind": "gru", "units": 32}, {"kind": "bptt", "alpha": 0.001, "interval": 4}
    with jax.enable_x64(False):
        spreads = np.asarray(sample(world, seed_key(0), STEPS_SAMPLED)[1].observation).std(0)
    # One digit, so that rounding on another machine gives the same method.
    widths = (float(f"{TILE_SPREADS * spread:.0e}") or 1.0 for spread in spreads)
    tiles = {
        name: width for name, width in zip(space.observations, widths, strict=True) if name in seen
    }
    return {"features": [], "tiles": tiles}, {"kind": "td", "alpha": 0.2}
