"""Streaming a surveyed log through a learner, and writing what comes of it."""

import contextlib
import csv
import importlib
import io
import math
import threading
from pathlib import Path
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jtdnet.chunks.learning import learn_chunk
from jtdnet.chunks.streams import same_draws, seed_key
from jtdnet.chunks.types import Learned, Own, Shared
from jtdnet.common import printing
from jtdnet.common.arrays import PyTree, in_precision
from jtdnet.common.tuples import WithExtras
from jtdnet.display.progress import progress_bar
from jtdnet.formats.digits import csv_lines
from jtdnet.formats.output import cell, replacing, write_csv
from jtdnet.learners.parts.base import Learner
from jtdnet.network.questions import LinearQuestion, require_linear
from jtdnet.network.space import Experience, checked_step
from jtdnet.recorded.baseline import RunningMean
from jtdnet.recorded.model import FILE, Model
from jtdnet.recorded.scoring import Score, Scorer, horizons, pooled
from jtdnet.recorded.survey import Survey
from jtdnet.running.advance import bin_ends, even_part
from jtdnet.running.curves import DIVERGED
from jtdnet.running.faster import faster
from jtdnet.spec.sections import Method

OUTPUTS = ("predictions.csv", "predictions.png", "scores.csv", "curve.csv", "curve.png", FILE)
CHUNK, MOST_NUMBERS_IN_CHUNK = 2**15, 2**21


class _Errors(NamedTuple):
    rows: int
    nodes: tuple[str, ...]
    empirical_rmse: float
    running_mean_rmse: float
    recent_empirical_rmse: float
    recent_running_mean_rmse: float


class Report(WithExtras, _Errors):  # type: ignore[misc]
    """Empirical errors over all rows and the last tenth; and `scores` by column and horizon."""

    _extras = ("scores",)
    scores: tuple[Score, ...] = ()

    def __new__(cls, *fields: Any, scores: tuple[Score, ...] = (), **named: Any) -> "Report":
        self = super().__new__(cls, *fields, **named)
        self.scores = scores
        return self

    def __repr__(self) -> str:
        def errors(name: str, ours: float, baseline: float) -> str:
            return f"{name}: {ours:.4g}, against {baseline:.4g} for the running mean"

        return printing.lines(
            f"Report on {printing.counted(self.rows, 'row')}",
            printing.named("node", self.nodes),
            errors("empirical_rmse", self.empirical_rmse, self.running_mean_rmse),
            errors("in the last tenth", self.recent_empirical_rmse, self.recent_running_mean_rmse),
            f"scores: {len(self.scores):,}, by column and horizon" if self.scores else "",
        )


