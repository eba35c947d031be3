"""A question network as a picture, in the manner of Figure 1 of Sutton & Tanner (2004).

Lengths are in points, so the text keeps its size and the figure grows with the network.
"""

import io
import textwrap
from typing import Any, NamedTuple

import numpy as np
from matplotlib.collections import LineCollection, PatchCollection, PolyCollection
from matplotlib.figure import Figure
from matplotlib.font_manager import FontProperties
from matplotlib.patches import FancyBboxPatch
from matplotlib.textpath import text_to_path

from jtdnet.common.printing import clipped
from jtdnet.display.arrangement import Box, arranged
from jtdnet.display.drawing import DPI
from jtdnet.network.gvfs import GVFQuestion
from jtdnet.network.questions import LinearQuestion, OptionQuestion, Question

MOST_PIXELS, LONGEST_SIDE = 4e7, 2**15  # for memory, and within what matplotlib draws
LONGEST_NAME, LONGEST_CONDITION = 30, 24
NAME_SIZE, LABEL_SIZE, HEIGHT, BORDER, TRUNK = 9, 8, 15, 12, 13
INK, GREY, ACTION, OPTION = "#222222", "#666666", "#b3401a", "#6a3d9a"


class Diagram(Figure):
    def _repr_png_(self) -> bytes:
        """A notebook shows a plain `Figure` only once pyplot has been used."""
        self.savefig(content := io.BytesIO(), format="png", dpi=self.dpi)
        return content.getvalue()


class Item(NamedTuple):
    """An observation, which has no targets, or a node."""

    name: str
    targets: dict[int, float]
    condition: str = ""
    option: bool = False


class Extent(NamedTuple):
    left: float
    right: float
    y: float


def diagram(question: Question, linear: LinearQuestion) -> Figure:
    items, boxes = _items(question, linear), arranged(linear)
    frames, sheet = _frames(items, boxes), _Sheet()
    home = {box.item: frames[id(box)] for box in boxes if not box.repeated}
    hung = set()
    for box in boxes:
        sheet.box(frames[id(box)], items[box.item], box.repeated)
        for child in box.children:
            sheet.branch(frames[id(child)], frames[id(box)], items[child.item], box.item)
            hung.add((child.item, box.item))
    for index, frame in home.items():
        if index in items[index].targets:
            sheet.loop(frame, items[index].targets[index])
    for index, frame in home.items():
        for target, weight in items[index].targets.items():
            if target != index and (index, target) not in hung:
                sheet.arc(frame, home[target], weight)
    return sheet.figure(_legend(items, boxes))


def _items(question: Question, linear: LinearQuestion) -> list[Item]:
    space, weights = question.space, np.asarray(linear.weights)
    options = question.options if isinstance(question, OptionQuestion) else [-1] * len(question)
    items = [Item(clipped(name, LONGEST_NAME), {}) for name in space.observations]
    for node, held in enumerate(np.asarray(linear.conditions).T):
        if options[node] >= 0:
            condition = space.options[options[node]].name
        elif isinstance(question, GVFQuestion):
            condition = _target_policy(question, node)
        else:
            pairs = zip(space.actions, held, strict=True)
            actions = [a if c == 1 else f"{a}: {c:.3g}" for a, c in pairs if c]
            condition = "" if (held == 1).all() else ", ".join(actions) or "never"
        name = clipped(question.names[node], LONGEST_NAME)
        if "…" in name:  # two long names may differ only in what was cut
            name += f" [{node}]"
        targets = dict(zip(linear.sources[node], weights[:, node].tolist(), strict=False))
        items.append(Item(name, targets, clipped(condition, LONGEST_CONDITION), options[node] >= 0))
    return items


def _target_policy(question: GVFQuestion, node: int) -> str:
    if not question.has_policy[node] or question.policies.varies[node]:
        return "π(o)" * question.has_policy[node]
    pairs = zip(question.space.actions, np.asarray(question.policies.constants)[node], strict=True)
    return "π: " + ", ".join(
        a if chance == 1 else f"{a} {chance:.3g}" for a, chance in pairs if chance
    )


