"""Telling the user how a log was read."""

import logging
from collections.abc import Sequence

from jtdnet.formats.source import folded
from jtdnet.formats.table import TextLog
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
        "true ends": [data.terminal],
        "cuts": [data.truncated],
        "gaps": [f"{count:,} in {name}" for name, count in survey.gaps.items()],
    }
    episodes = f" in {count:,} episodes" if (count := survey.episodes.count) > 1 else ""
    log.info("Read %s rows%s from %s", f"{survey.rows:,}", episodes, survey.name)
    if isinstance(survey.source, TextLog) and survey.source.layout.row_names:
        log.info("  row names: the first cell of each row, which the header lacks")
    for kind, names in kinds.items():
        if listed := [name for name in names if name]:
            log.info("  %s: %s", kind, first_few(listed, 100))
    for name in numbers:
        reader = survey.readers[name]
        if reader.few and "real" in reader.first and not reader.real and not reader.known:
            values = ", ".join(f"{value:.0f}" for value in sorted(reader.few))
            message = "  %s holds only %s; if these are symbols, list it in data.categories"
            log.info(message, name, values)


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
