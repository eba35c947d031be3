"""`fit` and `predict`."""

import logging
import math
import os
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, Literal

import jax

from jtdnet.common import checks
from jtdnet.common.checks import InputError
from jtdnet.formats.output import replacing, sole_writer
from jtdnet.formats.toml import toml_text
from jtdnet.learners.parts.off_policy import warn_if_unused
from jtdnet.network.space import Space
from jtdnet.recorded.account import say_how_read, warn_of_unused
from jtdnet.recorded.baseline import as_links
from jtdnet.recorded.guess import guessed_data, guessed_survey
from jtdnet.recorded.learning import learn_from
from jtdnet.recorded.model import FILE, FittedModel
from jtdnet.recorded.outputs import FIT_FILES
from jtdnet.recorded.report import Report
from jtdnet.recorded.schema import ABOUT_TIME, Data
from jtdnet.recorded.survey import Survey
from jtdnet.recorded.untried import check_actions
from jtdnet.running.pairing import bounded_observations
from jtdnet.spec.defaults import (
    Default,
    default_that_made,
    in_a_line,
    method_for_series,
    todays_method,
)
from jtdnet.spec.fields import Count, Seed, Settings, first_difference, read_toml, validated
from jtdnet.spec.sections import Method, build_method, names_no_method

CURVE_POINTS, SHORTEST_BIN = 100, 25  # by default; a shorter bin shows mostly noise
MOST_BINS = 10**6  # their sums are all held in memory
SPEC_FILE, PREVIOUS_SPEC = "spec.toml", "spec.previous.toml"
# These say how to read a file or how fast to learn, and may change when a model is resumed.
FREE = {"data": ("decimal", "encoding", "missing", *ABOUT_TIME), "learner": ("alpha", "lambda")}


class FitSpec(Settings):
    data: dict[str, Any] | None = None
    question: dict[str, Any] | None = None
    answer: dict[str, Any] | None = None
    learner: dict[str, Any] | None = None
    bin: Count | None = None
    dtype: Literal["float32", "float64"] = "float64"
    seed: Seed = 0


def fit(
    log: Any,
    spec: str | Path | Mapping[str, Any] | None = None,
    out: str | Path | None = None,
    *,
    resume: str | Path | None = None,
    missing: Sequence[str | float] | None = None,
) -> Report:
    """Learns from a log, and writes predictions, a learning curve and the model.

    Args:
        log: A text table with a header (which may be gzipped), a Parquet file, a pandas DataFrame
            or a dict of arrays.
        spec: A TOML file or a dict, with any of the tables `data`, `question`, `answer` and
            `learner`. Without `data`, the columns are chosen from the log, and the whole spec is
            written to `spec.toml`. With `resume`, it is by default the model's own.
        out: The folder for the results. It must be given.
        resume: The folder of an earlier fit to go on from.
        missing: The markers that mean no value, in place of the spec's `data.missing`.

    Returns:
        A report with `rows`, `nodes`, `empirical_rmse` and `running_mean_rmse`, and both errors
        with `recent_` for the last tenth of the log.

    Example:
        >>> with open("door.csv", "w") as log:
        ...     print("action,open", "push,1", "pull,0", "push,1", sep="\\n", file=log)
        >>> spec = {"data": {"action": "action", "observations": ["open"]}}
        >>> spec["learner"] = {"kind": "td", "alpha": 0.5}
        >>> jt.fit("door.csv", spec, "door").rows
        3
    """
    if out is None:
        raise InputError("give the folder for the results, as in fit(log, out='results')")
    earlier = None if resume is None else FittedModel.load(Path(resume))
    if spec is None:
        given: Mapping[str, Any] = earlier.settings if earlier else {}
    else:
        given = spec if isinstance(spec, Mapping) else read_toml(Path(spec))
    place = "" if spec is None or isinstance(spec, Mapping) else f"{spec}: "
    with checks.prefixed(place):
        settings = validated(FitSpec, given)
    table = earlier.settings["data"] if earlier and settings.data is None else settings.data
    guessed = table is None
    table = guessed_data(log) if table is None else table
    table = table if missing is None else table | {"missing": missing}
    with checks.prefixed(place):
        data = validated(Data, table, "data.")
        data.check()
    if earlier:
        _check_resumable(earlier, {"data": data.described()}, resume)
    _check_not_overwritten(log, Path(out))
    if guessed:
        try:
            survey = guessed_survey(log, table)
        except InputError as error:
            start = toml_text({"data": table}).rstrip()
            raise InputError(f"{error}\nA spec to add keys to:\n{start}") from None
    else:
        survey = Survey(log, data, *(earlier.schema, earlier.carry) if earlier else ())
        warn_of_unused(survey)
    say_how_read(survey)
    data = survey.data
    with jax.enable_x64(settings.dtype == "float64"):
        with checks.prefixed(place):
            default = default_that_made(earlier.settings) if earlier else todays_method
            method = method_for(
                settings, survey.schema.space(data), method_for_series if data.series else default
            )
        described = {"data": data.described(), "dtype": settings.dtype, "seed": settings.seed}
        described |= method.settings
        model = earlier or FittedModel(described, survey.schema)
        _check_resumable(model, described, resume)
        model.settings = described
        report = _check_and_learn(survey, method, model, settings.bin, Path(out), learning=True)
    if guessed or spec is None:
        _write_spec(Path(out), described | ({"bin": settings.bin} if settings.bin else {}))
    return report


