"""The tables and plots that a fit writes."""

import csv
import io
from pathlib import Path

import numpy as np

from jtdnet.formats.output import cell, write_csv
from jtdnet.network.questions import Question
from jtdnet.recorded.model import FILE
from jtdnet.recorded.scoring import Score, Scorer, horizons, pooled
from jtdnet.recorded.survey import Survey

FIT_FILES = ("predictions.csv", "predictions.png", "scores.csv", "curve.csv", "curve.png", FILE)


def predictions_header(question: Question) -> bytes:
    csv.writer(text := io.StringIO(), lineterminator="\n").writerow(map(cell, question.names))
    return text.getvalue().encode()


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