def _frames(items: list[Item], boxes: list[Box]) -> dict[int, Extent]:
    """By each box's `id`. A column is as wide as its longest name, and its longest label."""
    widths = [max(_width(items[box.item].name, NAME_SIZE) + 12, HEIGHT) for box in boxes]
    names, labels = np.zeros((2, 1 + max(box.column for box in boxes)))
    for box, width in zip(boxes, widths, strict=True):
        item = items[box.item]
        texts = item.condition, *map(_number, item.targets.values())
        names[box.column] = max(names[box.column], width)
        labels[box.column] = max(labels[box.column], *(_width(t, LABEL_SIZE) for t in texts))
    plain = all(list(item.targets.values()) in ([], [1]) for item in items)
    loops = any(index in item.targets for index, item in enumerate(items))
    pitch, gap = (20, 12) if plain and not loops else (38, 24)
    rights = np.cumsum(names + labels + TRUNK + gap)
    lefts = rights - names
    return {id(b): Extent(lefts[b.column], rights[b.column], -pitch * b.row) for b in boxes}


def _legend(items: list[Item], boxes: list[Box]) -> str:
    shown = [items[box.item] for box in boxes]
    sentences = {
        "Arrows point to targets.": True,
        "Red labels are actions.": any(item.condition and not item.option for item in shown),
        "Bold purple labels are options.": any(item.option for item in shown),
        "Grey numbers are weights.": any(w != 1 for i in shown for w in i.targets.values()),
        "f marks a function or table.": any(np.isnan([*i.targets.values()]).any() for i in shown),
        "π is a target policy.": any(item.condition.startswith("π") for item in shown),
        "A dashed box repeats a node from above.": any(box.repeated for box in boxes),
        "A shortened name ends with its index.": any("…" in i.name for i in shown if i.targets),
    }
    return " ".join(sentence for sentence, needed in sentences.items() if needed)


def _number(weight: float) -> str:
    if weight == 1 or np.isnan(weight):
        return "" if weight == 1 else "f"
    return f"{weight:.3g}" if f"{weight:.3g}" != "1" else f"{weight:.7g}"


def _width(text: str, size: float) -> float:
    font = FontProperties(size=size)
    return text_to_path.get_text_width_height_descent(text, font, False)[0] if text else 0