def predict(
    log: Any,
    model: str | Path,
    out: str | Path,
    *,
    decimal: str | None = None,
    encoding: str | None = None,
    missing: Sequence[str | float] | None = None,
) -> Report:
    """Runs a fitted model over a log with learning off, from the start of an episode.

    Args:
        log: A log of any kind that `fit` takes, with the columns that the model was fitted to.
        model: The folder that `fit` wrote.
        out: The folder for the results, which must not hold a fit.
        decimal: "." or ",", if the log's decimal mark cannot be detected.
        encoding: The log's text encoding, if it cannot be detected.
        missing: The markers that mean no value, in place of the model's `data.missing`.

    Returns:
        A report like that of `fit`.
    """
    stored = FittedModel.load(Path(model))
    if Path(out, FILE).exists():
        raise InputError(f"{out} holds a fit, whose results would be overwritten; use a new folder")
    with checks.prefixed(f"{model}: "):
        settings = validated(FitSpec, stored.settings)
    # The model's own log may have been saved in another way than this one.
    reading: dict[str, Any] = {"decimal": decimal or None, "encoding": encoding or None}
    if missing is not None:
        reading["missing"] = missing
    _check_not_overwritten(log, Path(out))
    data, pace = validated(Data, (settings.data or {}) | reading), (stored.carry or {}).get("pace")
    survey = Survey(log, data, stored.schema, {"pace": pace})
    say_how_read(survey)
    warn_of_unused(survey)
    with jax.enable_x64(settings.dtype == "float64"):
        method = method_for(settings, survey.schema.space(data))
        return _check_and_learn(survey, method, stored, None, Path(out), learning=False)


def _check_not_overwritten(log: Any, out: Path) -> None:
    written = [(out / name).resolve() for name in FIT_FILES]
    if isinstance(log, str | os.PathLike) and Path(log).resolve() in written:
        raise InputError(f"{log} would be overwritten; choose another folder for the results")


def _write_spec(out: Path, settings: dict[str, Any]) -> None:
    path, text = out / SPEC_FILE, toml_text(settings).encode()
    if path.is_file() and path.read_bytes() != text:  # it may have been edited
        path.replace(out / PREVIOUS_SPEC)
    with replacing(path) as temporary:
        temporary.write_bytes(text)
    logging.getLogger("jtdnet").info("The spec is in %s; edit it and pass it to change it", path)


def method_for(settings: FitSpec, space: Space, default: Default = todays_method) -> Method:
    tables = {name: getattr(settings, name) for name in ("question", "answer", "learner")}
    tables = {name: table for name, table in tables.items() if table is not None}
    for name, table in tables.items():
        if not isinstance(table.get("kind", ""), str):
            raise InputError(f"a model file cannot hold your own {name}; use jtdnet.replay")
    method = build_method(tables, space, default)
    if names_no_method(tables):
        logging.getLogger("jtdnet").info("Method, by default: %s", in_a_line(method.settings))
    if method.learner.stream_shape:
        raise InputError("a log is one stream of experience; remove learner.streams")
    return method


def _check_and_learn(
    survey: Survey, method: Method, model: FittedModel, bin: int | None, out: Path, learning: bool
) -> Report:
    for name in bounded_observations(method.learner):
        if cell := survey.outside_unit(name):
            raise survey.error(
                cell.row,
                name,
                f"{cell.text} is outside the range of the network's output, 0 to 1; fit with "
                'answer.output = "identity", rescale the column, or list it in data.categories',
            )
    bin = bin or max(math.ceil(survey.steps / CURVE_POINTS), SHORTEST_BIN)
    checks.whole(
        "the number of bins (rows / bin)", math.ceil(survey.steps / bin), maximum=MOST_BINS
    )
    question = method.learner.question
    if question.off_policy and not survey.data.probability:
        raise InputError(
            "a GVF with a target policy needs the chance that each action had; name the log's "
            "column of those in data.probability"
        )
    if survey.data.probability:
        warn_if_unused(question, "data.probability")
    if survey.data.action:
        check_actions(survey, as_links(question), model, learning)
    with sole_writer(out):
        return learn_from(survey, method, model, bin, out, learning)


def _check_resumable(model: FittedModel, described: dict[str, Any], resume: Any) -> None:
    def fixed(settings: dict[str, Any]) -> dict[str, Any]:
        kept: dict[str, Any] = {name: settings.get(name) for name in described}
        for name in set(FREE) & set(kept):
            kept[name] = {k: v for k, v in (kept[name] or {}).items() if k not in FREE[name]}
        if "lambda" in settings.get("learner", ()) and "learner" in kept:
            kept["learner"]["lambda"] = "set"  # its value may change, but traces cannot come or go
        return kept

    if difference := first_difference(fixed(model.settings), fixed(described)):
        raise InputError(f"the spec does not match the model in {resume}: {difference}")
