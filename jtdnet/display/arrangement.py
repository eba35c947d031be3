"""Where each box of a question network's diagram goes, as a column and a row.

Every node hangs from one of its targets, which makes a forest with the observations as its roots.
"""

from dataclasses import dataclass, field

from jtdnet.network.graph import components
from jtdnet.network.questions import LinearQuestion

DEEPEST_WHOLE, DEEPEST_PART = 14, 10  # columns; a deeper chain is folded, to fit a page


@dataclass
class Box:
    item: int
    """A position in the observations followed by the nodes."""
    column: int = 0
    row: float = 0.0
    children: list["Box"] = field(default_factory=list)
    repeated: bool = False
    """Whether it only stands for a node drawn elsewhere, so that a long chain can go on."""


def arranged(question: LinearQuestion) -> list[Box]:
    """Every box, each before its children. Observations that no node asks about are left out."""
    parents, depths = _forest(question)
    folded = max(depths.values()) > DEEPEST_WHOLE
    boxes = {item: Box(item) for item in sorted(depths)}
    roots: list[Box] = []
    repeats: dict[int, Box] = {}
    for item, box in boxes.items():
        if (depth := depths[item]) > 0:
            box.column = (depth - 1) % DEEPEST_PART + 1 if folded else depth
        if item not in parents:
            roots.append(box)
        elif box.column == 1 and depth > 1:
            repeat = repeats.setdefault(parents[item], Box(parents[item], repeated=True))
            repeat.children.append(box)
        else:
            boxes[parents[item]].children.append(box)

    def with_sequels(root: Box) -> list[Box]:
        sequels = [repeats[b.item] for b in _family(root) if b.item in repeats and not b.repeated]
        return [root, *(tree for sequel in sequels for tree in with_sequels(sequel))]

    placed: list[Box] = []
    top = 0.0
    for tree in (tree for root in roots for tree in with_sequels(root)):
        _pack(tree)
        family = _family(tree)
        _shift(tree, top - min(box.row for box in family))
        top = max(box.row for box in family) + 1.3
        placed += family
    return placed


def _forest(question: LinearQuestion) -> tuple[dict[int, int], dict[int, int]]:
    """Each node's deepest target, so that arrows point left except in a loop; and all depths."""
    first = len(question.space.observations)
    depths = {source: 0 for terms in question.sources for source in terms if source < first}
    parents = {}
    for group in components(question):
        waiting = list(group)
        while waiting:
            ready = (n for n in waiting if any(source in depths for source in question.sources[n]))
            waiting.remove(node := next(ready, waiting[0]))
            known = [source for source in question.sources[node] if source in depths]
            if known:
                parents[first + node] = max(known, key=depths.__getitem__)
            depths[first + node] = 1 + max((depths[source] for source in known), default=0)
    return parents, depths


def _pack(box: Box) -> None:
    """Puts each child's family as close under its elders' as it fits, and the box amid them."""
    lowest: dict[int, float] = {}
    for child in box.children:
        _pack(child)
        family = _family(child)
        overlaps = (lowest[b.column] + 1 - b.row for b in family if b.column in lowest)
        _shift(child, max(overlaps, default=0))
        for member in family:
            lowest[member.column] = max(member.row, lowest.get(member.column, member.row))
    if box.children:
        box.row = (box.children[0].row + box.children[-1].row) / 2


def _family(box: Box) -> list[Box]:
    return [box, *(member for child in box.children for member in _family(child))]


def _shift(box: Box, rows: float) -> None:
    for member in _family(box):
        member.row += rows
