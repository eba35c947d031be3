"""The error of always predicting the running mean, which a network should beat."""

import numpy as np

from jtdnet.network.questions import LinearQuestion
from jtdnet.space import Experience


class RunningMean:
    """For each scored node, the mean of its data over the earlier rows that met its condition."""

    def __init__(self, question: LinearQuestion) -> None:
        self.conditions = np.asarray(question.conditions)[:, question.scored]
        self.data_weights = np.zeros((len(question.space.observations), len(question.scored)))
        for column, node in enumerate(question.scored):
            for observation, weight in question.terms(node)[0].items():
                self.data_weights[observation, column] = weight
        self.totals = np.zeros((2, len(question.scored)))

    def squared_errors(self, experience: Experience) -> np.ndarray:
        """For each of the next rows, summed over the nodes and weighted by their conditions."""
        c = self.conditions[experience.action] * ~np.asarray(experience.first)[:, None]
        z = np.asarray(experience.observation) @ self.data_weights
        if experience.missing is not None:
            c = c * (experience.missing @ np.abs(self.data_weights) == 0)
        running = np.concatenate([self.totals[None], np.stack([c * z, c], 1)]).cumsum(0)
        self.totals = running[-1]
        mean = running[:-1, 0] / np.where(running[:-1, 1] > 0, running[:-1, 1], 1)
        return (c * (z - mean) ** 2).sum(1)
