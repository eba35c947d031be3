"""Holding a learned model to account, on experience that it has not learned from.

A model with spare units tells apart situations that are really the same. So a question is kept
only if what then happened bears out the part of its answers that the model says is new.
"""

from collections.abc import Sequence

import numpy as np

from jtdnet.discovery.graph import UNKNOWN
from jtdnet.discovery.growth import Candidate, LinearModel
from jtdnet.discovery.past import Past
from jtdnet.network.space import Experience

SURE = 4  # standard errors to claim something, since many things are tested
PLAUSIBLE = 2  # standard errors within which something is not ruled out
BORNE_OUT = 0.5  # of what the model claims: nearer to all of it than to none
FEWEST_OUTCOMES = 30  # with fewer, a standard error is itself unreliable
NOTICEABLE = 0.04  # as an RMSE; structure that is fainter than this may go unreported


class Evidence:
    """`beliefs[t]` is the model's belief just before `experience.action[t]`."""

    def __init__(self, model: LinearModel, beliefs: np.ndarray, experience: Experience) -> None:
        self.model, self.beliefs = model, beliefs
        self.action, self.first = np.asarray(experience.action), np.asarray(experience.first)
        self.observation = np.array(experience.observation, np.float32)
        if experience.missing is not None:
            self.observation[np.asarray(experience.missing)] = np.nan
        never = np.zeros(len(beliefs), bool)
        self.terminal = never if experience.terminal is None else np.asarray(experience.terminal)
        self._moments: dict[tuple, tuple[np.ndarray, np.ndarray] | None] = {}

    def is_real(self, candidate: Candidate, kept: list[Candidate]) -> bool:
        claimed, found, se = self._novelty(candidate, kept)
        return found > max(SURE * se, BORNE_OUT * claimed)

    def leaves_open(self, candidate: Candidate, kept: list[Candidate]) -> bool:
        """Whether the model sees something new in a question, and the data cannot rule it out."""
        claimed, found, se = self._novelty(candidate, kept)
        return claimed > NOTICEABLE**2 and found + PLAUSIBLE * se > BORNE_OUT * claimed

    def predictions(self) -> np.ndarray:
        """`[steps, observations]`, the model's chance of each just before it is seen."""
        chances = np.zeros(self.observation.shape)
        for action, values in enumerate(self.model.transition @ self.model.observation.mT):
            chances[self.action == action] = self.beliefs[self.action == action] @ values
        return chances

    def model_is_enough(self) -> bool:
        """Whether the latest steps are known to say nothing more of the next observation."""
        errors, steps = np.nan_to_num(self.observation - self.predictions()), len(self.action)
        seen = np.nan_to_num(self.observation, nan=UNKNOWN).astype(int)
        past = Past(self.action, seen, self.first)
        for length, history in past.histories(range(1 + seen.shape[1])):
            count = np.bincount(history)
            for error in errors.T:
                total, squares = np.bincount(history, error), np.bincount(history, error**2)
                # Products of different steps' errors estimate the square of their mean.
                missed = ((total**2 - squares) / np.maximum(count - 1, 1)).sum() / steps
                variance = 2 * (squares**2 / np.maximum(count * (count - 1), 1))[count > 1].sum()
                se = np.sqrt(variance) / steps
                if missed + (PLAUSIBLE * se if length == 1 else -SURE * se) > NOTICEABLE**2:
                    return False
        return True

    def _novelty(self, candidate: Candidate, kept: list[Candidate]) -> tuple[float, float, float]:
        """The mean square of the new part of the answers: the model's, the data's, and its error.

        The data's is the mean of that part times the same mix of the questions' real outcomes.
        """
        nodes = [candidate, *kept]
        values = np.column_stack([node.values for node in nodes])
        answers = self.model.spread @ values
        mix = np.append(1, -np.linalg.lstsq(answers[:, 1:], answers[:, 0])[0])
        new = values @ mix
        claimed = found = float(((answers @ mix) ** 2).sum())
        variance = 0.0
        for weight, node in zip(mix, nodes, strict=True):
            if (moments := self._error_moments(node)) is None:
                return claimed, claimed, np.inf
            found += weight * (moments[0] @ new)
            variance += weight**2 * (new @ moments[1] @ new)
        return claimed, found, max(variance, 0) ** 0.5

    def _error_moments(self, node: Candidate) -> tuple[np.ndarray, np.ndarray] | None:
        """The mean of the belief times the model's error on a question, and that mean's noise."""
        if node[:2] not in self._moments:
            times, outcomes, weights = self._outcomes(node.observation, node.actions)
            self._moments[node[:2]] = None
            if len(times) >= FEWEST_OUTCOMES:
                beliefs = self.beliefs[times].astype(float)
                errors = (outcomes - beliefs @ node.values) * weights / weights.sum()
                products = beliefs * errors[:, None]
                self._moments[node[:2]] = products.sum(0), products.T @ products
        return self._moments[node[:2]]

    def _outcomes(self, observation: int, actions: Sequence[int]) -> tuple[np.ndarray, ...]:
        """The times from which the actions were taken, what followed, and how much each counts."""
        times = np.arange(len(self.action) - len(actions))
        ended, weights = np.zeros(len(times), bool), np.ones(len(times))
        for ahead, action in enumerate(actions):
            taken = self.action[times + ahead] == action
            if ahead:
                ended |= self.terminal[times + ahead - 1]
                taken &= ~self.first[times + ahead]
            # An episode that has ended needs no more actions, and would be counted too often.
            weights[ended] *= np.mean(self.action == action)
            times, ended, weights = (each[taken | ended] for each in (times, ended, weights))
        outcomes = np.where(ended, 0, self.observation[times + len(actions) - 1, observation])
        return tuple(each[~np.isnan(outcomes)] for each in (times, outcomes, weights))
