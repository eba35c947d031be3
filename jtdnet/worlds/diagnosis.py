"""Whether a question network asks enough to tell a finite world's states apart."""

from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from jtdnet.common.checks import InputError
from jtdnet.network.questions import Question
from jtdnet.worlds.base import World
from jtdnet.worlds.finite import FiniteWorld
from jtdnet.worlds.truth import true_values

LEAST_GAP = 1e-8  # less is rounding
PROBES = 3  # random directions; rows that differ are almost surely apart along one


class Diagnosis(NamedTuple):
    states: int
    """Those that can be reached from the start. The other counts are among these."""
    told_apart: int
    """How many different vectors of true values the questions have."""
    rank: int
    most_told_apart: int
    """The most that a tree of any depth tells apart."""
    depth: int
    """The smallest depth of tree that does so."""
    most_rank: int
    rank_depth: int
    """The smallest depth whose true values span those of every deeper tree."""

    def __str__(self) -> str:
        goal = (
            "them all"
            if self.most_told_apart == self.states
            else f"{self.most_told_apart}, the most that any tree can"
        )
        return (
            f"The questions tell apart {self.told_apart} of {self.states} states, with true values "
            f"of rank {self.rank}. A tree of depth {self.depth} tells apart {goal}; "
            f"depth {self.rank_depth} reaches the greatest rank, {self.most_rank}."
        )


def diagnose(world: World, question: Question) -> Diagnosis:
    """Whether the questions tell a world's states apart, and what depth of tree would.

    Args:
        world: A finite world.
        question: A linear question network on its space.

    Returns:
        A named tuple that prints as a sentence. Among the reachable `states`, it has how many the
        questions have `told_apart` and the `rank` of their true values; the `most_told_apart` by
        any tree and the least `depth` that does so; and the `most_rank` and its `rank_depth`.

    Example:
        >>> world = jt.cycle(6)
        >>> found = jt.diagnose(world, jt.tree(world.space, 2))
        >>> found.told_apart, found.states, found.depth
        (3, 6, 5)
    """
    values = np.asarray(true_values(world, question))
    assert isinstance(world, FiniteWorld)
    if values.ndim > 2 or np.isnan(values).any():
        raise InputError("under this policy some node has no single true value in each state")
    states = reachable_states(world)
    transition, observed = _tables(world, states)

    # A level of the tree is each action applied to the level above, so only its span matters.
    basis, counts = np.zeros((len(states), 0)), [1]
    level = np.hstack([table @ seen for table, seen in zip(transition, observed, strict=True)])
    while (new := _beyond(basis, level)).size:
        basis = np.hstack([basis, new])
        counts.append(counts[-1] if counts[-1] == len(states) else distinct_rows(basis))
        level = np.hstack([table @ new for table in transition])
    return Diagnosis(
        states=len(states),
        told_apart=distinct_rows(values[states]),
        rank=int(np.linalg.matrix_rank(values[states], tol=LEAST_GAP)),
        most_told_apart=max(counts),
        depth=max(1, counts.index(max(counts))),
        most_rank=basis.shape[1],
        rank_depth=max(1, len(counts) - 1),
    )


def a_tree_tells_more(world: FiniteWorld, values: np.ndarray) -> bool:
    """Whether some tree tells apart reachable states whose rows of `values` are the same.

    For worlds too large to diagnose: one random mixture of a level's nodes stands for the level.
    """
    states, rng = reachable_states(world), np.random.default_rng(0)
    transition, observed = _tables(world, states)
    mixtures = np.zeros((len(states), PROBES))
    below = observed @ rng.random(observed.shape[-1])
    for _ in states:
        shares = rng.dirichlet(np.ones(len(transition)))  # an average never magnifies rounding
        level = sum(s * (table @ b) for s, table, b in zip(shares, transition, below, strict=True))
        mixtures += np.outer(level, rng.normal(size=PROBES))
        below = [level] * len(transition)
    return distinct_rows(np.column_stack([values, mixtures])) > distinct_rows(values)


def _tables(world: FiniteWorld, states: np.ndarray) -> tuple[list, np.ndarray]:
    """For each action: the moves among `states`, and the mean observation on arriving."""
    transition = [sparse.csr_array(table[np.ix_(states, states)]) for table in world.transition]
    return transition, np.asarray(world.emission @ world.codes)[:, states]


def reachable_states(world: FiniteWorld) -> np.ndarray:
    links = sparse.csr_array(np.asarray(world.transition).sum(0) > 0)
    steps = csgraph.dijkstra(links, indices=np.flatnonzero(world.start), min_only=True)
    return np.flatnonzero(np.isfinite(steps))


def distinct_rows(values: np.ndarray) -> int:
    """How many there are, judged along a few fixed random directions."""
    groups = np.zeros(len(values), int)
    for direction in np.random.default_rng(0).normal(size=(PROBES, values.shape[1])):
        along = values @ direction
        order = np.lexsort((along, groups))
        gaps = (np.diff(groups[order]) > 0) | (np.diff(along[order]) > LEAST_GAP)
        groups[order] = np.concatenate([[0], np.cumsum(gaps)])
    return int(groups.max()) + 1


def _beyond(basis: np.ndarray, vectors: np.ndarray) -> np.ndarray:
    """An orthonormal basis for what `vectors` add to the span of `basis`."""
    for _ in range(2):  # once leaves rounding that looks like a new direction
        vectors = vectors - basis @ (basis.T @ vectors)
    directions, sizes, _ = np.linalg.svd(vectors, full_matrices=False)
    return directions[:, sizes > LEAST_GAP][:, : len(basis) - basis.shape[1]]
