"""Reading questions off a model of the world, breadth first.

If the answers to a question are a linear mix of those to kept questions, so are the answers to all
that ask it one action later. So only kept questions grow children, and the growth ends by itself
with as many as the world's rank.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

TIE_DIGITS = 9  # sizes that agree this far differ only by rounding
SIZE_PER_RANK, EXTRA_NODES = 1.5, 2  # a network within these still counts as small


class LinearModel(NamedTuple):
    transition: np.ndarray
    """`[actions, units, next units]`."""
    observation: np.ndarray
    """`[actions, observations, next units]`, the chance that each is 1 on arriving."""
    going_on: np.ndarray
    """`[actions, next units]`, the chance that arriving is no true end."""
    spread: np.ndarray
    """`[units, units]`. The norm of `spread @ values` is their RMS over the beliefs that occur."""


class Candidate(NamedTuple):
    """Asks for an observation after some actions."""

    observation: int
    actions: tuple[int, ...]
    values: np.ndarray
    """`[units]`."""


class Growth(NamedTuple):
    kept: list[Candidate]
    passed_over: list[Candidate]
    errors: np.ndarray
    """`[kept]`: the RMSE of the best linear answers to all candidates, from the first so many."""
    full: bool
    """Whether a candidate was left out for lack of room."""


def grow(
    model: LinearModel,
    actions: Sequence[int],
    max_nodes: int,
    tolerance: float,
    is_real: Callable[[Candidate, list[Candidate]], bool] = lambda candidate, kept: True,
) -> Growth:
    """Keeps a candidate whose answers are over `tolerance` from any mix, if it `is_real`."""
    level = [
        Candidate(index, (action,), model.transition[action] @ model.observation[action, index])
        for index in range(model.observation.shape[1])
        for action in actions
    ]
    kept: list[Candidate] = []
    passed_over: list[Candidate] = []
    basis, full = np.zeros((len(model.spread), 0)), False
    while level:
        news, chosen = _answers(model, level), []
        for _ in range(2):  # once leaves rounding that looks like a new direction
            news -= basis @ (basis.T @ news)
        # The most novel goes first. Rounding makes ties go to the first in order on any machine.
        while not full and (sizes := np.linalg.norm(news, axis=0)).max() > tolerance:
            best = int(sizes.round(TIE_DIGITS).argmax())
            direction, news[:, best] = news[:, best] / sizes[best], 0
            if is_real(level[best], kept) and not (full := len(kept) == max_nodes):
                news -= np.outer(direction, direction @ news)
                basis = np.column_stack([basis, direction])
                kept.append(level[best])
                chosen.append(best)
        passed_over += [each for index, each in enumerate(level) if index not in chosen]
        level = [_child(model, a, level[index]) for index in chosen for a in actions]
    answers = _answers(model, kept + passed_over)
    gains = ((basis.T @ answers) ** 2).sum(1)
    unexplained = ((answers - basis @ (basis.T @ answers)) ** 2).sum()
    errors = np.sqrt((unexplained + np.cumsum(gains[::-1])[::-1] - gains) / answers.shape[1])
    return Growth(kept, passed_over, errors, full)


def with_one_step_nodes(growth: Growth, max_nodes: int) -> tuple[list[Candidate], np.ndarray]:
    """The nodes and their errors, with the redundant one-step nodes too where those are few.

    They add nothing to the state, but they are what most users want predicted.
    """
    kept, rank = growth.kept, len(growth.kept)
    spare = [each for each in growth.passed_over if len(each.actions) == 1]
    if rank > 1 and rank + len(spare) > min(SIZE_PER_RANK * rank + EXTRA_NODES, max_nodes):
        return kept, growth.errors
    spare, at = spare[: max_nodes - rank], sum(len(each.actions) == 1 for each in kept)
    errors = np.insert(growth.errors, at, [growth.errors[at - 1] if at else 0] * len(spare))
    return kept[:at] + spare + kept[at:], errors


def _child(model: LinearModel, action: int, parent: Candidate) -> Candidate:
    values = model.transition[action] @ (model.going_on[action] * parent.values)
    return Candidate(parent.observation, (action, *parent.actions), values)


def _answers(model: LinearModel, candidates: list[Candidate]) -> np.ndarray:
    return model.spread @ np.column_stack([each.values for each in candidates])
