"""What all of the plots share. They use no pyplot, and so no global state and no display."""

from pathlib import Path
from typing import Any

import numpy as np
from matplotlib import colormaps, ticker
from matplotlib.axes import Axes
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure

from jtdnet.formats.output import replacing
from jtdnet.network.space import REWARD

MEASURE_NAMES = {
    "rmse": "RMSE",
    "empirical_rmse": "empirical RMSE",
    "mean_node_rmse": "mean node RMSE",
    "one_step_rmse": "one-step RMSE",
    "squared_error": "one-step squared error",
    REWARD: "reward per step",
}
MOST_POINTS = 1000  # about one for each pixel
LOG_AXIS_RATIO = 8  # errors that span less read better on a linear axis
DPI = 110


def panels(count: int) -> tuple[Figure, list[Axes]]:
    columns = 2 if count == 4 else min(count, 3)
    rows = -(-count // columns)
    size = (7.5, 4.5) if count == 1 else (4.2 * columns + 1.2, 3.6 * rows)
    figure = Figure(figsize=size, dpi=DPI, layout="constrained")
    axes = list(figure.subplots(rows, columns, sharey=True, squeeze=False).flat)
    for spare in axes[count:]:
        spare.remove()
    for panel in axes[:count]:
        panel.grid(alpha=0.25)
        panel.spines[["top", "right"]].set_visible(False)
    return figure, axes[:count]


def colours(count: int, ordered: bool) -> list[Any]:
    if ordered:
        return list(colormaps["viridis"](np.linspace(0, 0.88, count)))
    return [colormaps["tab10"](index % 10) for index in range(count)]


def literal(text: str) -> str:
    """Users' text as a label: not too long, and never read as mathematics."""
    return (text if len(text) <= 70 else text[:67] + "...").replace("$", r"\$")


def half_interval(se: np.ndarray, runs: np.ndarray | int) -> np.ndarray:
    """Half the width of a mean's 95% confidence interval, by Student's t; NaN for one run."""
    from scipy.special import stdtrit  # a fit's plots need not wait for it

    return stdtrit(np.where(runs > 1, runs - 1, np.nan), 0.975) * se


def draw_curve(
    panel: Axes,
    steps: np.ndarray,
    mean: np.ndarray,
    half: np.ndarray | None = None,
    measure: str = "rmse",
    **style: Any,
) -> None:
    """A mean, with a band of `half` on either side wherever that is a number."""
    shown = np.flatnonzero(np.isfinite(mean))
    if len(shown) > MOST_POINTS:
        shown = shown[np.linspace(0, len(shown) - 1, MOST_POINTS).astype(int)]
    x, y = np.asarray(steps)[shown], np.asarray(mean)[shown]
    style = {"lw": 1.5, "marker": "o" if len(x) < 3 else ""} | style
    (line,) = panel.plot(x, y, **style)
    if half is not None:
        half = half[shown]
        # An error may get a log axis, which cannot reach 0.
        low = y - half if measure == REWARD else np.maximum(y - half, y / 3)
        panel.fill_between(x, low, y + half, color=line.get_color(), alpha=0.2, lw=0)
    panel.set_xlabel("steps")
    panel.xaxis.set_major_locator(ticker.MaxNLocator(5, integer=True))
    panel.xaxis.set_major_formatter(ticker.EngFormatter(sep=""))


def scale_errors(axes: list[Axes], measure: str = "rmse") -> None:
    """A log axis for a wide range of errors, cut so that a run that blows up hides no other."""
    if measure == REWARD:
        return
    lines = [np.asarray(line.get_ydata(), float) for panel in axes for line in panel.get_lines()]
    values = np.concatenate([np.zeros(0), *lines])
    values = values[np.isfinite(values) & (values > 0)]
    if not len(values) or values.max() < LOG_AXIS_RATIO * values.min():
        return
    top = min(values.max(), max(10.0, 100 * values.min()))
    bottom = max(values.min(), top * 1e-6)
    for panel in axes:
        panel.set_yscale("log")
        panel.set_ylim(bottom / 1.3, top * 1.3)
        steps = (1, 2, 5) if top < 500 * bottom else (1,)
        panel.yaxis.set_major_locator(ticker.LogLocator(subs=steps))
        panel.yaxis.set_major_formatter(ticker.FormatStrFormatter("%g"))
        panel.yaxis.set_minor_locator(ticker.NullLocator())


def save(figure: Figure, path: Path) -> None:
    # With a layout still to do, `savefig` would draw everything twice.
    if layout := figure.get_layout_engine():
        FigureCanvasAgg(figure)
        layout.execute(figure)
        figure.set_layout_engine(None)
    with replacing(path) as temporary:
        figure.savefig(temporary, format="png", dpi=DPI)
