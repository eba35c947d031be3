"""What an experiment is given, and how experiments summarise and plot their curves."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from jtdnet.common.checks import InputError
from jtdnet.common.intervals import LEVEL, half_interval
from jtdnet.common.intervals import mean_and_error as mean_and_error
from jtdnet.display.progress import progress_bar
from jtdnet.display.tables import MEASURE_NAMES, Claim

FIRST_TUNING_SEED = 10**6  # past any --runs, so that no seed both chooses and scores
REACHED = 0.05  # the RMSE at which Tanner & Sutton (2005) count a world as learned
ROUNDING_ERROR = 1e-6  # a standard error below it comes of float32, not of chance


@dataclass(frozen=True)
class Request:
    out: Path
    runs: int | None = None
    seed: int = 0
    source: Path | None = None

    def seeds(self, default_runs: int) -> list[int]:
        return list(range(self.seed, self.seed + (self.runs or default_runs)))

    def tuning_seeds(self, runs: int) -> list[int]:
        return [self.seed + FIRST_TUNING_SEED + run for run in range(runs)]


def for_each_pomdp(
    request: Request, name: str, measure: Callable[[Path], Any]
) -> tuple[dict[str, Any], str]:
    """What each file of the folder gave, and a sentence on each that was refused."""
    import jax

    source, found, refused = request.source, {}, []
    paths = sorted(source.glob("*")) if source and source.is_dir() else []
    if not (files := [path for path in paths if path.suffix.lower() == ".pomdp"]):
        raise InputError(f"{source} is not a folder with .pomdp files")
    with progress_bar(name, len(files)) as advance:
        for path in files:
            try:
                found[path.name] = measure(path)
            except InputError as error:  # one file should not stop the others
                cause = str(error).replace(str(path), path.name)
                refused.append(f" Refused: {f'{path.name}: ' * (path.name not in cause)}{cause}.")
            jax.clear_caches()
            advance(1)
    if not found:
        raise InputError(f"no file in {source} can be used.{refused[0]}")
    return found, "".join(refused)


def first_below(steps: Any, errors: Any) -> int | None:
    """The end of the first bin whose mean error is below `REACHED`."""
    below = steps[errors < REACHED]
    return int(below[0]) if len(below) else None


def steps_text(steps: Any, errors: Any) -> str:
    found = first_below(steps, errors)
    return f"{found:,}" if found else f"not by {int(steps[-1]):,}"


def values_agree(
    what: str, cells: Mapping[str, tuple[float, ...]], runs: int, their_runs: int, digits: int = 3
) -> Claim:
    """Holds each cell, which is our mean, its standard error and the published value, to chance.

    The paper's runs are taken to vary as ours do. The level is for all of the cells together.
    """
    mean, se, paper = np.array(list(cells.values())).T
    level, rounding = 1 - (1 - LEVEL) / len(cells), 10.0**-digits / 2
    allowed = half_interval(se * np.sqrt(1 + runs / their_runs), runs, level) + rounding
    gap = np.abs(mean - paper)
    # Runs that all gave one value say nothing of how often another would occur.
    unknown = (gap > rounding) & ~(se > ROUNDING_ERROR)
    apart = (gap > allowed) & ~unknown
    counts = {"alike": (~apart & ~unknown).sum(), "unclear": unknown.sum(), "apart": apart.sum()}
    ours = ", ".join(f"{count} {word}" for word, count in counts.items() if count)
    if apart.any():
        worst = int(np.argmax(np.where(apart, gap / allowed, 0)))
        ours += f", most of all {list(cells)[worst]}: "
        ours += f"{mean[worst]:.{digits}f} against {paper[worst]:.{digits}f}"
    agrees = False if apart.any() else None if unknown.any() else True
    return Claim(f"{len(cells)} {what}", ours, agrees)


def compare(
    path: Path, panels: Mapping[str, Mapping[str, Any]], marks: Mapping[str, Any] | None = None
) -> Path:
    """Plots labelled curves over (seed, step). `marks` adds published points."""
    from jtdnet.display import drawing  # matplotlib is slow to load

    measures = {curve.name for curves in panels.values() for curve in curves.values()}
    # Each world pays in its own units.
    figure, axes = drawing.panels(len(panels), one_scale="reward" not in measures)
    for panel, (title, curves) in zip(axes, panels.items(), strict=True):
        colours = drawing.colours(len(curves), ordered=False)
        for (label, curve), colour in zip(curves.items(), colours, strict=True):
            mean, se = mean_and_error(curve)
            half = half_interval(se, curve.sizes["seed"])
            drawing.draw_curve(
                panel, curve.step.values, mean, half, curve.name, label=label, color=colour
            )
            if np.isfinite(mean[-1]) and np.isnan(mean[:-1]).all():
                panel.scatter(curve.step[-1], mean[-1], color=colour, s=22)  # no line to draw
            if marks and (points := marks.get(label)):
                panel.scatter(list(points), list(points.values()), color=colour, s=22, zorder=3)
        panel.set_title(drawing.literal(title), size="medium")
    drawing.scale_errors(axes, curve.name)
    drawing.label_panels(figure, MEASURE_NAMES[curve.name])
    drawing.save(figure, path)
    return path
