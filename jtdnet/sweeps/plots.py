"""A sweep's pictures: every setting's curve, each method's best, and sensitivity to each number."""

import math
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from jtdnet.common.intervals import half_interval
from jtdnet.common.printing import counted
from jtdnet.display import drawing, scales
from jtdnet.display.tables import MEASURE_NAMES
from jtdnet.sweeps.comparison import Comparison
from jtdnet.sweeps.ranking import Ranking
from jtdnet.sweeps.reporting import combinations, describe, is_numeric
from jtdnet.sweeps.results import Results, cost

MOST_PANELS = 6
MOST_TASKS = 12  # more panels would not fit on a page
MOST_COLOURED = 10  # more colours are hard to tell apart
COLOURED_IN_A_CROWD = 5
MOST_GREY = 150  # more curves only take longer to draw
MOST_LETTERS = 130  # three lines of a legend
GREY = {"color": "0.75", "lw": 0.6, "ms": 2, "zorder": 0.5}


class Line(NamedTuple):
    label: str
    place: Any
    """Sorts it among the lines, as the sweep lists them."""
    shows: Any
    """A learning curve's setting, or the outcomes along a sensitivity curve."""


def plot_curves(results: Results, ranking: Ranking, path: Path) -> None:
    """A panel for each value of one key: a task's or a method's, if there is one."""
    design = ranking.design
    swept = [
        key for key in design.task + design.method + design.tuned if len(results.axes[key]) > 1
    ]
    split = [key for key in swept if len(results.axes[key]) <= MOST_PANELS][: len(swept) > 1]
    rest, parts = [key for key in swept if key not in split], combinations(results.axes, split)
    figure, axes = drawing.panels(len(parts))
    for panel, part in zip(axes, parts, strict=True):
        lines = [
            Line(describe({key: each.labels[key] for key in rest}), each.setting, each.setting)
            for each in ranking.outcomes
            if part.items() <= each.labels.items()
        ]
        _draw_curves(panel, results, ranking.measure, lines, _ordered(results, rest))
        panel.set_title(drawing.literal(describe(part), drawing.PANEL_LETTERS), size="medium")
    _finish(figure, ranking, MEASURE_NAMES[ranking.measure], _caption(results, ranking), path)


def plot_methods(results: Results, ranking: Ranking, comparison: Comparison, path: Path) -> None:
    """A panel for each task, with each method's chosen setting on the seeds that are reported."""
    design, tasks = comparison.design, combinations(results.axes, comparison.design.task)
    figure, axes = drawing.panels(min(len(tasks), MOST_TASKS))
    for panel, task in zip(axes, tasks, strict=False):
        entries = [entry for entry in comparison.entries if task.items() <= entry.labels.items()]
        entries.sort(key=lambda entry: cost(entry.score[0], ranking.measure))
        keys = design.method + design.tuned
        lines = [
            Line(describe({k: e.labels[k] for k in keys}), design.names.index(e.method), e.setting)
            for e in entries
        ]
        _draw_curves(panel, results, ranking.measure, lines, False, design.tuning_seeds)
        panel.set_title(drawing.literal(describe(task), drawing.PANEL_LETTERS), size="medium")
    caption = "Mean of " * (comparison.runs > 1) + counted(comparison.runs, "seed")
    caption += ", with 95% intervals" * (comparison.runs > 1)
    if design.tuning_seeds:
        caption += f"; settings chosen on {counted(design.tuning_seeds, 'other')}"
    if len(tasks) > MOST_TASKS:
        caption += f"; the first {MOST_TASKS} of {len(tasks):,} tasks"
    _finish(figure, ranking, MEASURE_NAMES[ranking.measure], caption, path)


def _draw_curves(
    panel: Axes,
    results: Results,
    measure: str,
    lines: list[Line],
    ordered: bool,
    first_seed: int = 0,
) -> None:
    for setting, grey, style in _styled(lines, ordered):
        curve = results.statistic(setting, measure, first_seed)
        half = None if grey else half_interval(curve.se, curve.runs)
        if not grey and (lost := results.diverged(setting, measure)[first_seed:].sum()):
            style["label"] = f"{style['label'] or ''} ({lost:,} diverged)".lstrip()
        drawing.draw_curve(panel, results.steps, curve.mean, half, measure, **style)
        drawing.mark_diverged(panel, results.steps[np.isinf(curve.mean)][:1], style["color"])


