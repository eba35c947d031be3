"""Streaming a surveyed log through a learner."""

import functools
import importlib
import math
from pathlib import Path
from typing import Any

import jax
import numpy as np

from jtdnet.chunks.streams import DIVERGED
from jtdnet.common.arrays import PyTree, in_precision
from jtdnet.display.progress import progress_bar
from jtdnet.formats.digits import csv_lines
from jtdnet.formats.output import replacing
from jtdnet.learners.parts.base import Learner
from jtdnet.network.intake import checked_step
from jtdnet.network.space import Experience
from jtdnet.recorded.baseline import RunningMean
from jtdnet.recorded.model import FittedModel
from jtdnet.recorded.outputs import InLogOrder, predictions_header, write_outputs
from jtdnet.recorded.report import Report
from jtdnet.recorded.schema import Data
from jtdnet.recorded.scoring import Scorer
from jtdnet.recorded.series import for_series, places_for, shared_parts, with_room
from jtdnet.recorded.survey import Survey
from jtdnet.running.bins import add_to_bins, bin_ends
from jtdnet.running.forms import form_of, load_of
from jtdnet.running.run import first_state
from jtdnet.running.runs import RecordedRun
from jtdnet.spec.sections import Method


def learn_from(
    survey: Survey, method: Method, model: FittedModel, bin: int, out: Path, learning: bool
) -> Report:
    question, series = method.learner.question, len(survey.schema.series)
    run, done = _run(method, model, series, learning), 0
    baseline = RunningMean(question, model, survey.data, run.form.steps)
    scorer = Scorer(baseline, series)
    # Squared errors of the network and of the running mean, and the weight of both.
    binned, recent = np.zeros((math.ceil(survey.steps / bin), 3)), np.zeros(3)
    # A real column may be far from 0, and then needs more digits to show its changes.
    digits, lately = 13 if question.space.real else 9, survey.steps - math.ceil(survey.steps / 10)
    with (
        replacing(out / "predictions.csv") as temporary,
        progress_bar(survey.name, survey.steps) as advance,
    ):
        with temporary.open("wb") as file:
            file.write(predictions_header(question))
            lines = InLogOrder(survey, lambda y: file.write(csv_lines(y, digits)))
            for experience, rows in survey.batches(run.form.steps):
                very_first = not (model.rows or done)
                steps = _to_learn(run, survey.data, experience, very_first)
                run.given(
                    steps, meanwhile=functools.partial(_get_ready, scorer, baseline, experience)
                )
                ((ends, (sums,), (y,)),) = run.go_on(done + len(rows), 1, done)
                _check_stable(survey, rows, y)
                lines.add(rows, y)
                before, after = baseline.follow(experience)
                scorer.add(experience, rows, y, after)
                mean_errors = baseline.squared_errors(experience, before)
                errors = np.stack([sums[:, 0], mean_errors, sums[:, 1]], 1)
                errors[np.isnan(mean_errors)] = 0  # both are scored on the same rows
                errors[0] *= not very_first  # which nothing predicts
                add_to_bins(binned, errors, ends, bin)
                recent += errors[ends > lately].sum(0, float)
                done += len(rows)
                advance(len(rows))
            lines.finish()
        scores = write_outputs(survey, scorer, bin_ends(done, bin), _root_mean(binned.T), out)
        if learning:
            model.rows, model.carry = model.rows + survey.rows, survey.carry
            model.schema = survey.schema
            model.store("learner", run.state)
            baseline.store(model)
            model.save(out)
    overall = *_root_mean(binned.sum(0)).tolist(), *_root_mean(recent).tolist()
    return Report(survey.rows, question.names, *overall, scores=scores)


def _get_ready(scorer: Scorer, baseline: RunningMean, experience: Experience) -> None:
    """Compiles and loads what comes after the learner."""
    means = np.zeros(np.shape(experience.observation))
    baseline.squared_errors(experience, means)
    y = np.zeros((len(means), len(scorer.question)))
    scorer.scored(experience, y, means, scorer.nothing_later)
    importlib.import_module("jtdnet.recorded.pictures")


def restored(
    rule: Learner, model: FittedModel, series: int, whole: bool = True
) -> tuple[Learner, PyTree]:
    """The learner for so many series, and the model's state; or unless `whole`, its weights."""
    learner = in_precision(for_series(rule, series))
    fresh = first_state(learner, model.settings["seed"])
    if not model.rows:
        return learner, fresh
    places = places_for(len(model.schema.series))
    shapes = fresh
    if series:
        shapes = jax.tree.map(
            lambda shared, x: x if shared else np.asarray(x)[:places], shared_parts(fresh), fresh
        )
    stored = with_room(model.restore("learner", shapes), fresh)

    def kept(path: Any, old: PyTree, new: PyTree) -> PyTree:
        """A new episode still knows how large a surprise is usual."""
        names = [getattr(key, "name", None) for key in path]
        return old if whole or names[0] == "weights" or "screen" in names else new

    return learner, jax.tree.map_with_path(kept, stored, fresh)


def _run(method: Method, model: FittedModel, series: int, learning: bool) -> RecordedRun:
    learner, state = restored(method.learner, model, series, whole=learning)
    numbers = method.hyperparameters | ({} if learning else {"alpha": 0.0})
    form = form_of(learner, load_of(learner, state), runs=1, bin=1, record=True)
    return RecordedRun(learner, form, state, {k: np.array(v, float) for k, v in numbers.items()})


def _to_learn(run: RecordedRun, data: Data, steps: Experience, very_first: bool) -> Experience:
    """An optimizer rests where an episode begins, but a log without episodes is one plain run."""
    plain = not (data.episode or data.flags or data.missing)
    if very_first and plain and getattr(run.learner, "optimizer", None) is not None:
        steps = steps._replace(first=np.append(False, np.asarray(steps.first)[1:]))
    return checked_step(run.learner.question.space, steps, steps.action.shape, np)


def _root_mean(sums: np.ndarray) -> np.ndarray:
    with np.errstate(invalid="ignore"):
        return np.sqrt(sums[:2] / sums[2])


def _check_stable(survey: Survey, rows: np.ndarray, y: np.ndarray) -> None:
    if not np.abs(y).max() < DIVERGED * survey.largest:
        stable = (np.abs(y) < DIVERGED * survey.largest).all(1)
        advice = 'lower learner.alpha, or set learner.optimizer = "adam"'
        raise survey.error(rows[stable.argmin()], None, f"the predictions diverged; {advice}")
