"""Choosing the columns of a log that comes without a `[data]` table."""

import logging
import re
from typing import Any

import numpy as np

from jtdnet.formats import cells
from jtdnet.formats.logs import open_log
from jtdnet.formats.source import Type, folded
from jtdnet.recorded.columns import LARGEST, MOST_LABELS, text_at

ROWS_SAMPLED = 2048
LONG_RISE = 10  # a signal may rise for fewer rows by chance
MOST_UNREPEATED = 20  # categories would repeat in more rows than this
ROLES = {
    "action": r"actions?|act|choice|command|cmd",
    "episode": r"(episode|ep|trial|run|session|subject)([ _.]?(id|index|idx|no|number))?",
    "terminal": r"(is[ _.]?)?(dones?|terminals?|terminated|terminations?)",
    "truncated": r"(is[ _.]?)?(truncated|truncations?|timeouts?)",
    "reward": r"rewards?",
}
CLOCK = re.compile(
    r"(.*[ _.])?(t|ts|time|timestamps?|stamp|date|datetime|epoch|(time)?steps?|ticks?|frame"
    r"|index|idx|id|row|no|n|seq|sample|secs|seconds|millis|elapsed)([ _.(\[].*)?"
)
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
    observations = []
    for name, column in chunk.columns.items():
        texts = [text_at(column, index) for index in range(len(column))]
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
        elif reason := _not_a_signal(name, source.type_of(name), texts):
            log.info("Left out %r, which %s", name, reason)
            continue
        observations.append(name)
    if not observations:
        message = "no column looks like an observation; list them in a spec's data.observations"
        raise source.error(0, None, message)
    guessed_encoding = {} if source.encoding.startswith("utf") else {"encoding": source.encoding}
    return {"observations": observations} | guessed_encoding


def _not_a_signal(name: str, kind: Type | None, texts: list[str]) -> str | None:
    texts = [text for text in texts if not cells.is_missing(text)]
    if not texts:
        return "has no value in the first rows"
    if kind == "time" or folded(name) in CALENDAR:
        return "holds time stamps"
    numbers = [None if kind == "category" else cells.number(text) for text in texts]
    if all(number is None for number in numbers):
        if all(map(cells.DATE_OR_TIME.match, texts)):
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
    unix_time = any(1e9 <= values[0] / unit < 4e9 for unit in (1, 1e3, 1e6, 1e9))
    return "holds time stamps" if unix_time and long and (rises > 0).all() else None