def _styled(lines: list[Line], ordered: bool) -> Iterator[tuple[Any, bool, dict[str, Any]]]:
    """What each line shows, whether it is grey, and its style. `lines` come best first."""
    if crowded := len(lines) > MOST_COLOURED:
        coloured, others = lines[:COLOURED_IN_A_CROWD], lines[COLOURED_IN_A_CROWD:]
    else:
        coloured, others = sorted(lines, key=lambda line: line.place), []
    colours = drawing.colours(len(coloured), ordered and not crowded)
    for line, colour in zip(coloured, colours, strict=True):
        label = drawing.literal(line.label, MOST_LETTERS) or None
        yield line.shows, False, {"color": colour, "label": label}
    for line in others[:: math.ceil(len(others) / MOST_GREY) or 1]:
        label = f"{len(others):,} worse" if line is others[0] else None
        yield line.shows, True, GREY | {"label": label}


def sensitive_keys(results: Results) -> list[str]:
    return [key for key, axis in results.axes.items() if len(axis) > 1 and is_numeric(axis)]


def plot_sensitivity(results: Results, ranking: Ranking, path: Path) -> None:
    """A panel for each swept number."""
    keys = sensitive_keys(results)
    figure, axes = drawing.panels(len(keys))
    for panel, key in zip(axes, keys, strict=True):
        _draw_sensitivity(panel, results, ranking, key)
    _finish(figure, ranking, ranking.scored(), _caption(results, ranking), path)


def _draw_sensitivity(panel: Axes, results: Results, ranking: Ranking, key: str) -> None:
    """A line for each value of the other keys; of too many, each method's best at each point."""
    design, best_of = ranking.design, []
    others = [k for k, axis in results.axes.items() if k != key and len(axis) > 1]
    if math.prod(len(results.axes[other]) for other in others) > MOST_COLOURED:
        best_of = [other for other in others if other in design.tuned]
    apart = [other for other in others if other not in best_of]
    lines: dict[str, Line] = {}
    for outcome in ranking.outcomes:
        labels = {other: outcome.labels[other] for other in apart}
        line = Line(describe(labels), results.setting(labels), {})
        lines.setdefault(line.label, line).shows.setdefault(outcome.labels[key], outcome)
    for points, grey, style in _styled(list(lines.values()), _ordered(results, apart)):
        x, mean, se, runs = np.array(
            sorted((at, o.mean, o.se, o.runs) for at, o in points.items())
        ).T
        half, lost = None if grey else half_interval(se, runs), np.isinf(mean)
        style.setdefault("ms", 3.5)
        panel.errorbar(x, np.where(lost, np.nan, mean), half, marker="o", **style)
        drawing.mark_diverged(panel, x[lost], style["color"])
    scales.scale_values(panel, results.axes[key])
    panel.set_xlabel(drawing.literal(key, drawing.PANEL_LETTERS))
    if best_of:
        title = f"at the best {', '.join(other.rpartition('.')[2] for other in best_of)}"
        panel.set_title(drawing.literal(title, drawing.PANEL_LETTERS), size="medium")


def _ordered(results: Results, keys: list[str]) -> bool:
    return len(keys) == 1 and is_numeric(results.axes[keys[0]])


def _caption(results: Results, ranking: Ranking) -> str:
    caption = ranking.averaged() + ", with 95% intervals" * (results.seeds > 1)
    return caption if results.finished else f"{caption} (unfinished)"


def _finish(figure: Figure, ranking: Ranking, measured: str, caption: str, path: Path) -> None:
    drawing.scale_errors(figure.axes, ranking.measure)
    for panel in figure.axes:
        for line in panel.get_lines():
            x, y = np.asarray(line.get_xydata()).T
            above = y > panel.get_ylim()[1]
            leaves = above & ~np.append(False, above[:-1])
            # A sensitivity curve's points are settings, each of which gets its mark.
            drawing.mark_diverged(panel, x[above if panel.containers else leaves], line.get_color())
    if drawing.stack_marks(figure.axes):
        caption += "\nA cross marks where a run diverged, or the error left the scale"
    drawing.label_panels(figure, measured)
    figure.suptitle(caption, size="medium")
    drawing.save(figure, path)
