"""What an experiment is given, and how experiments summarise and plot their curves."""

from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np


@dataclass(frozen=True)
class Request:
    out: Path
    runs: int | None = None
    seed: int = 0
    source: Path | None = None

    def seeds(self, default_runs: int, first: int = 0) -> list[int]:
        start = self.seed + first
        return list(range(start, start + (self.runs or default_runs)))


def first_below(steps: Any, mean: Any, threshold: float = 0.05) -> int | None:
    """The end of the first bin in which the mean is below the threshold."""
    below = steps[mean < threshold]
    return int(below[0]) if len(below) else None


def steps_text(steps: int | None, limit: int) -> str:
    return f"{steps:,}" if steps else f"not by {limit:,}"


def steps_to(curve: Any) -> int | None:
    """`first_below` for an xarray DataArray over (seed, step)."""
    return first_below(curve.step.values, curve.mean("seed").values)


def reached(curve: Any) -> str:
    return steps_text(steps_to(curve), int(curve.step[-1]))


def compare(
    path: Path, panels: Mapping[str, Mapping[str, Any]], marks: Mapping[str, Any] | None = None
) -> Path:
    """Plots labelled curves over (seed, step). `marks` adds published points."""
    from jtdnet.display import drawing  # matplotlib is slow to load

    figure, axes = drawing.panels(len(panels))
    for panel, (title, curves) in zip(axes, panels.items(), strict=True):
        for (label, curve), colour in zip(
            curves.items(), drawing.colours(len(curves), False), strict=True
        ):
            mean, se = mean_and_error(curve)
            half = drawing.half_interval(se, curve.sizes["seed"])
            drawing.draw_curve(panel, curve.step.values, mean, half, label=label, color=colour)
            if mean[-1] > 0 and np.isnan(mean[:-1]).all():
                panel.scatter(curve.step[-1], mean[-1], color=colour, s=22)  # no line to draw
            if marks and label in marks:
                panel.scatter(
                    list(marks[label]), list(marks[label].values()), color=colour, s=22, zorder=3
                )
        panel.set_title(drawing.literal(title), size="medium")
        panel.legend(fontsize="small", framealpha=0.7)
    drawing.scale_errors(axes)
    figure.supylabel(drawing.MEASURE_NAMES[curve.name], size="medium")
    drawing.save(figure, path)
    return path


def mean_and_error(values: Any) -> tuple[Any, Any]:
    """Of an xarray DataArray, over its seeds."""
    seeds = values.sizes["seed"]
    mean = values.mean("seed", skipna=False)
    variance = ((values - mean) ** 2).sum("seed") / (seeds - 1 or float("nan"))
    return mean.values, (variance.values / seeds) ** 0.5
