"""The exact states of a world without noise, by merging moments in the order of the evidence.

Any merge is a guess. What makes the result safe is that it must then foresee, without one mistake,
all the experience that it was not made from.
"""

from collections.abc import Callable, Iterator

import numpy as np

from jtdnet.discovery.graph import (
    UNKNOWN,
    Graph,
    Trail,
    closed_part,
    merged,
    minimal,
    row_kinds,
    unmerged,
)
from jtdnet.discovery.rules import SLOW, Rule, best_rules, obeying, with_turns_completed
from jtdnet.discovery.twins import well_known, with_twins_merged

FEWEST_MOMENTS = 8_000  # in the first try, which is enough for a small world
MOST_MOMENTS = 2_500_000  # in the last try, to bound time and memory
GROWTH = 4  # from try to try, so that the failed ones cost less than the last
HOPELESS_AFTER, HOPELESS_SHARE = 200_000, 0.9  # so much left unmerged of so many suggests noise
LEAST_CLOSED = 0.25  # of the moments; a closed part with fewer is a corner of the world
ALL_CLOSED = 0.99  # of the moments; if such a part is wrong, more merging will not mend it
MOST_STATES = 4096  # the model's tables grow with the square of this
MANY_EPISODES = 100  # enough to refute a wrong guess that they begin in one state
MOST_SLOW_ROUNDS = 4  # after these, more data is the cheaper way
MOST_REFUTED = 100  # rules; each costs a pass, and noise refutes them without end
PLACES = 4  # tried in a slow round, since any one may have no clear twins


def find_automaton(
    trail: Trail, actions: int, most: int, progress: Callable[[float], None]
) -> Graph | None:
    """Tries ever more of the first `most` moments. None if there is noise, or too little data."""
    sizes = [min(most, MOST_MOMENTS)]
    while sizes[0] // GROWTH >= FEWEST_MOMENTS:
        sizes.insert(0, sizes[0] // GROWTH)
    for index, size in enumerate(sizes):
        graph = unmerged(trail.part(0, size), actions)
        for graph in _ever_smaller(graph, np.random.default_rng(index)):  # noqa: B020
            progress((index + max(1 - graph.size / size, 0)) / len(sizes))
            closed = closed_part(graph)
            if (
                closed.visits.sum() > LEAST_CLOSED * size
                and (found := minimal(closed)).size <= MOST_STATES
            ):
                if foresees(found, trail.part(size)):
                    return found
                if closed.visits.sum() > ALL_CLOSED * size:
                    break
        if size > HOPELESS_AFTER and graph.size > HOPELESS_SHARE * size:
            break
    return None


def foresees(automaton: Graph, trail: Trail) -> bool:
    """Whether some state of the automaton could have given each unbroken stretch of the trail."""
    kinds = int(max(trail.seen.max(), automaton.seen.max())) + 1
    # The sets of states that are still possible, numbered as they come up.
    sets, numbers = [np.arange(automaton.size)], {np.arange(automaton.size).tobytes(): 0}
    moves: list[dict[int, int]] = [{}]
    now = 0
    # An episode may start in a state that never comes again, so what it shows there is let pass.
    letters = np.where(trail.action == UNKNOWN, UNKNOWN, trail.action * kinds + trail.seen)
    for letter in letters[1:].tolist():
        if letter == UNKNOWN:
            now = 0
            continue
        if letter not in moves[now]:
            action, seen = divmod(letter, kinds)
            possible = np.unique(automaton.next[sets[now], action])
            possible = possible[automaton.seen[possible] == seen]
            if not len(possible):
                return False
            moves[now][letter] = numbers.setdefault(possible.tobytes(), len(sets))
            if len(numbers) > len(sets):
                sets.append(possible)
                moves.append({})
        now = moves[now][letter]
    return True


def _ever_smaller(graph: Graph, rng: np.random.Generator) -> Iterator[Graph]:
    """Loops go first: they fold a walk back on itself, which gives each place its surroundings."""
    accepted: list[Rule] = []
    refuted: set[Rule] = set()
    turns: list[int] = []

    def by_rules(graph: Graph, rules: list[Rule]) -> Graph:
        """Accepts as many as the data allows."""
        if not rules or len(refuted) > MOST_REFUTED:
            return graph
        if smaller := obeying(graph, accepted + rules):
            accepted.extend(rule for rule in rules if rule not in accepted)
            return smaller
        if len(rules) == 1:
            refuted.update(rules)
            return graph
        half = len(rules) // 2
        return by_rules(by_rules(graph, rules[:half]), rules[half:])

    def by_best_rules(graph: Graph, reset: bool) -> Graph:
        size = graph.size
        while graph.size == size and len(refuted) <= MOST_REFUTED:
            if not (rules := best_rules(graph, reset, turns, refuted, rng)):
                break
            graph = by_rules(graph, rules)
            bolder = {rule.bolder() for rule in accepted} - {*accepted, *refuted}
            graph = by_rules(graph, sorted(filter(None, bolder)))
        return graph

    begun = np.flatnonzero(graph.starts)
    if len(begun) >= MANY_EPISODES:  # those that begin alike may begin in one state
        firsts, kinds = row_kinds(graph.seen[begun, None])
        graph = merged(graph, begun, begun[firsts[kinds]]) or graph
    slow_rounds = 0
    while slow_rounds < MOST_SLOW_ROUNDS:
        for action in range(graph.next.shape[1]):
            if action not in turns and (completed := with_turns_completed(graph, action)):
                graph = completed
                turns.append(action)
                refuted.clear()
        size = graph.size
        graph = by_best_rules(graph, reset=False)
        if graph.size > SLOW * size:
            for _ in range(PLACES):
                graph = with_twins_merged(graph, well_known(graph, rng))
        if graph.size == size and not turns:  # where turns are known, more data is the cheaper way
            graph = by_best_rules(graph, reset=True)
        yield graph
        if graph.size == size:
            return
        slow_rounds += graph.size > SLOW * size
