"""Telling the user how a log was read."""

import json
import logging
from collections.abc import Iterator, Sequence

from jtdnet.common.printing import counted
from jtdnet.formats import cells
from jtdnet.formats.source import folded
from jtdnet.formats.stamps import DAY, HOUR
from jtdnet.formats.table import TextLog
from jtdnet.recorded.columns import FEW_VALUES
from jtdnet.recorded.guess import role_of
from jtdnet.recorded.survey import Survey

log = logging.getLogger("jtdnet")


def say_how_read(survey: Survey) -> None:
    data, schema = survey.data, survey.schema

    def labelled(name: str) -> str:
        return f"{name} ({first_few(schema.labels[name], 6)})"

    numbers = [name for name in data.observations if name not in schema.labels]
    kinds: dict[str, Sequence[str | None]] = {
        "real numbers": [name for name in numbers if name in schema.real],
        "bits": [name for name in numbers if name not in schema.real],
        "categories": [labelled(name) for name in data.observations if name in schema.labels],
        "actions": [labelled(data.action)] if data.action else [],
        "reward": [data.reward],
        "chances of the actions": [data.probability],
        "episode names": data.episodes,
        "units": [f"{name} in {unit}" for name, unit in (data.units or {}).items()],
        "true ends": [data.terminal],
        "cuts": [data.truncated],
        "gaps": [f"{count:,} in {name}" for name, count in survey.gaps.items()],
    }
    count = survey.episodes.count
    episodes = f" in {count:,} episodes" if count > 1 and not data.series else ""
    log.info("Read %s rows%s from %s", f"{survey.rows:,}", episodes, survey.name)
    if isinstance(survey.source, TextLog) and survey.source.layout.row_names:
        log.info("  row names: the first cell of each row, which the header lacks")
    if isinstance(source := survey.source, TextLog) and source.notes:
        log.info("  passed over: %s of units under the header", counted(source.notes, "row"))
    if data.series:
        log.info("  series: %s, by %s", f"{len(schema.series):,}", ", ".join(data.identifiers))
        _warn_of_like_names(schema.series)
    if data.time:
        log.info("  time: %s; %s", " and ".join(data.times), "; ".join(_what_time_did(survey)))
    for kind, names in kinds.items():
        if listed := [name for name in names if name]:
            log.info("  %s: %s", kind, first_few(listed, 100))
    for name in numbers:
        reader = survey.readers[name]
        if reader.few and "real" in reader.first and not reader.real and not reader.known:
            values = ", ".join(f"{value:.0f}" for value in sorted(reader.few))
            message = "  %s holds only %s; if these are symbols, list it in data.categories"
            log.info(message, name, values)
    for name, extremes in zip(data.predicted, survey.extremes, strict=True):
        for value, count in extremes.suspects() if name in schema.real else ():
            message = "%r holds %.10g in %s, far from its other values; if that means no value, "
            message += "list it in data.missing, or give --missing %.10g"
            log.warning(message, name, value, counted(count, "row"), value)
        labels = [] if name in data.categories else schema.labels.get(name, [])
        if len(labels) > FEW_VALUES and all(map(cells.unit, labels)):
            log.warning("%r is read as categories; for numbers, give its unit in data.units", name)


def _warn_of_like_names(series: list[str]) -> None:
    seen: dict[tuple[str, ...], str] = {}
    for name in series:
        if (other := seen.setdefault(tuple(map(cells.gist, json.loads(name))), name)) != name:
            log.warning("%s and %s differ only in case or form, but are two series", other, name)
            return


def _what_time_did(survey: Survey) -> Iterator[str]:
    assert survey.timeline is not None
    pace, counts = survey.timeline.pace, survey.counts
    if pace.period:
        yield f"a step is {_span(pace.period) if survey.reading.dated else f'{pace.period:.4g}'}"
    elif pace.coarse:
        yield "rows share their stamps, so a step is a row (for several series, set data.series)"
    else:
        yield "the stamps are irregular, so a step is a row"
    if survey.timeline.order:
        yield f"the rows were {survey.timeline.order} (data.sort)"
    done = {
        "repeats": ("exact repeat", "counted once (data.drop_repeats)"),
        "absent": ("absent row", "read as gaps (data.fill_gaps)"),
        "long": ("long absence", "began a new episode (data.longest_gap)"),
        "clocks": ("clock change", "allowed for"),
    }
    yield from (
        f"{counted(counts[k], noun)} {what}" for k, (noun, what) in done.items() if counts[k]
    )


def _span(seconds: float) -> str:
    units = {"d": DAY, "h": HOUR, "min": 60, "s": 1}
    name = next((name for name, size in units.items() if seconds >= 0.99 * size), "s")
    return f"{seconds / units[name]:.3g} {name}"


def warn_of_unused(survey: Survey) -> None:
    used = set(map(folded, survey.data.columns))
    for name in survey.source.header:
        key = None if folded(name) in used else role_of(name)
        if key and getattr(survey.data, key) is None:
            hint = " (or data.truncated, if it marks a cut)" if key == "terminal" else ""
            message = "%s has a column %r, which is unused; to use it, set data.%s%s"
            log.warning(message, survey.source.title, name.strip(), key, hint)


def first_few(names: list[str], most: int) -> str:
    shown = ", ".join(name if name.isprintable() else repr(name) for name in names[:most])
    return shown + (f" and {len(names) - most} more" if len(names) > most else "")
