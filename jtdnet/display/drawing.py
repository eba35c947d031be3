"""What all of the plots share. They use no pyplot, and so no global state and no display."""

import contextlib
import textwrap
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib import colormaps, rc_context, ticker
from matplotlib.axes import Axes
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from matplotlib.transforms import ScaledTranslation

from jtdnet.agents.base import GAINS
from jtdnet.common.printing import clipped
from jtdnet.formats.output import replacing

MOST_POINTS = 1000  # about one for each pixel
LOG_AXIS_RATIO = 8  # errors that span less read better on a linear axis
DPI = 110
PANEL_LETTERS = 44  # of a label, that fit across the narrowest panel
LEGEND_DROP = 0.55  # inches from a panel to its legend: room for the ticks and their label
MARK_ROW = 0.09  # inches
MARK = "diverged"


def panels(count: int, one_scale: bool = True) -> tuple[Figure, list[Axes]]:
    columns = 2 if count == 4 else min(count, 3)
    rows = -(-count // columns)
    size = (7.5, 4.5) if count == 1 else (4.2 * columns + 1.2, 3.6 * rows)
    figure = Figure(figsize=size, dpi=DPI, layout="constrained")
    axes = list(figure.subplots(rows, columns, sharey=one_scale, squeeze=False).flat)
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


def literal(text: str, most: int = 70) -> str:
    """Users' text as a label: not too long, and never read as mathematics."""
    # A legend leaves out a label that starts with an underscore.
    return " " * text.startswith("_") + clipped(text, most).replace("$", r"\$")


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
        low = y - half if measure in GAINS else np.maximum(y - half, y / 3)
        panel.fill_between(x, low, y + half, color=line.get_color(), alpha=0.2, lw=0)
    panel.set_xlabel("steps")
    panel.xaxis.set_major_locator(ticker.MaxNLocator(5, integer=True))
    panel.xaxis.set_major_formatter(ticker.EngFormatter(sep=""))


def mark_diverged(panel: Axes, x: np.ndarray, colour: Any) -> None:
    """Crosses on the top edge, which `stack_marks` then sets apart."""
    if len(x):
        style = {"marker": "x", "s": 22, "clip_on": False, "color": colour, "gid": MARK}
        panel.scatter(x, np.ones(len(x)), transform=panel.get_xaxis_transform(), **style)
        panel.update_datalim(np.column_stack([x, x]), updatey=False)


def stack_marks(axes: list[Axes]) -> int:
    """Gives each colour's crosses a row above the panel, so that none hides another's."""
    most = 0
    for panel in axes:
        rows: dict[bytes, int] = {}
        for marks in (each for each in panel.collections if each.get_gid() == MARK):
            row = rows.setdefault(np.asarray(marks.get_edgecolor()).tobytes(), len(rows))
            marks.set_offset_transform(panel.get_xaxis_transform() + _up(panel, row * MARK_ROW))
        most = max(most, len(rows))
    for panel in axes if most else ():  # even an empty title keeps the room
        panel.set_title(panel.get_title() or " ", size="medium", pad=6 + 72 * MARK_ROW * most)
    return most


def label_panels(figure: Figure, measured: str) -> None:
    """Names what is measured, and adds legends below the panels, where they cover nothing."""
    axes, (width, height) = figure.axes, figure.get_size_inches()
    rows, columns = axes[0].get_gridspec().get_geometry()  # type: ignore[union-attr]
    for panel in axes[::columns]:
        panel.set_ylabel(measured)
    entries = [panel.get_legend_handles_labels() for panel in axes]
    shared = len(axes) > 1 and all(labels == entries[0][1] for _, labels in entries)
    letters = PANEL_LETTERS * (2 if shared or len(axes) == 1 else 1)
    tallest = 0.0
    for panel, (handles, labels) in zip(axes[:1] if shared else axes, entries, strict=False):
        if not labels:
            continue
        labels = [textwrap.fill(label, letters, break_long_words=False) for label in labels]
        across = max(1, letters // (max(map(len, labels)) + 6))  # a handle is six letters wide
        style: dict[str, Any] = {"fontsize": "small", "frameon": False, "ncols": across}
        if shared:
            legend = figure.legend(handles, labels, loc="outside lower center", **style)
        else:
            below = panel.transAxes + _up(panel, -LEGEND_DROP)
            style |= {"bbox_to_anchor": (0.5, 0), "bbox_transform": below, "borderaxespad": 0}
            legend = panel.legend(handles, labels, loc="upper center", **style)
        renderer = FigureCanvasAgg(figure).get_renderer()
        tallest = max(tallest, legend.get_window_extent(renderer).height / figure.dpi)
    figure.set_size_inches(width, height + tallest * (1 if shared else rows))


def _up(panel: Axes, inches: float) -> ScaledTranslation:
    return ScaledTranslation(0, inches, panel.figure.dpi_scale_trans)


def scale_errors(axes: list[Axes], measure: str = "rmse") -> None:
    """A log axis for a wide range of errors, cut so that a run that blows up hides no other."""
    if measure in GAINS:
        return
    lines = [np.asarray(line.get_ydata(), float) for panel in axes for line in panel.get_lines()]
    lines = [line[np.isfinite(line) & (line > 0)] for line in lines]
    values = np.concatenate([np.zeros(0), *lines])
    if not len(values) or values.max() < LOG_AXIS_RATIO * values.min():
        return
    limit = max(10.0, 100 * values.min())  # a line that passes it is blowing up
    if (top := values.max()) > limit:
        # Of such a line only what stays within its start, or the range of a chance, is sound.
        sound = np.concatenate([x if (x <= limit).all() else x[x <= max(x[0], 1)] for x in lines])
        top = min(limit, 2 * max(sound[sound <= limit], default=limit))
        top = max(top, 2 * values.min())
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
    # Publishers refuse matplotlib's default fonts, of Type 3.
    fonts = rc_context({"pdf.fonttype": 42}) if path.suffix == ".pdf" else contextlib.nullcontext()
    with replacing(path) as temporary, fonts:
        figure.savefig(temporary, format=path.suffix[1:], dpi=DPI)
