"""Choosing the columns of a log that comes without a `[data]` table."""

import dataclasses
import logging
import re
from collections import Counter
from typing import Any

import numpy as np

from jtdnet.common.checks import InputError
from jtdnet.formats import cells
from jtdnet.formats.layout import CLOCK
from jtdnet.formats.logs import open_log
from jtdnet.formats.source import Type, folded
from jtdnet.formats.stamps import is_epoch
from jtdnet.recorded.columns import FEW_VALUES, LARGEST, MOST_LABELS, ColumnReader, text_at
from jtdnet.recorded.guess_time import (
    IDENTIFIER,
    LONG_RISE,
    MOSTLY,
    TIME,
    series_columns,
    time_columns,
)
from jtdnet.recorded.schema import Data
from jtdnet.recorded.survey import Survey
from jtdnet.recorded.timeline import SeveralClocksError
from jtdnet.spec.fields import validated

ROWS_SAMPLED = 2048
MOST_UNREPEATED = 20  # categories would repeat in more rows than this
ROLES = {
    "action": r"actions?|act|choice|command|cmd",
    "episode": r"(episode|ep|trial|run|session|subject)([ _.]?(id|index|idx|no|number))?",
    "terminal": r"(is[ _.]?)?(dones?|terminals?|terminated|terminations?)",
    "truncated": r"(is[ _.]?)?(truncated|truncations?|timeouts?)",
    "reward": r"rewards?",
}
CALENDAR = {"timestamp", "datetime", "date", "year", "month", "day", "hour", "minute", "second"}
PANDAS_INDEX = re.compile(r"__index_level_\d+__|Unnamed: 0(\.\d+)?")
log = logging.getLogger("jtdnet")


def role_of(name: str) -> str | None:
    """The key of `[data]` that a column's name suggests."""
    return next((key for key, names in ROLES.items() if re.fullmatch(names, folded(name))), None)


def guessed_data(given: Any) -> dict[str, Any]:
    """Takes as observations all columns but those that plainly are not."""
    source = open_log(given, None)
    source.in_seconds.update(name for name in source.positions if source.type_of(name) == "span")
    chunk = next(source.chunks(ROWS_SAMPLED), None)
    if chunk is None:
        raise source.error(0, None, "there are no rows below the header")
    columns = {n: [text_at(c, i) for i in range(len(c))] for n, c in chunk.columns.items()}
    typed = {name for name in columns if source.type_of(name) in ("time", "span")}
    times = time_columns(columns, typed)
    observations, units = [], {}
    for name, texts in columns.items():
        if name in times:
            continue
        if source.type_of(name) is None and (unit := _unit_of(texts)):
            units[name] = unit
        role = role_of(name)
        in_index = source.positions[name] in source.index or PANDAS_INDEX.fullmatch(name)
        if in_index and role in (None, "reward"):
            log.info("Left out %r, which is a frame's index", name)
            continue
        if role == "reward":
            message = "%r is read as an observation; if it follows the row's action, set data.%s"
            log.warning(message, name, role)
        elif role:
            message = "%r is left out, since it may be no observation; to use it, set data.%s"
            log.warning(message, name, "terminal or data.truncated" if role == "terminal" else role)
            continue
        elif name not in units and (
            reason := _not_a_signal(name, source.type_of(name), texts, bool(times))
        ):
            log.info("Left out %r, which %s", name, reason)
            continue
        observations.append(name)
    if not observations:
        message = "no column looks like an observation; list them in a spec's data.observations"
        raise source.error(0, None, message)
    guessed_encoding = {} if source.encoding.startswith("utf") else {"encoding": source.encoding}
    found: dict[str, Any] = {"time": times[0] if len(times) == 1 else times}
    found |= {"units": {name: units[name] for name in observations if name in units}}
    return {"observations": observations} | {k: v for k, v in found.items() if v} | guessed_encoding


