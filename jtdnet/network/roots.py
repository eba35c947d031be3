"""What each node of a linear question network is about, in the end."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jtdnet.common.arrays import Table, is_traced, pytree, static, take
from jtdnet.common.checks import InputError
from jtdnet.network.graph import components, fades
from jtdnet.network.questions import LinearQuestion

WHOLE = 1 + 1e-6  # with room for rounding
LEAST_CHANCE = 1e-12  # so that a category whose chances are all 0 becomes uniform


@pytree
class Roots:
    persistence: LinearQuestion
    discounts: Table
    """The weight of each node in its own target."""
    chances: tuple[bool, ...] = static()
    """Which nodes are the chance of a bit or category."""
    distributions: tuple[int, ...] = static()
    """A label that the nodes of a category's whole next-step distribution share; else -1."""
    sums: tuple[bool, ...] = static()
    """Which nodes have no negative weight, in their own targets or in any that those read."""
    next_values: tuple[tuple[int, ...], ...] = static()
    """`[actions, columns]`: the node that predicts the column's next value; else -1."""

    @property
    def columns(self) -> np.ndarray:
        """The observation that each node is mostly about."""
        return np.array([terms[0] for terms in self.persistence.sources], np.int32)

    def unchanged(self, observation: Array) -> Array:
        """B o: each node's value if every later observation equalled this one."""
        nodes = jnp.zeros((len(self.persistence), *observation.shape[1:]))
        return self.persistence.target(observation, nodes)

    def by_column(self, values: Array, action: Array) -> Array:
        """Of the nodes' `values`, those about each column's next value; 0 where none is asked."""
        table = np.array(self.next_values, np.int32)
        return take(jnp.where(table >= 0, values[table], 0), action)

    def floored(self, y: Array, negative: Array) -> Array:
        """A sum is at least 0, unless it reads a column that can be `negative`."""
        sources = self.persistence.sources
        most = max(map(len, sources))
        table = np.array([np.resize(columns, most) for columns in sources], np.int32)
        return jnp.where(np.array(self.sums) & ~negative[table].any(1), jnp.maximum(y, 0), y)

    def output(self, y: Array) -> Array:
        """A chance lies within [0, 1], and those of a category's next value sum to 1."""
        if any(self.chances):
            y = jnp.where(np.array(self.chances), jnp.clip(y, 0, 1), y)
        if (count := max(self.distributions) + 1) > 0:
            labels = np.array(self.distributions)
            together = (labels[None] == np.arange(count)[:, None]).astype(y.dtype)
            some = jnp.where(labels >= 0, y + LEAST_CHANCE, 0)
            y = jnp.where(labels >= 0, some / take(together @ some, np.maximum(labels, 0)), y)
        return y


def roots_of(question: LinearQuestion, needed_by: str) -> Roots:
    if is_traced(question):
        raise InputError(f"{needed_by} needs the questions' weights to be fixed, not traced")
    question = jax.tree.map(np.asarray, question)
    (unchanged, fading), space = _persistence(question), question.space
    real, weights = {space.observations.index(name) for name in space.real}, unchanged.weights
    within = fading & (weights >= 0).all(0) & (weights.sum(0) <= WHOLE)
    chances = (bool(within[n]) and real.isdisjoint(s) for n, s in enumerate(unchanged.sources))
    discounts = np.array([question.terms(n)[1].get(n, 0.0) for n in range(len(question))], float)
    distributions = tuple(_distributions(question).tolist())
    return Roots(
        unchanged, discounts, tuple(chances), distributions, _sums(question), _next_values(question)
    )


def _sums(question: LinearQuestion) -> tuple[bool, ...]:
    sums = np.ones(len(question), bool)
    for group in components(question):
        sums[group] = all(
            min([0, *data.values(), *links.values()]) >= 0 and sums[list(links)].all()
            for data, links in map(question.terms, group)
        )
    return tuple(sums.tolist())


def _next_values(question: LinearQuestion) -> tuple[tuple[int, ...], ...]:
    table = np.full((len(question.space.actions), len(question.space.observations)), -1)
    for node in range(len(question)):
        data, links = question.terms(node)
        if list(data.values()) == [1] and not any(links.values()):
            table[np.asarray(question.conditions[:, node]) > 0, next(iter(data))] = node
    return tuple(map(tuple, table.tolist()))


def _persistence(question: LinearQuestion) -> tuple[LinearQuestion, np.ndarray]:
    """B, as questions of the observation alone: each node's value if it never changed again.

    A node whose target never fades has no such value and gets 0. The mask marks the others.
    """
    rows: dict[int, dict[int, float]] = {}
    fading = np.ones(len(question), bool)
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
        outside = all(fading[parent] for _, links in terms for parent in links)
        fading[group] = outside and fades(loop)
        solved = (
            np.linalg.solve(np.eye(len(group)) - loop, known) if fading[group[0]] else 0 * known
        )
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
    ), fading


def _distributions(question: LinearQuestion) -> np.ndarray:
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
