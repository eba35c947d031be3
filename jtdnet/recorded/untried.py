"""Finding the actions that a model has not learned from, and the nodes that rest on them."""

import logging

import numpy as np

from jtdnet.network.graph import components
from jtdnet.network.questions import LinearQuestion
from jtdnet.recorded.account import first_few
from jtdnet.recorded.baseline import totals_by_node
from jtdnet.recorded.model import FittedModel
from jtdnet.recorded.survey import ROWS_AT_ONCE, Survey


def check_actions(
    survey: Survey, question: LinearQuestion, model: FittedModel, learning: bool
) -> None:
    """Warns of them. If `learning`, the log counts too, and the model keeps the record."""
    space = question.space
    # Whether each action was seen to lead to each observation, and last to a true end.
    followed = np.zeros((len(space.actions), len(space.observations) + 1), bool)
    if "followed" in model.arrays:
        followed = model.restore("followed", followed)
    elif model.rows:  # an earlier release kept no record, but a node's count may be 0
        followed[:, :-1] = True
        for column, conditions, (_, count) in totals_by_node(question, model):
            followed[conditions > 0, column] &= count > 0
    if learning:
        for steps, _ in survey.batches(ROWS_AT_ONCE):
            shown = np.ones((len(steps.action), followed.shape[1]), bool)
            shown[:, :-1] = True if steps.missing is None else ~steps.missing
            shown[:, -1] = False if steps.terminal is None else steps.terminal
            shown[steps.first] = False
            for action in np.flatnonzero(~followed[:, :-1].all(1)):
                followed[action] |= shown[steps.action == action].any(0)
        model.store("followed", followed)
    if not followed[:, :-1].all():
        _warn(question, followed)


def _warn(question: LinearQuestion, followed: np.ndarray) -> None:
    conditions = np.asarray(question.conditions) > 0
    untried, partly = ~followed.any(1), np.zeros(len(followed), bool)
    ignorant = np.zeros(len(question), bool)
    for group in components(question):  # parents come first
        for node in group:
            (data, links), known = question.terms(node), followed[conditions[:, node]].any(0)
            if not known.any() or not (known[list(data)].all() or (links and known[-1])):
                ignorant[group] = True
                partly |= conditions[:, node] & ~untried
            ignorant[group] |= ignorant[list(links)].any()
    if not untried.any() and not ignorant.any():
        return
    actions = [
        repr(name) + " (for some columns)" * int(partly[at])
        for at, name in enumerate(question.space.actions)
        if untried[at] or partly[at]
    ]
    nodes = [name for name, lacks in zip(question.names, ignorant, strict=True) if lacks]
    logging.getLogger("jtdnet").warning(
        "The model has not learned what follows the action %s: it was never taken, or only on an "
        "episode's first row or where the outcome is missing. %s",
        " or ".join(actions),
        f"These nodes know nothing, whatever they predict: {first_few(nodes, 12)}"
        if nodes
        else "Predictions made just after it are not to be trusted.",
    )
