"""Guesses that merge moments all over a graph at once, and so are tested in many places at once.

A word is a few steps, each an action with the observations before and after it. It is a *loop* if
it always ends in the state where it began, as a step there and a step back do. It is a *reset* if
it always ends in one and the same state. A *turn* is an action that always leads back if repeated,
whatever is seen, and so a loop says nothing of the observations around it.
"""

import itertools
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from jtdnet.discovery.graph import UNKNOWN, Graph, differ, merged, row_kinds

LONGEST = 8  # steps in a word: enough to go, turn about, come back and turn again
PATHS = 30_000  # of each length, in the sample that proposes rules
DEPTH, MOST_PAIRS = 5, 200_000  # how far two futures are compared; the pairs multiply with depth
LEAST_EVIDENCE = 20  # agreements; fewer come too easily by chance
TURN_EVIDENCE = 4 * LEAST_EVIDENCE  # more, since a turn adds vertices that nobody saw
NEAR_BEST = 1 / 4  # of the best rule's evidence; rules that have it are tried in one pass
SLOW = 0.95  # a pass that leaves more than this share of the vertices hardly paid

ANY = -1
Word = tuple[tuple[int, int, int], ...]


class Rule(NamedTuple):
    word: Word
    reset: bool
    infers: bool = False
    """Whether the last step of a loop follows from the others, even where it was never taken."""

    def bolder(self) -> "Rule | None":
        """The same loop whatever its steps show on arriving, and with the last one inferred."""
        turning = [before == ANY for _, before, _ in self.word]
        if self.reset or len(self.word) == 1 or (turning[-1] and not all(turning)):
            return None
        return Rule(tuple((action, before, ANY) for action, before, _ in self.word), False, True)


def best_rules(
    graph: Graph, reset: bool, turns: list[int], refuted: set[Rule], rng: np.random.Generator
) -> list[Rule]:
    """The unrefuted rules with nearly the most evidence, best first.

    Weaker ones wait, since every merge makes the graph a harder test for them.
    """
    evidence: dict[Rule, float] = {}
    for words, kinds, starts, ends, share in _paths(graph, [] if reset else turns, rng):
        if reset:
            order = np.argsort(kinds, kind="stable")
            alike = np.diff(kinds[order]) == 0
            pairs = ends[order[:-1]][alike], ends[order[1:]][alike], kinds[order[1:]][alike]
        else:
            pairs = starts, ends, kinds
        counts = _agreements(graph, *pairs, len(words))
        for kind in np.flatnonzero(counts >= LEAST_EVIDENCE):
            if (rule := Rule(tuple(map(tuple, words[kind].tolist())), reset)) not in refuted:
                evidence[rule] = counts[kind] / share
    ranked = sorted(evidence, key=lambda rule: -evidence[rule])
    return [rule for rule in ranked if evidence[rule] >= NEAR_BEST * evidence[ranked[0]]]


def obeying(graph: Graph, rules: Sequence[Rule]) -> Graph | None:
    """The graph after all the merges that the rules call for. None if the data refutes them."""
    while True:
        everyone, pairs = np.arange(graph.size), [np.zeros((2, 0), int)]
        graph = graph._replace(next=graph.next.copy(), seen=graph.seen.copy())
        words = sorted((rule.word[:-1] if rule.infers else rule.word, rule) for rule in rules)
        for rule, starts, ends in _matches(graph, words, 0, everyone, everyone):
            if rule.infers:
                action, before, _ = rule.word[-1]
                if differ(graph.seen[ends], np.array(before)).any():
                    return None
                untried = graph.next[ends, action] == UNKNOWN
                graph.next[ends[untried], action] = starts[untried]
                graph.seen[ends] = np.maximum(graph.seen[ends], before)
                ends = graph.next[ends, action]
            pairs.append(np.stack([np.full_like(ends, ends[0]) if rule.reset else starts, ends]))
        smaller = merged(graph, *np.concatenate(pairs, axis=1))
        # Merges make new matches, but the last few are not worth a pass each.
        if smaller is None or smaller.size > SLOW * graph.size:
            return smaller
        graph = smaller


