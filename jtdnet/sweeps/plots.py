"""A sweep's learning curves, and the sensitivity of its final error to each swept key."""

from pathlib import Path

import numpy as np
from matplotlib import ticker
from matplotlib.axes import Axes

from jtdnet.display import drawing
from jtdnet.sweeps.ranking import Outcome, Ranking, describe, is_numeric
from jtdnet.sweeps.results import Results

MOST_PANELS = 6
MOST_COLOURED = 8  # more colours are hard to tell apart
MOST_GREY = 150  # more curves only take longer to draw


def plot_curves(results: Results, ranking: Ranking, path: Path) -> None:
    """A panel for each value of one key. Where a panel is crowded, only its best are coloured."""
    swept = [key for key, axis in results.axes.items() if len(axis) > 1]
    few = [key for key in swept if len(results.axes[key]) <= MOST_PANELS]
    split = few[0] if few and len(swept) > 1 else None
    values = results.axes[split] if split else [None]
    figure, axes = drawing.panels(len(values))
    rest = [key for key in swept if key != split]
    for panel, value in zip(axes, values, strict=True):
        outcomes = [o for o in ranking.outcomes if not split or o.labels[split] == value]
        _draw_panel(panel, results, ranking.measure, outcomes, rest)
        if split:
            panel.set_title(drawing.literal(describe({split: value})))  # type: ignore[dict-item]
    drawing.scale_errors(axes, ranking.measure)
    figure.supylabel(drawing.MEASURE_NAMES[ranking.measure], size="medium")
    figure.suptitle(_caption(results, ranking), size="medium")
    drawing.save(figure, path)


def _draw_panel(
    panel: Axes, results: Results, measure: str, outcomes: list[Outcome], keys: list[str]
) -> None:
    crowded = len(outcomes) > MOST_COLOURED
    coloured = outcomes[:5] if crowded else sorted(outcomes, key=lambda outcome: outcome.setting)
    others = outcomes[len(coloured) :]
    for outcome in others[:: max(1, len(others) // MOST_GREY)]:
        mean = results.statistic(outcome.setting, measure).mean
        label = f"{len(others):,} others" if outcome is others[0] else None
        drawing.draw_curve(panel, results.steps, mean, color="0.8", lw=0.6, zorder=0.5, label=label)
    ordered = not crowded and len(keys) == 1 and is_numeric(results.axes[keys[0]])
    for outcome, colour in zip(coloured, drawing.colours(len(coloured), ordered), strict=True):
        label = drawing.literal(describe({key: outcome.labels[key] for key in keys}))
        label += f" ({outcome.diverged} diverged)" if outcome.diverged else ""
        curve = results.statistic(outcome.setting, measure)
        half = drawing.half_interval(curve.se, curve.runs)
        drawing.draw_curve(
            panel, results.steps, curve.mean, half, measure, color=colour, label=label or None
        )
    if any(panel.get_legend_handles_labels()[1]):
        panel.legend(fontsize="small", title="best five" if crowded else None, framealpha=0.7)


def plot_sensitivity(results: Results, ranking: Ranking, path: Path) -> None:
    keys = [key for key, axis in results.axes.items() if len(axis) > 1]
    figure, axes = drawing.panels(max(len(keys), 1))
    for panel, key in zip(axes, keys, strict=False):
        _draw_sensitivity(panel, results, ranking.outcomes, key, [k for k in keys if k != key])
    if not keys:
        axes[0].set_axis_off()
        axes[0].text(0.5, 0.5, "No setting was swept.", ha="center")
    drawing.scale_errors(axes, ranking.measure)
    figure.supylabel(f"final {drawing.MEASURE_NAMES[ranking.measure]}", size="medium")
    figure.suptitle(_caption(results, ranking), size="medium")
    drawing.save(figure, path)


def _draw_sensitivity(
    panel: Axes, results: Results, outcomes: list[Outcome], key: str, others: list[str]
) -> None:
    axis = results.axes[key]
    numeric = is_numeric(axis)
    place = {label: label if numeric else index for index, label in enumerate(axis)}
    lines: dict[str, dict[float, Outcome]] = {}
    few = np.prod([len(results.axes[other]) for other in others]) <= MOST_COLOURED
    for outcome in sorted(outcomes, key=lambda outcome: outcome.setting) if few else outcomes:
        name = describe({k: outcome.labels[k] for k in others}) if few else "best of the other keys"
        lines.setdefault(name, {}).setdefault(float(place[outcome.labels[key]]), outcome)

    ordered = len(lines) > 1 and len(others) == 1 and is_numeric(results.axes[others[0]])
    colours = drawing.colours(len(lines), ordered)
    for (name, line), colour in zip(lines.items(), colours, strict=True):
        x = np.array(sorted(line))
        mean, se, runs = np.array([(line[at].mean, line[at].se, line[at].runs) for at in x]).T
        lost, label = np.isinf(mean), drawing.literal(name) or None
        style = {"color": colour, "marker": "o", "ms": 3.5, "ls": "-" if numeric else ""}
        half = drawing.half_interval(se, runs)
        panel.errorbar(x, np.where(lost, np.nan, mean), half, label=label, **style)
        panel.scatter(
            x[lost],
            np.ones(lost.sum()),  # on the top edge, where no legend covers it
            marker="x",
            clip_on=False,
            color=colour,
            transform=panel.get_xaxis_transform(),
        )

    positions = np.array(list(place.values()), float)
    # The crosses do not widen the axis by themselves.
    panel.update_datalim(np.column_stack([positions, positions]), updatey=False)
    if numeric and positions.min() > 0 and positions.max() > 20 * positions.min():
        panel.set_xscale("log")
        panel.xaxis.set_major_formatter(ticker.FormatStrFormatter("%g"))
    elif not numeric:
        panel.set_xticks(
            positions, [drawing.literal(str(v)) for v in axis], rotation=20, ha="right"
        )
    elif len(axis) <= 6:
        panel.set_xticks(positions, [f"{value:.3g}" for value in positions])
    panel.set_xlabel(drawing.literal(key))
    if any(lines):
        panel.legend(fontsize="small", framealpha=0.7)


def _caption(results: Results, ranking: Ranking) -> str:
    caption = ranking.averaged() + ", with 95% intervals" * (results.seeds > 1)
    if any(outcome.diverged for outcome in ranking.outcomes):
        caption += "; a curve ends, or shows a cross, where a run diverged"
    return caption if results.finished else f"{caption} (unfinished)"
