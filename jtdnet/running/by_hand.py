"""A learner inside the user's own loop, such as one around a Gymnasium environment."""

from typing import Any

import jax
import numpy as np

from jtdnet.agents.base import Agent
from jtdnet.common import checks
from jtdnet.common.arrays import PyTree, in_precision
from jtdnet.common.checks import InputError
from jtdnet.learners.parts.base import Learner, checked_hyperparameters
from jtdnet.learners.parts.episodes import predictions_from_reset
from jtdnet.network.intake import checked_experience
from jtdnet.network.space import Experience
from jtdnet.running.run import first_state

_step = jax.jit(lambda learner, *arguments: learner.step(*arguments))
_chances = jax.jit(lambda agent, *arguments: agent.chances(*arguments))
_from_reset = jax.jit(predictions_from_reset)


class Online:
    """Steps a learner by hand, and keeps its state and the bounds of its episodes.

    Args:
        learner: One with a single stream, in a space that does not show the state.
        state: From `learner.init` or an earlier result; by default, a new one.
        **hyperparameters: The learner's numbers, such as `alpha`.

    Attributes:
        state: The learner's state after the last step.
        hyperparameters: The numbers in use, which may be changed between steps.

    Example:
        >>> space = jt.Space(["go"], ["x"], real=["x"])
        >>> answer = jt.linear_answer(["observation"], output="identity")
        >>> online = jt.Online(jt.td(jt.chain(space, 1), answer), alpha=0.5)
        >>> online.reset([1.0]).tolist(), online.step(0, [3.0]).tolist()
        ([0.0], [4.5])
    """

    def __init__(self, learner: Learner, state: PyTree = None, **hyperparameters: Any) -> None:
        if learner.stream_shape or learner.question.space.states:
            raise InputError("Online takes one stream without a shown state; use learner.step")
        self.hyperparameters = checked_hyperparameters(learner, hyperparameters)
        self._learner = jax.device_put(in_precision(learner))
        self._first = state is None
        self._start: Any = None
        self._random = np.random.default_rng(0)
        self.state = first_state(self._learner, 0) if state is None else state

    def reset(self, observation: Any) -> np.ndarray:
        """Begins an episode with what `env.reset` shows, and returns the predictions from it."""
        self._first, self._start = True, self._checked(0, observation).observation
        return np.asarray(_from_reset(self._learner, self.state, self._start, self._numbers()))

    def act(self) -> int:
        """An agent's next action. While it explores, that is drawn from a generator with seed 0."""
        if not isinstance(self._learner, Agent):
            raise InputError("only an agent chooses actions; see q_agent and planning_agent")
        given = self.state, self._numbers(), np.array(self._first), self._start
        chances = np.asarray(_chances(self._learner, *given), float)
        return int(self._random.choice(len(chances), p=chances / chances.sum()))

    def step(
        self,
        action: Any,
        observation: Any,
        terminated: bool = False,
        truncated: bool = False,
        *,
        probability: float | None = None,
    ) -> np.ndarray:
        """Learns from an action and what followed, and returns the next predictions.

        `probability` is the chance that the action had, which a target policy needs.
        """
        no_reset = np.full(len(self._learner.question.space.observations), np.nan)
        start = no_reset if self._start is None else self._start
        marks = {"first": self._first, "terminal": terminated, "start": start}
        experience = self._checked(action, observation, probability=probability, **marks)
        self.state, info = _step(self._learner, self.state, experience, self._numbers())
        self._first, self._start = bool(terminated or truncated), None
        return np.asarray(info.prediction)

    def _checked(self, action: Any, observation: Any, **marks: Any) -> Experience:
        space, seen = self._learner.question.space, np.ravel(observation)
        if isinstance(action, str):
            action = checks.position("action", action, space.actions)
        if np.ndim(observation) == 0 and space.groups == [list(range(len(space.observations)))]:
            count = len(space.observations)  # a Discrete space gives a symbol's number
            seen = np.arange(count) == checks.whole("the observation", seen.item(), 0, count - 1)
        checks.shaped("the observation", seen, (len(space.observations),))
        fields = {"action": action, "observation": seen} | marks
        one = Experience(**{k: np.asarray(v)[None] for k, v in fields.items() if v is not None})
        checked = checked_experience(space, one, (1,), xp=np)
        return in_precision(jax.tree.map(lambda steps: steps[0, ...], checked))

    def _numbers(self) -> dict[str, np.ndarray]:
        return in_precision({k: np.asarray(v, float) for k, v in self.hyperparameters.items()})
