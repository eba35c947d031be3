"""Time stamps as seconds. A date such as 01/03/2025 has two readings, and both are kept."""

import contextlib
import datetime
import functools
import math
import re
from typing import NamedTuple

import numpy as np

from jtdnet.formats import cells

EPOCH, DAY, HOUR = datetime.datetime(1970, 1, 1), 86_400, 3600
EPOCH_RANGE, EPOCH_UNITS = (2e8, 4e9), (1, 1e3, 1e6, 1e9)  # the years 1976 to 2096; s to ns
COMPACT = re.compile(r"((?:19|20)\d\d[01]\d[0-3]\d)[T_ ]?([0-2]\d[0-5]\d(?:[0-5]\d)?)?")
PARTS = re.compile(r"(\d{4}) (\d\d?) (\d\d?)(?: (\d\d?))?(?: (\d\d?))?(?: (\d\d?))?")
IN_NUMBERS = re.compile(r"(\d\d?)([-/.]) ?(\d\d?)\2 ?(\d{4}|\d\d)\.?")
CLOCK = re.compile(
    r"[T_ ,]+(?:at )?(?P<h>\d\d?)[:.h](?P<m>\d\d)(?:[:.](?P<s>\d\d(?:[.,]\d+)?))?\s*"
    r"(?P<half>[AaPp])?(?(half)\.?[Mm]\.?)\s*"
    r"(?P<zone>[A-Z]{1,5})?\s*(?:(?P<sign>[-+])(?P<zh>\d\d?):?(?P<zm>\d\d)?)?(?P<year> \d{4})?$"
)
CENTURY_TURNS = 69  # a year of two digits, as `strptime` reads it


class Stamp(NamedTuple):
    day_first: float
    month_first: float
    """Either is NaN where the text cannot be read that way."""
    local: bool = False
    """Whether it is a wall clock's time, without a zone."""


NO_STAMP = Stamp(math.nan, math.nan)


def is_epoch(value: float) -> bool:
    return any(EPOCH_RANGE[0] <= value / unit < EPOCH_RANGE[1] for unit in EPOCH_UNITS)


def stamp(text: str) -> Stamp:
    """A plain number stays in its own unit, unless it counts from 1970."""
    if compact := COMPACT.fullmatch(text):
        text = "T".join(filter(None, compact.groups()))
    elif (value := cells.numeral(text)) is not None:
        unit = next((u for u in EPOCH_UNITS if EPOCH_RANGE[0] <= value / u < EPOCH_RANGE[1]), 1)
        return Stamp(value / unit, value / unit)
    try:
        moment = datetime.datetime.fromisoformat(text)
    except ValueError:
        return _spelt_otherwise(text)
    local = moment.tzinfo is None
    seconds = (moment - EPOCH).total_seconds() if local else moment.timestamp()
    return Stamp(seconds, seconds, local)


def stamps(texts: list[str]) -> np.ndarray:
    """`[texts, 3]`, the fields of each `Stamp`."""
    return np.array([stamp(text.strip()) for text in texts], float)


def _spelt_otherwise(text: str) -> Stamp:
    if parts := PARTS.fullmatch(text):
        year, month, day, *time = (int(part or 0) for part in parts.groups())
        seconds = _midnight(year, month, day) + float(np.dot(time, [HOUR, 60, 1]))
        return Stamp(seconds, seconds, True)
    if not (clock := CLOCK.search(text)):
        return Stamp(*_dates(text), True)
    hour, minute, second = (float((clock[part] or "0").replace(",", ".")) for part in "hms")
    if clock["half"]:
        hour = hour % 12 + 12 * (clock["half"] in "Pp")
    if hour > 24 or minute >= 60 or second >= 61:
        return NO_STAMP
    seconds = hour * HOUR + minute * 60 + second
    if clock["sign"]:
        seconds -= int(f"{clock['sign']}1") * (int(clock["zh"]) * HOUR + int(clock["zm"] or 0) * 60)
    # A name such as CST stands for several zones, so it counts as a wall clock.
    local = not clock["sign"] and clock["zone"] not in ("Z", "UTC", "GMT")
    day_first, month_first = _dates(text[: clock.start()] + (clock["year"] or ""))
    return Stamp(day_first + seconds, month_first + seconds, local)


@functools.lru_cache(4096)
def _dates(text: str) -> tuple[float, float]:
    if found := IN_NUMBERS.fullmatch(text):
        first, second, year = int(found[1]), int(found[3]), int(found[4])
        year += (year < 100) * (1900 + 100 * (year < CENTURY_TURNS))
        day_first = _midnight(year, second, first)
        return day_first, _midnight(year, first, second)
    if cells.DATE_OR_TIME.match(text) or re.search(r"\b\d{4}\b", text):
        from dateutil import parser  # for the names of months and days

        with contextlib.suppress(ValueError, OverflowError):
            # With two defaults, a text that lacks its year or month shows itself.
            defaults = EPOCH, EPOCH.replace(1972, 3)
            a, b = (parser.parse(text, default=each, ignoretz=True) for each in defaults)
            if a == b:
                return ((a - EPOCH).total_seconds(),) * 2
    return NO_STAMP[:2]


def _midnight(year: int, month: int, day: int) -> float:
    try:
        return (datetime.datetime(year, month, day) - EPOCH).total_seconds()
    except ValueError:
        return math.nan