def guessed_survey(given: Any, table: dict[str, Any]) -> Survey:
    """The survey under a guessed `table`, which is changed where the whole log tells more."""
    survey: Survey | InputError
    try:
        survey = Survey(given, validated(Data, table))
    except InputError as error:
        survey = error
    if "time" in table and (isinstance(survey, InputError) or survey.timeline.pace.coarse):  # type: ignore[union-attr]
        series, settled = series_columns(given, table)
        if series and (rest := [name for name in table["observations"] if name not in settled]):
            table |= {"observations": rest, "series": series[0] if len(series) == 1 else series}
            survey = Survey(given, validated(Data, table))
        elif isinstance(survey, SeveralClocksError):
            log.warning("%s. So the time is not used, and a step is a row", survey)
            del table["time"]
            survey = Survey(given, validated(Data, table))
    if isinstance(survey, InputError):
        raise survey
    for name in survey.schema.labels:
        if IDENTIFIER.fullmatch(folded(name)) and len(survey.schema.labels[name]) > 1:
            log.warning("%r is read as an observation; if it names series, set data.series", name)
    # Nothing shows a column that never changes to be a bit, and a later log may bring any number.
    if still := [name for name, reader in survey.readers.items() if _never_changes(reader)]:
        survey.data = validated(Data, table | {"real": still})
        real = [name for name in survey.readers if name in (*still, *survey.schema.real)]
        survey.schema = dataclasses.replace(survey.schema, real=real)
    return survey


def _never_changes(reader: ColumnReader) -> bool:
    first = reader.first.get("number")
    return reader.few in ({0}, {1}) and first is not None and cells.numeral(first.text) is not None


def _unit_of(texts: list[str]) -> str | None:
    """The commonest, if the cells are numbers with units and not a few labels such as 3G and 4G."""
    present = {text for text in texts if not cells.is_missing(text)}
    units = Counter(map(cells.unit, present))
    unit = max(units, key=units.__getitem__, default=None)
    if not unit or units[None] > (1 - MOSTLY) * len(present):
        return None
    plainly = not unit.isalpha() or any(mark in text for text in present for mark in " .,")
    return unit if (plainly and len(units) == 1) or len(present) > FEW_VALUES else None


def _not_a_signal(name: str, kind: Type | None, texts: list[str], timed: bool) -> str | None:
    texts = [text for text in texts if not cells.is_missing(text)]
    if not texts:
        return "has no value in the first rows"
    if kind == "time" or folded(name) in CALENDAR:
        return "holds time stamps"
    numbers = [None if kind == "category" else cells.number(text) for text in texts]
    if all(number is None for number in numbers):
        if sum(not cells.DATE_OR_TIME.match(text) for text in texts) <= (1 - MOSTLY) * len(texts):
            return "holds time stamps"
        kinds = len(set(texts))
        free = kinds > MOST_LABELS or kinds == len(texts) > MOST_UNREPEATED
        unread = cells.VECTOR.match(texts[0]) or cells.NEARLY_A_NUMBER.fullmatch(texts[0])
        return "holds text too varied for categories" if free and (kind or not unread) else None
    if None in numbers or set(numbers) <= {0, 1}:
        return None
    values = np.array(numbers, float)
    if np.abs(values).max() > LARGEST:
        return None
    rises, clock = np.diff(values), CLOCK.fullmatch(folded(name))
    long = len(rises) >= LONG_RISE
    if kind == "span" and long and (rises >= 0).all() and rises.any():
        return "holds the time elapsed"
    if len(rises) > 1 and (rises == 1).all() and values[0] % 1 == 0:
        return "counts the rows"
    # A clock may start again with each episode, and a date in seconds needs no name.
    if clock and (rises > 0).any() and ((rises >= 0) | (values[1:] <= values[0])).all():
        restarts = (rises < 0).sum()
        if not restarts or (rises > 0).sum() > 2 * restarts:
            return "holds time stamps or a counter"
    if not (long and is_epoch(values[0]) and (rises > 0).all()):
        return None
    # Beside a time column, so large a number is likelier a counter, unless it ticks evenly.
    ticks = (rises == np.median(rises)).mean() >= MOSTLY
    return "holds time stamps" if ticks or not timed or TIME.fullmatch(folded(name)) else None
