"""Finding a log's time column, and the columns that say which series a row belongs to."""

import itertools
import re
from typing import Any

import numpy as np

from jtdnet.formats import cells
from jtdnet.formats.logs import open_log
from jtdnet.formats.source import folded
from jtdnet.formats.stamps import is_epoch, stamps
from jtdnet.recorded.clocks import pace_of
from jtdnet.recorded.reading import joined_texts
from jtdnet.recorded.timeline import hashed

TIME = re.compile(
    r"(.*[ _.])?(t|ts|ds|time|timestamp|stamp|date|datetime|epoch|unix(time)?|secs|seconds|millis"
    r"|elapsed|utc)([ _.(\[].*)?|(time|stamp|unix)(stamp)?[mun]?s"
)
IDENTIFIER = re.compile(r"(.*[ _.])?(id|name|sensor|device|station|series|site|host|tag|channel)")
TIME_OF_DAY = re.compile(r"\d\d?[:.]\d\d([:.]\d\d([.,]\d+)?)?( ?[AaPp][Mm])?")
PARTS = "year", "month", "day", "hour", "minute", "second"
MOSTLY = 0.9  # a row of totals or a slip must not hide what a column is
LONG_RISE = 10  # a signal may rise for fewer rows by chance
MOST_KEPT, MOST_TRIED = 2**16, 12  # rows and columns, in looking for series
SHARING = 1.3  # rows for each stamp, at the least, in a log of several series


def time_columns(columns: dict[str, list[str]], typed: set[str]) -> list[str]:
    """From each column's first cells. Of several, the one with the most different stamps."""
    by_name = {folded(name): name for name in columns}
    parts = [by_name[p] for p in itertools.takewhile(by_name.__contains__, PARTS)]
    clocks = [n for n, texts in columns.items() if _mostly(map(TIME_OF_DAY.fullmatch, texts[:20]))]
    clocks = [name for name in clocks if cells.numeral(columns[name][0]) is None]
    candidates = [[name] for name in columns if name not in clocks]
    candidates += [[name, clock] for (name,) in candidates for clock in clocks[:1]]
    ranks = {}
    for names in candidates + [parts] * (len(parts) >= 3):
        texts = [" ".join(row) for row in zip(*map(columns.__getitem__, names), strict=True)]
        if rank := _rank(texts, TIME.fullmatch(folded(names[0])) is not None or names[0] in typed):
            ranks[tuple(names)] = rank
    return list(max(ranks, key=ranks.__getitem__, default=()))


def _rank(texts: list[str], named: bool) -> tuple[int, int] | None:
    if not _mostly(~np.isnan(stamps(texts[:20])[:, :2]).all(1), least=0.5):
        return None
    numbers = [value for value in map(cells.numeral, texts) if value is not None]
    if len(numbers) > len(texts) / 2 and not named and not _rises_as_a_clock(numbers):
        return None
    found = stamps(texts)
    times = np.fmax(found[:, 0], found[:, 1])
    if (~np.isnan(times)).sum() < MOSTLY * len(times) - 1:
        return None
    times, distinct = times[~np.isnan(times)], len(set(texts))
    if len(numbers) <= len(texts) / 2 or (named and found[0, 2]):
        return 3, distinct
    if is_epoch(np.median(numbers)):
        return 1 + named, distinct
    # A plain number is a clock only if it runs one way, or would be regular if it did.
    steps = np.diff(times)
    one_way = (steps >= 0).all() or (steps <= 0).all()
    regular = distinct > LONG_RISE and pace_of(np.diff(np.unique(times))).period
    is_clock = distinct > 2 and (one_way or (regular and distinct == len(times)))
    return (1, distinct) if is_clock else None


def _rises_as_a_clock(numbers: list[float]) -> bool:
    """Seconds since 1970 need no name, but a counter can be as large, and is less regular."""
    steps = np.diff(numbers)
    if len(steps) < LONG_RISE or not is_epoch(numbers[0]):
        return False
    return bool(
        ((steps >= 0).all() or (steps <= 0).all()) and pace_of(abs(steps[steps != 0])).period
    )


def _mostly(truths: Any, least: float = MOSTLY) -> bool:
    return bool(np.mean([bool(truth) for truth in truths]) >= least)


def series_columns(given: Any, table: dict[str, Any]) -> tuple[list[str], list[str]]:
    """The fewest columns that tell rows of one stamp apart, and all that follow from them.

    It reads the whole log, since a stacked one shows its second series late.
    """
    times = table["time"] if isinstance(table["time"], list) else [table["time"]]
    source = open_log(given, None, table.get("encoding"))
    kept, share, names = np.zeros((0, 0)), 2.0**53, None
    for chunk in source.chunks(MOST_KEPT // 8):
        if names is None:
            texts = {n: joined_texts(chunk, [n]) for n in chunk.columns if n not in times}
            names = [name for name in texts if all(map(_is_label, set(texts[name])))]
            # Names make better identifiers than numbers, which may only be counts.
            names.sort(key=lambda n: (not IDENTIFIER.fullmatch(folded(n)), texts[n][0].isdigit()))
            names = sorted(names, key=lambda n: _is_measure(n, texts[n]))[:MOST_TRIED]
            measures = {at for at, n in enumerate(names, 1) if _is_measure(n, texts[n])}
            kept = np.zeros((0, 1 + len(names)))
        codes = [
            [hash(t) >> 11 for t in joined_texts(chunk, each)]
            for each in [times, *([n] for n in names)]
        ]
        kept = np.vstack([kept, np.array(codes, float).T])
        # All rows of a stamp are kept or dropped together.
        while (chosen := hashed(kept[:, :1]) < share).sum() > MOST_KEPT:
            share /= 2
        kept = kept[chosen]

    def count(*places: int) -> int:
        return len(np.unique(hashed(kept[:, places])))

    places = range(1, kept.shape[1])
    for found in (c for size in (1, 2, 3) for c in itertools.combinations(places, size)):
        apart = count(0, *found)
        # A signal also tells rows apart, but does not take each of its values at each stamp.
        grid = MOSTLY * count(0) * count(*found) if measures.intersection(found) else 0
        if apart >= max(MOSTLY * len(kept), SHARING * count(0), grid, 2 * count(*found) + 1):
            assert names is not None
            settled = [at for at in places if count(*found, at) == count(*found)]
            return [names[at - 1] for at in found], [names[at - 1] for at in settled]
    return [], []


def _is_label(text: str) -> bool:
    value = cells.numeral(text.strip())
    return value is None or value % 1 == 0


def _is_measure(name: str, texts: list[str]) -> bool:
    """Whole numbers that vary like a signal, and neither take turns nor stay."""
    if IDENTIFIER.fullmatch(folded(name)) or cells.numeral(texts[0].strip()) is None:
        return False
    lags = {1, len(set(texts))}
    return not any(
        _mostly(map(str.__eq__, texts, texts[lag:]), 0.7) for lag in lags if lag < len(texts)
    )
