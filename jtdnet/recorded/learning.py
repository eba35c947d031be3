"""Streaming a surveyed log through a learner, and writing what comes of it."""

import csv
import math
from pathlib import Path
from typing import NamedTuple

import jax
import numpy as np

from jtdnet.arrays import in_precision
from jtdnet.display.progress import progress_bar
from jtdnet.formats.output import cell, replacing, write_csv
from jtdnet.network.questions import require_linear
from jtdnet.recorded.baseline import RunningMean
from jtdnet.recorded.model import FILE, Model
from jtdnet.recorded.survey import CHUNK, Survey
from jtdnet.running.advance import Plan, advance_replay, bin_ends
from jtdnet.running.curves import DIVERGED
from jtdnet.running.sampling import same_draws, seed_key
from jtdnet.spec.sections import Method

OUTPUTS = ("predictions.csv", "curve.csv", "curve.png", FILE)
MOST_NUMBERS_IN_CHUNK = 2**20


class Report(NamedTuple):
    """Empirical errors over all rows, and over the last tenth of them."""

    rows: int
    nodes: tuple[str, ...]
    empirical_rmse: float
    running_mean_rmse: float
    recent_empirical_rmse: float
    recent_running_mean_rmse: float


def learn_from(
    survey: Survey, method: Method, model: Model, bin: int, out: Path, learning: bool
) -> Report:
    learner, question = jax.device_put(in_precision(method.learner)), method.learner.question
    baseline = RunningMean(require_linear(question, "a log"))
    state = same_draws(learner.init)(seed_key(model.settings["seed"]))
    numbers = {name: float(v) for name, v in method.hyperparameters.items()}
    if model.rows:
        stored = model.restore("learner", state)
        baseline.totals = model.restore("running_mean", baseline.totals)
        state = stored if learning else state._replace(weights=stored.weights)
    if not learning:
        numbers |= {"alpha": 0.0}

    # Squared errors of the network and of the running mean, and the weight of both.
    binned, recent, done = np.zeros((3, math.ceil(survey.steps / bin))), np.zeros(3), 0
    size = max(1, min(CHUNK, MOST_NUMBERS_IN_CHUNK // len(question)))
    row_format = ",".join(["%.9g"] * len(question)) + "\n"
    with (
        replacing(out / "predictions.csv") as temporary,
        progress_bar(survey.name, survey.steps) as advance,
    ):
        with temporary.open("w", encoding="utf-8", newline="") as file:
            csv.writer(file, lineterminator="\n").writerow(map(cell, question.names))
            for experience, rows in survey.batches(size):
                count = len(rows)
                plan = Plan(count, bin=1, record=True)
                state, sums, y = advance_replay(
                    learner, in_precision(experience), None, state, numbers, 0, plan
                )
                y, sums = jax.device_get((y, sums))
                _check_stable(survey, rows, y)
                file.write(
                    row_format * np.count_nonzero(rows) % tuple(y[rows > 0].ravel().tolist())
                )
                errors = np.stack(
                    [
                        sums.empirical[:count],
                        baseline.squared_errors(experience),
                        sums.empirical_weight[:count],
                    ]
                )
                times = done + np.arange(count)
                np.add.at(binned.T, times // bin, errors.T)
                recent += errors[:, times >= survey.steps - math.ceil(survey.steps / 10)].sum(1)
                done += count
                advance(count)
        _write_curve(out, bin_ends(survey.steps, bin), _root_mean(binned))
        if learning:
            model.rows, model.carry = model.rows + survey.rows, survey.carry
            model.store("learner", state)
            model.store("running_mean", baseline.totals)
            model.save(out)
    overall, lately = _root_mean(binned.sum(1)).tolist(), _root_mean(recent).tolist()
    return Report(survey.rows, question.names, *overall, *lately)


def _root_mean(sums: np.ndarray) -> np.ndarray:
    with np.errstate(invalid="ignore"):
        return np.sqrt(sums[:2] / sums[2])


def _check_stable(survey: Survey, rows: np.ndarray, y: np.ndarray) -> None:
    stable = (np.abs(y) < DIVERGED * survey.largest).all(1)
    if not stable.all():
        advice = 'lower learner.alpha, or set learner.optimizer = "adam"'
        raise survey.error(rows[stable.argmin()], None, f"the predictions diverged; {advice}")


def _write_curve(out: Path, steps: np.ndarray, errors: np.ndarray) -> None:
    from jtdnet.display import drawing  # matplotlib is slow to load

    header = ["step", "empirical_rmse", "running_mean_rmse"]
    write_csv(out / "curve.csv", header, zip(steps, *errors, strict=True))
    figure, (panel,) = drawing.panels(1)
    drawing.draw_curve(panel, steps, errors[0], label="network")
    drawing.draw_curve(panel, steps, errors[1], label="running mean", color="0.5", zorder=1)
    panel.set(xlabel="rows", ylabel="empirical RMSE")
    panel.legend()
    drawing.scale_errors([panel])
    drawing.save(figure, out / "curve.png")
