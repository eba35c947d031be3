"""Recognising a place: the vertices whose known futures match those of a chosen one."""

import numpy as np

from jtdnet.discovery.graph import UNKNOWN, Graph, differ, merged
from jtdnet.discovery.rules import LEAST_EVIDENCE

MOST_CANDIDATES = 50_000  # the most visited, to bound the time
STEPS_COMPARED = 400  # steps compared; a walk that is hardly merged gives one agreement a step
ENOUGH, AMPLE_MARGIN = 1000, 2  # agreements, and times a false twin's; past both, more adds nothing
CLEAR_LEAD = 1.5  # times the agreements of the best false twin, which a true one must have
REACH = 12  # steps of the walk that rates a vertex: its surroundings, and not the whole graph
SHORTLIST = 100  # vertices to draw from, so that a new try starts somewhere else
RETREAT = 4  # after a refuted merge, only the best one in so many is tried again
SLOTS, STRIDE = 4_194_301, 1_000_003  # primes, so that pairs spread evenly over the hash table


def well_known(graph: Graph, rng: np.random.Generator) -> int:
    """One of the vertices from which a random walk stays longest among much-visited ones."""
    known = np.sqrt(graph.visits)
    for _ in range(REACH):
        known = np.append(known, 0)[graph.next] @ np.ones(graph.next.shape[1])
    best = np.argsort(-known, kind="stable")[:SHORTLIST]
    return int(best[rng.integers(len(best))])


def with_twins_merged(graph: Graph, vertex: int) -> Graph:
    """Merges a vertex with those that are clearly the same state, if there are any."""
    twins = _twins(graph, vertex)
    while len(twins):
        if smaller := merged(graph, np.full_like(twins, vertex), twins):
            return smaller
        twins = twins[: len(twins) // RETREAT]
    return graph


def _twins(graph: Graph, vertex: int) -> np.ndarray:
    """Best first. Each agrees with the vertex for far longer than any did that then differed."""
    candidates = np.flatnonzero(~differ(graph.seen, graph.seen[vertex]))
    candidates = candidates[candidates != vertex]
    candidates = candidates[np.argsort(-graph.visits[candidates], kind="stable")[:MOST_CANDIDATES]]
    evidence, misleading = np.zeros(len(candidates), int), 0
    refuted = np.zeros(len(candidates), bool)
    # The same actions are taken from the vertex and from each candidate, wherever both are known.
    own, theirs, whose = np.full_like(candidates, vertex), candidates, np.arange(len(candidates))
    compared = np.zeros(SLOTS, bool)  # a hash table, in which a clash only loses some evidence
    for _ in range(STEPS_COMPARED):
        own, theirs = graph.next[own], graph.next[theirs]
        both = (own != UNKNOWN) & (theirs != UNKNOWN) & (own != theirs)
        own, theirs, whose = own[both], theirs[both], whose[np.nonzero(both)[0]]
        wrong = whose[differ(graph.seen[own], graph.seen[theirs])]
        refuted[wrong], misleading = True, max(misleading, evidence[wrong].max(initial=0))
        enough = max(ENOUGH, AMPLE_MARGIN * misleading)
        live = np.flatnonzero(~refuted[whose] & (evidence[whose] < enough))
        slots, once = np.unique((whose[live] * STRIDE + theirs[live]) % SLOTS, return_index=True)
        live = live[once[~compared[slots]]]
        if not len(live):
            break
        compared[slots] = True
        own, theirs, whose = own[live], theirs[live], whose[live]
        np.add.at(
            evidence, whose[(graph.seen[own] != UNKNOWN) & (graph.seen[theirs] != UNKNOWN)], 1
        )
    evidence[refuted] = 0
    order = np.argsort(-evidence, kind="stable")
    return candidates[order[evidence[order] >= max(CLEAR_LEAD * misleading, LEAST_EVIDENCE)]]