class _Sheet:
    """Collects the marks. Shapes of a kind are drawn together, which is far quicker."""

    def __init__(self) -> None:
        self.diagram = Diagram(facecolor="white")
        self.diagram.set_layout_engine("none")
        self.axes = self.diagram.add_axes((0, 0, 1, 1))
        self.axes.set_axis_off()
        self.patches: list[FancyBboxPatch] = []
        self.arrows: list[np.ndarray] = []
        self.taken: list[Extent] = []  # by boxes, labels and loops

    def write(self, x: float, y: float, text: str, colour: str = GREY, **style: Any) -> None:
        if text:
            style = {"size": LABEL_SIZE, "ha": "center", "va": "center_baseline", **style}
            self.axes.text(x, y, text, color=colour, parse_math=False, usetex=False, **style)

    def box(self, frame: Extent, item: Item, repeated: bool) -> None:
        left, right, y = frame
        self.patches.append(
            FancyBboxPatch(
                (left, y - HEIGHT / 2),
                right - left,
                HEIGHT,
                f"round,pad=0,rounding_size={HEIGHT / 2}" if item.targets else "square,pad=0",
                facecolor="white" if repeated else "#e6eff8" if item.targets else "#ffe9b0",
                edgecolor=INK,
                linestyle="--" if repeated else "-",
                linewidth=0.7,
            )
        )
        self.taken.append(frame)
        if item.targets and not repeated:
            self.taken.append(Extent(left - _width(item.condition, LABEL_SIZE) - 18, left - 4, y))
        self.write((left + right) / 2, y, item.name, INK, size=NAME_SIZE)
        colour, weight = (OPTION, "bold") if item.option else (ACTION, "normal")
        if not repeated:
            self.write(left - 3, y + 5.5, item.condition, colour, ha="right", weight=weight)

    def branch(self, node: Extent, target: Extent, item: Item, source: int) -> None:
        """The arrow that a node hangs from. Those to one target share a trunk."""
        xs = node.left, target.right + TRUNK, target.right + TRUNK, target.right
        self.arrows.append(np.column_stack([xs, (node.y, node.y, target.y, target.y)]))
        self.write(node.left - 3, node.y - 6.5, _number(item.targets[source]), ha="right")

    def loop(self, node: Extent, weight: float) -> None:
        x, y, angles = (node.left + node.right) / 2, node.y + HEIGHT / 2, np.linspace(0, np.pi, 24)
        self.arrows.append(np.column_stack([x + 5 * np.cos(angles), y + 13 * np.sin(angles)]))
        self.write(x + 7, y + 8, _number(weight), ha="left")
        self.taken.append(Extent(x - 5, x + 7 + _width(_number(weight), LABEL_SIZE), y + 6))

    def arc(self, node: Extent, target: Extent, weight: float) -> None:
        """Any other arrow: of a few curves, the straightest that best misses boxes and labels."""
        start, end = (np.array([(f.left + f.right) / 2, f.y]) for f in (node, target))
        t = np.linspace(0, 1, 160)[:, None]
        across = (end - start)[::-1] * [1, -1] / np.linalg.norm(end - start)

        def inside(points: np.ndarray, boxes: Any, pad: float) -> np.ndarray:
            (left, right, y), (xs, ys) = np.transpose(boxes), points.T[..., None]
            within = (xs > left - pad) & (xs < right + pad)
            return (within & (abs(ys - y) < HEIGHT / 2 + pad)).any(1)

        def curve(bow: float) -> np.ndarray:
            points = start + t * (end - start) + 4 * t * (1 - t) * bow * across
            return points[~inside(points, [node, target], 0)]

        others = np.array([frame for frame in self.taken if frame not in (node, target)])

        def cost(bow: float) -> float:
            return inside(curve(bow), others, 2).mean() + abs(bow) / 500

        # Never straight, so that two nodes that target each other get two arrows.
        points = curve(min((8, -8, 16, -16, 26, -26, 40, -40, 60, -60), key=cost))
        self.arrows.append(points)
        x, y = points[len(points) // 3]
        self.write(x, y, _number(weight), bbox={"fc": "white", "ec": "none", "pad": 0.6})

    def figure(self, key: str) -> Figure:
        heads = []
        for points in self.arrows:
            tip = points[-1]
            distances = np.linalg.norm(points - tip, axis=1)
            behind = max(np.flatnonzero(distances >= 5), default=0)
            back = (points[behind] - tip) / distances[behind]
            side = back[::-1] * [2.2, -2.2]
            heads.append([tip, tip + 5.5 * back + side, tip + 5.5 * back - side])
        self.axes.add_collection(LineCollection(self.arrows, colors=GREY, lw=0.8, zorder=1))
        self.axes.add_collection(PatchCollection(self.patches, match_original=True, zorder=2))
        self.axes.add_collection(PolyCollection(heads, color=INK, lw=0, zorder=2))

        corners = [[(f.left, f.y - HEIGHT / 2), (f.right, f.y + HEIGHT / 2)] for f in self.taken]
        points = np.concatenate([*corners, *self.arrows])
        (left, bottom), (right, top) = points.min(0), points.max(0)
        lines = textwrap.wrap(key, max(int((right - left) / 4.2), 30))
        self.write(left, bottom - 10, "\n".join(lines), ha="left", va="top", size=7)
        right = max(right, *(left + _width(line, 7) for line in lines))
        bottom -= 10 + 8.5 * len(lines)
        self.axes.set(xlim=(left - BORDER, right + BORDER), ylim=(bottom - BORDER, top + BORDER))
        inches = (np.array([right - left, top - bottom]) + 2 * BORDER) / 72
        self.diagram.set_size_inches(*inches)
        wanted = 1.5 * DPI if inches.max() < 8 else DPI
        limits = (MOST_PIXELS / inches.prod()) ** 0.5, LONGEST_SIDE / inches.max()
        self.diagram.set_dpi(min(wanted, *limits))
        return self.diagram
