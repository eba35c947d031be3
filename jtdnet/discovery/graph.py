"""Experience as a graph, in which moments that are taken for one state are merged.

In a world without noise, one state and one action lead to one next state. So merging two vertices
also merges all that follows them by the same actions, and two different observations in one vertex
prove the merge wrong.
"""

from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

UNKNOWN = -1
LARGEST_CODE = 2**30  # one more column still fits in 64 bits


class Trail(NamedTuple):
    """Moments in the order in which they came. Each field is `[moments]`."""

    action: np.ndarray
    """What led here from the moment before, or `UNKNOWN` if that is not where it came from."""
    seen: np.ndarray
    """A number for each different observation, or `UNKNOWN`."""
    begins: np.ndarray
    """Whether this is the moment before an episode's first action."""
    terminal: np.ndarray

    def part(self, start: int, stop: int | None = None) -> "Trail":
        return Trail(*(field[start:stop] for field in self))


class Graph(NamedTuple):
    next: np.ndarray
    """`[vertices, actions]`, `UNKNOWN` where the action was never taken."""
    seen: np.ndarray
    """`UNKNOWN` in a vertex that was only inferred, and in a start that showed nothing."""
    visits: np.ndarray
    starts: np.ndarray
    """How many episodes began in each vertex."""

    @property
    def size(self) -> int:
        return len(self.seen)


def unmerged(trail: Trail, actions: int) -> Graph:
    following = np.full((len(trail.seen), actions), UNKNOWN)
    linked = np.flatnonzero(trail.action[1:] != UNKNOWN)
    following[linked, trail.action[linked + 1]] = linked + 1
    following[trail.terminal] = np.flatnonzero(trail.terminal)[:, None]  # nothing is left to try
    return Graph(following, trail.seen, np.ones(len(following)), trail.begins.astype(float))


def merged(graph: Graph, these: np.ndarray, those: np.ndarray) -> Graph | None:
    """The graph with each pair made one, and all that this implies. None if the data refutes it."""
    parent, following, seen = np.arange(graph.size), graph.next.copy(), graph.seen.copy()
    while len(these):
        these, those = _roots(parent, these), _roots(parent, those)
        apart = these != those
        later, earlier = np.maximum(these, those)[apart], np.minimum(these, those)[apart]
        np.minimum.at(parent, later, earlier)
        waiting = parent[later] != earlier  # a vertex joins only one other in a round
        joined = np.unique(later)
        roots = _roots(parent, joined)
        shown, before = seen[joined], seen[roots]
        np.maximum.at(seen, roots, shown)
        if (differ(shown, seen[roots]) | differ(before, seen[roots])).any():
            return None
        rows, actions = np.nonzero(following[joined] != UNKNOWN)
        roots, targets = roots[rows], following[joined[rows], actions]
        new = following[roots, actions] == UNKNOWN
        following[roots[new], actions[new]] = targets[new]
        these = np.concatenate([later[waiting], targets])
        those = np.concatenate([earlier[waiting], following[roots, actions]])
    everyone = np.arange(graph.size)
    return _quotient(graph._replace(next=following, seen=seen), _roots(parent, everyone))


def differ(these: np.ndarray, those: np.ndarray) -> np.ndarray:
    """Of two arrays of observations."""
    return (these != those) & (these != UNKNOWN) & (those != UNKNOWN)


def closed_part(graph: Graph) -> Graph:
    """The vertices from which no sequence of actions leads into the unknown."""
    count, actions = graph.next.shape
    unknown = (graph.next == UNKNOWN) | ((graph.seen == UNKNOWN) & (graph.starts == 0))[:, None]
    sources = np.where(unknown, count, graph.next).ravel()
    backward = sparse.csr_array(
        (np.ones(len(sources)), (sources, np.repeat(np.arange(count), actions))), (count + 1,) * 2
    )
    closed = np.ones(count + 1, bool)
    closed[csgraph.breadth_first_order(backward, count, return_predecessors=False)] = False
    kept = Graph(*(field[closed[:-1]] for field in graph))
    return kept._replace(next=(np.cumsum(closed) - 1)[kept.next])


def minimal(graph: Graph) -> Graph:
    """A closed graph without the distinctions that no future shows (Moore's algorithm)."""
    classes, count = graph.seen, 0
    while True:
        firsts, classes = row_kinds(np.column_stack([classes, classes[graph.next]]))
        if len(firsts) == count:
            return _quotient(graph, firsts[classes])
        count = len(firsts)


def row_kinds(rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For rows of whole numbers from -1: the first row of each kind, and the kind of each row."""
    code = np.zeros(len(rows), np.int64)
    for column in rows.T:
        if code.max() > LARGEST_CODE:
            code = np.unique(code, return_inverse=True)[1]
        code = code * (int(column.max()) + 2) + column + 1
    return np.unique(code, return_index=True, return_inverse=True)[1:]


def _roots(parent: np.ndarray, vertices: np.ndarray) -> np.ndarray:
    """Also shortens the way to them."""
    above = parent[vertices]
    while ((higher := parent[above]) != above).any():
        parent[vertices] = above = higher
    return above


def _quotient(graph: Graph, roots: np.ndarray) -> Graph:
    kept = roots == np.arange(graph.size)
    place = (np.cumsum(kept) - 1)[roots]
    following = graph.next[kept]
    return Graph(
        np.where(following == UNKNOWN, UNKNOWN, place[following]),
        graph.seen[kept],
        np.bincount(place, graph.visits),
        np.bincount(place, graph.starts),
    )
