"""Which observations each node of a linear question network is about, in the end."""

import numpy as np

from jtdnet.network.graph import components
from jtdnet.network.questions import LinearQuestion


def persistence(question: LinearQuestion) -> tuple[LinearQuestion, np.ndarray]:
    """B, as questions of the observation alone: each node's value if it never changed again.

    A node whose target never fades has no such value and gets 0. The mask marks the others.
    """
    rows: dict[int, dict[int, float]] = {}
    fades = np.ones(len(question), bool)
    for group in components(question):
        terms = [question.terms(node) for node in group]
        grounded = [dict(data) for data, _ in terms]
        for row, (_, links) in zip(grounded, terms, strict=True):
            for parent in links.keys() - set(group):
                for column, weight in rows[parent].items():
                    row[column] = row.get(column, 0.0) + links[parent] * weight
        columns = sorted(set().union(*grounded)) or [0]
        loop = np.array([[links.get(j, 0.0) for j in group] for _, links in terms], float)
        known = np.array([[row.get(k, 0.0) for k in columns] for row in grounded], float)
        outside = all(fades[parent] for _, links in terms for parent in links)
        fades[group] = outside and (not loop.any() or max(abs(np.linalg.eigvals(loop))) < 1 - 1e-9)
        solved = np.linalg.solve(np.eye(len(group)) - loop, known) if fades[group[0]] else 0 * known
        rows |= {
            n: dict(zip(columns, row, strict=True)) for n, row in zip(group, solved, strict=True)
        }
    ordered = [sorted(rows[n].items(), key=lambda term: -abs(term[1])) for n in range(len(rows))]
    weights = np.zeros((max(map(len, ordered)), len(ordered)))
    for node, row_terms in enumerate(ordered):
        weights[: len(row_terms), node] = [weight for _, weight in row_terms]
    sources = tuple(tuple(column for column, _ in row_terms) for row_terms in ordered)
    return LinearQuestion(
        question.space, question.names, sources, weights, question.conditions
    ), fades


def own_discounts(question: LinearQuestion) -> np.ndarray:
    """The weight of each node in its own target."""
    return np.array(
        [question.terms(node)[1].get(node, 0.0) for node in range(len(question))], float
    )


def distributions(question: LinearQuestion) -> np.ndarray:
    """A label that the nodes of a whole next-step distribution over a category share; else -1."""
    group_of = {column: tuple(group) for group in question.space.groups for column in group}
    found: dict[tuple, dict[int, int]] = {}
    for node, (column, *others) in enumerate(question.sources):
        if not others and column in group_of and question.weights[0, node] == 1:
            key = group_of[column], np.asarray(question.conditions[:, node]).tobytes()
            found.setdefault(key, {}).setdefault(column, node)
    labels = np.full(len(question), -1, np.int32)
    for label, nodes in enumerate(n for (group, _), n in found.items() if len(n) == len(group)):
        labels[list(nodes.values())] = label
    return labels
