"""The shape of a linear question network: which nodes depend on which."""

import graphlib
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jtdnet.common.arrays import Table
from jtdnet.network.questions import LinearQuestion

NEARLY_ONE = 1 - 1e-9  # so that rounding cannot make a loop seem to fade


def fades(loop: Table) -> bool:
    """Whether what goes round a loop of targets with these weights dies away."""
    shrinks = np.abs(loop).sum(1).max() < NEARLY_ONE
    return bool(shrinks or np.abs(np.linalg.eigvals(loop)).max() < NEARLY_ONE)


def components(question: LinearQuestion) -> list[list[int]]:
    """Groups of nodes that depend on each other, each after the groups that it depends on."""
    if all(max(parents, default=0) <= node for node, parents in enumerate(question.parents)):
        return [[node] for node in range(len(question))]
    csgraph, graph = _links(question)
    children, parents = graph.nonzero()
    count, labels = csgraph.connected_components(graph, connection="strong")
    members: list[list[int]] = [[] for _ in range(count)]
    for node, label in enumerate(labels):
        members[label].append(node)
    needs: dict[int, set[int]] = {label: set() for label in range(count)}
    for child, parent in zip(labels[children], labels[parents], strict=True):
        if child != parent:
            needs[child].add(parent)
    return [members[label] for label in graphlib.TopologicalSorter(needs).static_order()]


class Lineage(NamedTuple):
    """Where each node of a chain or tree leads, as `[depth, n]` tables."""

    ancestors: np.ndarray
    """Row k holds the node k links up; row 0 is the node itself. Past the root, the root."""
    alive: np.ndarray
    """False past the root."""

    def link_weights(self, question: LinearQuestion) -> Array:
        """Row k holds the weight of the link from ancestor k to ancestor k + 1, or 0."""
        first = len(question.space.observations)
        slots = [int(np.argmax(terms)) for terms in question.sources]
        linked = np.array([max(terms) >= first for terms in question.sources])
        weights = jnp.asarray(question.weights)[np.array(slots), np.arange(len(question))]
        return jnp.where(linked[self.ancestors] & self.alive, weights[self.ancestors], 0)


def lineage(question: LinearQuestion) -> Lineage | None:
    """None unless every node has at most one parent and none leads back to itself."""
    all_parents = question.parents
    if any(len(parents) > 1 or node in parents for node, parents in enumerate(all_parents)):
        return None
    if len(components(question)) < len(question):
        return None
    parent = np.array([parents[0] if parents else node for node, parents in enumerate(all_parents)])
    ancestors, alive = [np.arange(len(question))], [np.ones(len(question), bool)]
    while (moved := parent[ancestors[-1]] != ancestors[-1]).any():
        ancestors.append(parent[ancestors[-1]])
        alive.append(moved)
    return Lineage(np.stack(ancestors).astype(np.int32), np.stack(alive))


def reachable(question: LinearQuestion) -> np.ndarray:
    """`[most, n]`: column i holds node i and then every node that it leads to, padded with -1."""
    csgraph, graph = _links(question)
    found = [
        csgraph.breadth_first_order(graph, node, return_predecessors=False)
        for node in range(len(question))
    ]
    most = max(map(len, found))
    return np.stack([np.pad(f, (0, most - len(f)), constant_values=-1) for f in found], axis=1)


def _links(question: LinearQuestion) -> tuple[Any, Any]:
    """SciPy's routines for graphs, which are slow to load, and the matrix to give them."""
    from scipy.sparse import csgraph, csr_array

    edges = [(node, p) for node, parents in enumerate(question.parents) for p in parents]
    children, parents = np.array(edges, np.int32).reshape(-1, 2).T
    return csgraph, csr_array((np.ones(len(edges)), (children, parents)), (len(question),) * 2)