def learn_from(
    survey: Survey, method: Method, model: Model, bin: int, out: Path, learning: bool
) -> Report:
    # matplotlib is slow to load, and can do so while XLA compiles.
    loading = threading.Thread(target=importlib.import_module, args=["jtdnet.recorded.pictures"])
    loading.start()
    learner = jax.device_put(in_precision(method.learner))
    question = require_linear(method.learner.question, "a log")
    baseline = RunningMean(question, model, rewarded=survey.data.reward is not None)
    state = _first_state(learner, seed_key(model.settings["seed"]))
    numbers = {name: float(v) for name, v in method.hyperparameters.items()}
    if model.rows:
        stored = model.restore("learner", state)
        state = stored if learning else state._replace(weights=stored.weights)
    if not learning:
        numbers |= {"alpha": 0.0}

    # Squared errors of the network and of the running mean, and the weight of both.
    binned, recent, done = np.zeros((3, math.ceil(survey.steps / bin))), np.zeros(3), 0
    size = even_part(survey.steps, max(1, min(CHUNK, MOST_NUMBERS_IN_CHUNK // len(question))))
    with (
        replacing(out / "predictions.csv") as temporary,
        progress_bar(survey.name, survey.steps) as advance,
        contextlib.closing(Scorer(baseline, survey.steps)) as scorer,
    ):
        # A real column may be far from 0, and then needs more digits to show its changes.
        digits = 13 if question.space.real else 9
        with temporary.open("wb") as file:
            file.write(_header(question))
            for experience, rows in survey.batches(size):
                state, sums, y = _learned(learner, state, numbers, in_precision(experience))
                means = baseline.follow(experience)
                mean_errors = baseline.squared_errors(experience, means[:-1])
                y, sums = jax.device_get((y, sums))
                _check_stable(survey, rows, y)
                file.write(csv_lines(y if rows.all() else y[rows > 0], digits))
                scorer.add(experience, rows, y, means[1:])
                errors = np.stack([sums.empirical, mean_errors, sums.empirical_weight])
                errors[:, np.isnan(mean_errors)] = 0  # both are scored on the same rows
                bins = (done + np.arange(len(rows))) // bin
                binned[:, bins[0] : bins[-1] + 1] += [
                    np.bincount(bins - bins[0], e) for e in errors
                ]
                lately = survey.steps - math.ceil(survey.steps / 10) - done
                recent += errors[:, max(lately, 0) :].sum(1)
                done += len(rows)
                advance(len(rows))
        loading.join()
        scores = _write_results(survey, scorer, bin_ends(survey.steps, bin), binned, out)
        if learning:
            model.rows, model.carry = model.rows + survey.rows, survey.carry
            model.store("learner", state)
            baseline.store(model)
            model.save(out)
    overall = *_root_mean(binned.sum(1)).tolist(), *_root_mean(recent).tolist()
    return Report(survey.rows, question.names, *overall, scores=scores)


@jax.jit
@same_draws
def _first_state(learner: Learner, key: jax.Array) -> PyTree:
    return learner.init(key)


@jax.jit
def _learned(learner: Learner, state: PyTree, numbers: PyTree, experience: Experience) -> Learned:
    steps = len(experience.action)
    shared = Shared(learner, None, jnp.arange(steps, dtype=jnp.int32))
    numbers = {name: jnp.asarray(value, float) for name, value in numbers.items()}
    experience = checked_step(learner.question.space, experience, (steps,))
    return faster(learn_chunk)(
        shared, Own(state, numbers, experience, None), bins=steps, record=True
    )


def _header(question: LinearQuestion) -> bytes:
    csv.writer(text := io.StringIO(), lineterminator="\n").writerow(map(cell, question.names))
    return text.getvalue().encode()


def _root_mean(sums: np.ndarray) -> np.ndarray:
    with np.errstate(invalid="ignore"):
        return np.sqrt(sums[:2] / sums[2])


def _check_stable(survey: Survey, rows: np.ndarray, y: np.ndarray) -> None:
    if not np.abs(y).max() < DIVERGED * survey.largest:
        stable = (np.abs(y) < DIVERGED * survey.largest).all(1)
        advice = 'lower learner.alpha, or set learner.optimizer = "adam"'
        raise survey.error(rows[stable.argmin()], None, f"the predictions diverged; {advice}")


def _write_results(
    survey: Survey, scorer: Scorer, steps: np.ndarray, binned: np.ndarray, out: Path
) -> tuple[Score, ...]:
    from jtdnet.recorded import pictures

    (sums, stretch), question, roots = scorer.finish(), scorer.question, scorer.roots
    by_node = pooled(sums, [(name, "") for name in question.names])
    header = ["node", *Score._fields[2:]]
    write_csv(
        out / "scores.csv",
        header,
        ([getattr(s, f) for f in ("name", *header[1:])] for s in by_node),
    )
    errors, header = _root_mean(binned), ["step", "empirical_rmse", "running_mean_rmse"]
    write_csv(out / "curve.csv", header, zip(steps, *errors, strict=True))
    pictures.plot_curve(steps, errors, out / "curve.png")
    pictures.plot_predictions(question, roots, stretch, out / "predictions.png")
    columns = [name for name in survey.data.predicted for _ in survey.schema.channels(name)]
    labels = zip((columns[i] for i in roots.columns), horizons(question, roots), strict=True)
    return tuple(pooled(sums, list(labels)))
