"""The graph of moments, against plain loops and worlds written out by hand."""

import numpy as np
import pytest

from jtdnet.discovery.automaton import find_automaton, foresees
from jtdnet.discovery.graph import UNKNOWN, Graph, Trail, closed_part, merged, minimal, unmerged


def walk(moves, shown, steps, seed):
    actions = np.random.default_rng(seed).integers(len(moves[0]), size=steps)
    states = [0]
    for action in actions:
        states.append(moves[states[-1]][action])
    no = np.zeros(steps, bool)
    return Trail(actions, np.array(shown)[states[1:]], no, no), np.array(states[1:])


def plainly_merged(graph, pairs):
    """Each vertex's class, or None, by merging one pair at a time until nothing changes."""
    classes = np.arange(graph.size)
    while pairs:
        for a, b in pairs:
            classes[classes == max(classes[a], classes[b])] = min(classes[a], classes[b])
        pairs, first = [], {}
        for vertex, action in np.argwhere(graph.next != UNKNOWN):
            target = graph.next[vertex, action]
            other = first.setdefault((classes[vertex], action), target)
            pairs += [(other, target)] * int(classes[other] != classes[target])
    return None if (graph.seen != graph.seen[classes]).any() else classes


def test_merging_agrees_with_one_pair_at_a_time():
    outcomes = set()
    for seed in range(200):
        rng = np.random.default_rng(seed)
        trail, _ = walk(rng.integers(4, size=(4, 2)), [0, 0, 0, 1], 40, seed)
        graph, pairs = unmerged(trail, 2), rng.integers(40, size=(rng.integers(1, 6), 2))
        got, classes = merged(graph, *pairs.T), plainly_merged(graph, pairs.tolist())
        outcomes.add(got is None)
        assert (got is None) == (classes is None)
        if got:
            place = np.unique(classes, return_inverse=True)[1]
            assert got.visits.tolist() == np.bincount(place).tolist()
            assert (got.next[place[:-1], trail.action[1:]] == place[1:]).all()
    assert outcomes == {True, False}


def test_the_closed_part_is_kept_and_made_minimal():
    # 0 leads to the unknown. 1 to 4 go twice around a cycle of two.
    moves = np.array([[1, UNKNOWN], [2, 1], [3, 2], [4, 3], [1, 4]])
    closed = closed_part(Graph(moves, np.array([0, 0, 1, 0, 1]), np.ones(5), np.zeros(5)))
    assert closed.size == 4
    assert minimal(closed).next.tolist() == [[1, 0], [0, 1]]


def test_one_wrong_observation_refutes_an_automaton():
    moves, shown = np.array([[2, 1], [0, 2], [1, 0]]), np.array([1, 0, 0])
    ring, (trail, _) = Graph(moves, shown, np.ones(3), np.zeros(3)), walk(moves, shown, 500, 0)
    assert foresees(ring, trail)
    trail.seen[400] ^= 1
    assert not foresees(ring, trail)
    trail.action[400] = UNKNOWN  # a break in the trail, after which any state may come
    assert foresees(ring, trail)


@pytest.mark.parametrize("states", [9, 20])
def test_a_ring_too_long_for_any_rule_is_closed_by_recognising_a_place(states):
    here = np.arange(states)
    trail, _ = walk(np.stack([np.roll(here, 1), np.roll(here, -1)], 1), (here == 0) * 1, 12_000, 1)
    assert find_automaton(trail, 2, 9000, lambda done: None).size == states
