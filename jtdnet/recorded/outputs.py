"""The tables and plots that a fit writes."""

import csv
import io
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from jtdnet.formats.output import cell, write_csv
from jtdnet.network.questions import Question
from jtdnet.recorded.model import FILE
from jtdnet.recorded.scoring import Score, Scorer, horizons, pooled
from jtdnet.recorded.spool import Shelf
from jtdnet.recorded.survey import ROWS_AT_ONCE, Survey

FIT_FILES = ("predictions.csv", "predictions.png", "scores.csv", "curve.csv", "curve.png", FILE)


def predictions_header(question: Question) -> bytes:
    csv.writer(text := io.StringIO(), lineterminator="\n").writerow(map(cell, question.names))
    return text.getvalue().encode()


class InLogOrder:
    """Passes on a line for each row of the log, in the log's order, however they were learned."""

    def __init__(self, survey: Survey, write: Callable[[np.ndarray], Any]) -> None:
        self.write, self.repeated, self.shelf = write, survey.repeated, Shelf()
        self.direct = not survey.repeated and not (survey.timeline and survey.timeline.moves_rows)

    def add(self, rows: np.ndarray, y: np.ndarray) -> None:
        rows, y = (rows, y) if rows.all() else (rows[rows > 0], y[rows > 0])
        if not self.direct:
            self.shelf[rows] = rows, y
        elif len(y):
            self.write(y)

    def finish(self) -> None:
        for repeats, firsts in self.repeated:
            self.shelf[repeats] = self.shelf[firsts]
        for start in range(0, self.shelf.length, ROWS_AT_ONCE):
            rows, y = self.shelf[start : start + ROWS_AT_ONCE]
            if rows.any():
                self.write(y[rows > 0])


def write_outputs(
    survey: Survey, scorer: Scorer, steps: np.ndarray, errors: np.ndarray, out: Path
) -> tuple[Score, ...]:
    """`errors` has a row for the network and one for the running mean."""
    from jtdnet.recorded import pictures

    (sums, stretch), question, roots = scorer.finish(), scorer.question, scorer.roots
    by_node = pooled(sums, [(name, "") for name in question.names])
    header = ["node", *Score._fields[2:]]
    write_csv(out / "scores.csv", header, ((name, *rmses) for name, _, *rmses in by_node))
    header = ["step", "empirical_rmse", "running_mean_rmse"]
    write_csv(out / "curve.csv", header, zip(steps, *errors, strict=True))
    pictures.plot_curve(steps, errors, out / "curve.png")
    pictures.plot_predictions(question, roots, stretch, out / "predictions.png")
    columns = [name for name in survey.data.predicted for _ in survey.schema.channels(name)]
    labels = zip((columns[i] for i in roots.columns), horizons(question, roots), strict=True)
    return tuple(pooled(sums, list(labels)))
