"""An agent is a learner together with a way to choose actions."""

import abc
from typing import Any, ClassVar, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jtdnet.common import checks, printing
from jtdnet.common.arrays import PyTree, is_traced
from jtdnet.common.checks import InputError
from jtdnet.learners.parts.base import Hyperparameters, Learner, with_defaults
from jtdnet.network.questions import Question
from jtdnet.network.space import REWARD, Experience, Space

GAINS = REWARD, "episode_return"  # what an agent is measured by; more is better
DEFAULT_DISCOUNT, DEFAULT_EXPLORE_STEPS = 0.95, 100_000
# Until each share of `explore_steps`, the chance of a random action. A model learned from greedy
# steps alone never finds what its first policy missed, so the first stretch is uniform.
STAGES, RANDOM_CHANCES = (0.2, 0.4, 0.7, 1.0), (1.0, 0.5, 0.25, 0.1)


class AgentState(NamedTuple):
    learner: PyTree
    steps: Array
    """Counted until exploring is over."""
    plan: PyTree = None

    @property
    def y(self) -> Array:
        return self.learner.y

    @property
    def ended(self) -> Array:
        return self.learner.ended


class Agent(Learner):
    """A learner that also chooses the actions, as made by `planning_agent` and `q_agent`.

    It goes wherever a learner goes, and takes the place of the world's policy there.

    Attributes:
        learner: What it learns with. Its state is `state.learner`.
        explore_steps: After so many steps it acts greedily.
    """

    learner: Learner
    explore_steps: Any
    step_sizes: ClassVar[tuple[str, ...]] = ("alpha", "beta")

    def __repr__(self) -> str:
        shown = ", ".join(printing.settings(self, "discount", "explore_steps"))
        return f"{type(self).__name__} with {shown}, and a {self.learner!r}"

    @property
    def question(self) -> Question:  # type: ignore[override]
        return self.learner.question

    @property
    def hyperparameters(self) -> dict[str, float | None]:
        return self.learner.hyperparameters

    @property
    def stream_shape(self) -> tuple[int, ...]:
        return self.learner.stream_shape

    @property
    def passes(self) -> float:
        return self.learner.passes

    @abc.abstractmethod
    def values(
        self, state: AgentState, numbers: Hyperparameters, first: Array | None, start: Array | None
    ) -> Array:
        """What each action is worth now."""

    def chances(
        self,
        state: AgentState,
        hyperparameters: Hyperparameters,
        first: Array | None = None,
        start: Array | None = None,
    ) -> Array:
        """Of each action. Where an episode begins, give `first` and what the reset showed."""
        values = self.values(state, with_defaults(self, hyperparameters), first, start)
        # Ties share the chance. So do all actions, if the values have diverged to NaN.
        best = (~(values < values.max(-1, keepdims=True))).astype(float)
        stages = jnp.asarray(STAGES, float) * jnp.asarray(self.explore_steps, float)
        random = jnp.where(state.steps.astype(float) < stages, np.array(RANDOM_CHANCES), 0).max()
        return random / best.shape[-1] + (1 - random) * best / best.sum(-1, keepdims=True)

    def counted(self, state: AgentState) -> AgentState:
        return state._replace(steps=state.steps + (state.steps <= self.explore_steps).astype("i4"))


def reward_place(space: Space) -> int:
    if REWARD not in space.observations:
        raise InputError(
            f"an agent needs an observation named {REWARD!r}; a .pomdp or gymnax world shows "
            "its own with reward = true"
        )
    return space.observations.index(REWARD)


def gains(space: Space, experience: Experience) -> Array:
    """`[..., 2]`: the reward, and 1 where an episode begins."""
    reward = experience.observation[..., reward_place(space)]
    begins = jnp.zeros_like(reward, bool) if experience.first is None else experience.first
    if experience.start is not None:  # only this shows a run's very first episode
        begins |= ~jnp.isnan(experience.start[..., 0])
    return jnp.stack([reward, begins.astype(float)], -1)


def mean_gains(shares: Any, xp: Any) -> tuple[Any, Any]:
    """The `GAINS`, from a bin's mean of `gains`. The second is NaN if no episode began."""
    reward, begun = shares[..., 0], shares[..., 1]
    return reward, xp.where(begun > 0, reward / xp.where(begun > 0, begun, 1), np.nan)


def checked_discount(discount: Any) -> Any:
    return discount if is_traced(discount) else checks.fraction("discount", discount)


def checked_steps(explore_steps: Any) -> np.ndarray:
    return np.array(checks.whole("explore_steps", explore_steps, 0, 2**31 - 2), np.int32)
