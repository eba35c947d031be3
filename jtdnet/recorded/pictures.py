"""The two plots of a fit."""

from pathlib import Path

import numpy as np
from matplotlib import ticker
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from jtdnet.display import drawing
from jtdnet.network.questions import LinearQuestion
from jtdnet.network.roots import Roots
from jtdnet.recorded.scoring import Stretch, horizons

MOST_SIGNALS, MOST_HORIZONS = 32, 3  # more could not be read
DASHED = 0, (2, 1.5)


def plot_curve(steps: np.ndarray, errors: np.ndarray, path: Path) -> None:
    figure, (panel,) = drawing.panels(1)
    drawing.draw_curve(panel, steps, errors[0], label="network")
    drawing.draw_curve(panel, steps, errors[1], label="running mean", color="0.5", zorder=1)
    panel.set(xlabel="rows", ylabel="empirical RMSE")
    panel.legend()
    drawing.scale_errors([panel])
    drawing.save(figure, path)


def plot_predictions(question: LinearQuestion, roots: Roots, stretch: Stretch, path: Path) -> None:
    """A panel for each observation: the signal, and each horizon's prediction and actual return."""
    labels = np.array(horizons(question, roots))
    shown = [label for label in dict.fromkeys(labels) if label != "further"][-MOST_HORIZONS:]
    asked = sorted(set(roots.columns[np.isin(labels, shown)])) or [0]
    stretch = Stretch(*(x[stretch.rows > 0] for x in stretch))
    colours = dict(zip(shown, drawing.colours(len(shown), ordered=False), strict=True))

    count = min(len(asked), MOST_SIGNALS)
    across = 1 if count <= 4 else 2 if count <= 10 else 3 if count <= 21 else 4
    down = -(-count // across)
    width, height = 6 + 3.5 * across, 1.2 + down * (3.2 if count == 1 else 1.8)
    # Laid out by hand, which is much quicker with many panels.
    figure = Figure(figsize=(width, height), dpi=drawing.DPI)
    margins = {"left": 0.8 / width, "right": 1 - 0.2 / width, "top": 1 - 0.75 / height}
    margins |= {"bottom": 0.55 / height, "hspace": 0.5, "wspace": 0.2}
    grid = figure.add_gridspec(down, across, **margins)
    for place, column in enumerate(asked[:count]):
        panel = figure.add_subplot(grid[place])
        panel.plot(stretch.rows, stretch.observations[:, column], color="0.75", lw=0.8)
        for label, colour in colours.items():
            if not len(nodes := np.flatnonzero((labels == label) & (roots.columns == column))):
                continue
            # Of several nodes, such as one for each action, take the one that the data settled.
            settled = nodes[np.isnan(stretch.returns[:, nodes]).argmin(1)]
            chosen = np.arange(len(stretch.rows)), settled
            panel.plot(stretch.rows, stretch.returns[chosen], color=colour, lw=1.1, ls=DASHED)
            panel.plot(stretch.rows, stretch.predictions[chosen], color=colour, lw=1.1)
        name = drawing.literal(question.space.observations[column])
        panel.set_title(name, size="medium", loc="left", pad=3)
        panel.spines[["top", "right"]].set_visible(False)
        panel.tick_params(labelsize="small")
        panel.xaxis.set_major_locator(ticker.MaxNLocator(4, integer=True))
        panel.yaxis.set_major_locator(ticker.MaxNLocator(3))
        panel.ticklabel_format(axis="x", style="plain", useOffset=False)
    keys = [Line2D([], [], color="0.75", label="signal")]
    for label, colour in colours.items():
        keys.append(Line2D([], [], color=colour, label=f"{label}: predicted"))
        keys.append(Line2D([], [], color=colour, ls=DASHED, label="actual"))
    figure.legend(
        handles=keys, loc="upper center", ncols=len(keys), frameon=False, fontsize="small"
    )
    left_out = f" (the first {count} of {len(asked):,} observations)" * (count < len(asked))
    figure.supxlabel(f"row of the log{left_out}", size="medium", y=0.08 / height)
    drawing.save(figure, path)
