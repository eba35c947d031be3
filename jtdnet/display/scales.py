"""An axis for the values of a swept number."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes

WIDE_RATIO = 20  # two values this far apart were chosen by their order of magnitude
LETTERS_ALONG_AXIS = 36  # that fit under the narrowest panel


def scale_values(panel: Axes, values: Sequence[Any]) -> None:
    """Logarithmic where that spaces the values more evenly, with a tick at each that has room."""
    x = np.sort(np.array(values, float))
    # Marks outside the panel do not widen its axis by themselves.
    panel.update_datalim(np.column_stack([x, x]), updatey=False)
    if x[0] >= 0 and _is_geometric(positive := x[x > 0]):
        if x[0] > 0:
            panel.set_xscale("log")
        else:  # 0 stands one step before the rest
            step = np.log10(positive[1] / positive[0])
            panel.set_xscale("symlog", linthresh=positive[0], linscale=step)
    panel.autoscale_view(scaley=False)
    texts = _distinct_texts(x)
    along = panel.xaxis.get_transform().transform(x)
    places = (along - along[0]) / (along[-1] - along[0]) * LETTERS_ALONG_AXIS
    kept, free = [], -np.inf
    for index, (place, text) in enumerate(zip(places, texts, strict=True)):
        if place - len(text) / 2 >= free:
            kept.append(index)
            free = place + len(text) / 2 + 1
    panel.set_xticks(x[kept], [texts[index] for index in kept])
    panel.set_xticks([], minor=True)


def _is_geometric(x: np.ndarray) -> bool:
    if len(x) < 3:
        return len(x) == 2 and x[1] > WIDE_RATIO * x[0]
    log, linear = (gaps.std() / gaps.mean() for gaps in (np.diff(np.log(x)), np.diff(x)))
    return bool(log < linear)


def _distinct_texts(x: np.ndarray) -> list[str]:
    """With the fewest digits, from three, that tell the values apart."""
    for digits in range(3, 18):
        texts = [f"{v:.0f}" if v.is_integer() and abs(v) < 1e6 else f"{v:.{digits}g}" for v in x]
        if len(set(texts)) == len(x):
            break
    return texts