def with_turns_completed(graph: Graph, action: int) -> Graph | None:
    """Adds the vertices that a full round of turns would pass. None if the action is no turn.

    Without them, a walk down a corridor and the walk back would have no vertex in common.
    """
    for period in range(2, LONGEST + 1):
        starts, ends = _repeated(graph, action, period)
        if _agreements(graph, starts, ends, np.zeros_like(starts), 1)[0] < TURN_EVIDENCE:
            continue
        last = np.flatnonzero(graph.next[:, action] == UNKNOWN)
        added = len(last) * (period - 1)
        blanks = Graph(*np.array([UNKNOWN, UNKNOWN, 0, 0]))
        larger = Graph(
            *(
                np.concatenate([field, np.full((added, *field.shape[1:]), blank)])
                for field, blank in zip(graph, blanks, strict=True)
            )
        )
        turns = np.column_stack([last, graph.size + np.arange(added).reshape(-1, period - 1)])
        larger.next[turns, action] = np.roll(turns, -1, 1)
        if completed := merged(larger, *_repeated(larger, action, period)):
            return completed
    return None


def _repeated(graph: Graph, action: int, times: int) -> tuple[np.ndarray, np.ndarray]:
    """Where the action is known to lead from and to."""
    starts = ends = np.arange(graph.size)
    for _ in range(times):
        ends = graph.next[ends, action]
        starts, ends = starts[ends != UNKNOWN], ends[ends != UNKNOWN]
    return starts, ends


def _matches(
    graph: Graph, words: list[tuple[Word, Rule]], read: int, starts: np.ndarray, ends: np.ndarray
) -> Iterator[tuple[Rule, np.ndarray, np.ndarray]]:
    """The paths that spell each sorted word, from those that spell the first `read` steps."""
    for step, group in itertools.groupby(words, lambda each: each[0][read : read + 1]):
        if not step:
            yield from ((rule, starts, ends) for _, rule in group)
            continue
        action, before, after = step[0]
        moved = graph.next[ends, action]
        fits = moved != UNKNOWN
        for vertices, shown in (ends, before), (moved, after):
            if shown != ANY:
                fits &= graph.seen[vertices] == shown
        if fits.any():
            yield from _matches(graph, list(group), read + 1, starts[fits], moved[fits])


def _paths(
    graph: Graph, turns: list[int], rng: np.random.Generator
) -> Iterator[tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray, float]]:
    """For each length, a sample of the paths that visit no vertex twice.

    Yields the different words; each path's word, start and end; and the share that was sampled.
    """
    paths = rng.permutation(graph.size)[:PATHS, None]
    words, kinds = np.zeros((1, 0, 3), int), np.zeros(len(paths), int)
    share, is_turn = len(paths) / graph.size, np.isin(np.arange(graph.next.shape[1]), turns)
    for _ in range(LONGEST):
        onward, before = graph.next[paths[:, -1]], graph.seen[paths[:, -1]]
        fresh = (onward != UNKNOWN) & (onward[:, :, None] != paths[:, None]).all(-1)
        fresh &= is_turn | ((before != UNKNOWN)[:, None] & (graph.seen[onward] != UNKNOWN))
        rows, actions = np.nonzero(fresh)
        if not len(rows):
            return
        if len(rows) > PATHS:
            share *= PATHS / len(rows)
            chosen = rng.permutation(len(rows))[:PATHS]
            rows, actions = rows[chosen], actions[chosen]
        paths = np.column_stack([paths[rows], onward[rows, actions]])
        shown = np.where(is_turn[actions, None], ANY, graph.seen[paths[:, -2:]])
        letters = np.column_stack([kinds[rows], actions, shown])
        firsts, kinds = row_kinds(letters)
        words = np.concatenate([words[letters[firsts, 0]], letters[firsts, None, 1:]], axis=1)
        yield words, kinds, paths[:, 0], paths[:, -1], share


def _agreements(
    graph: Graph, these: np.ndarray, those: np.ndarray, kinds: np.ndarray, count: int
) -> np.ndarray:
    """For each kind of pair, how often their futures agree; or 0 if they ever differ."""
    agreed, refuted = np.zeros(count), np.zeros(count, bool)
    for depth in range(DEPTH + 1):
        refuted[kinds[differ(graph.seen[these], graph.seen[those])]] = True
        live = ~refuted[kinds] & (these != those)
        these, those, kinds = these[live], those[live], kinds[live]
        shown = (graph.seen[these] != UNKNOWN) & (graph.seen[those] != UNKNOWN)
        agreed += np.bincount(kinds[shown], minlength=count) * (depth > 0)
        if len(kinds) > MOST_PAIRS:
            break
        here, there = graph.next[these], graph.next[those]
        moved = (here != these[:, None]) | (there != those[:, None])
        both = (here != UNKNOWN) & (there != UNKNOWN) & moved
        these, those, kinds = here[both], there[both], kinds[np.nonzero(both)[0]]
    return np.where(refuted, 0, agreed)
