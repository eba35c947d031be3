"""A progress bar on standard error, shown only on a terminal."""

import contextlib
import logging
import sys
from collections.abc import Callable, Iterator

from rich import progress
from rich.console import Console


@contextlib.contextmanager
def progress_bar(title: str, total: float, done: float = 0) -> Iterator[Callable[[float], None]]:
    """Yields a function, safe to call from any thread, that adds to the work done."""
    bar = progress.Progress(
        progress.TextColumn("{task.description}", markup=False),
        progress.BarColumn(),
        progress.TaskProgressColumn(),
        progress.TimeRemainingColumn(),
        progress.TextColumn("left"),
        console=Console(stderr=True),
        disable=not sys.stderr.isatty(),
        transient=True,
        refresh_per_second=4,
        speed_estimate_period=120,
    )
    with bar:
        task = bar.add_task(title, total=total, completed=int(done))
        yield lambda work: bar.advance(task, work)


@contextlib.contextmanager
def progress_stages() -> Iterator[Callable[[str, float], None]]:
    """Yields a function of a stage's name and the share done. Each stage logs its name."""
    with contextlib.ExitStack() as bar:
        name, advance, shown = "", lambda work: None, 0.0

        def report(stage: str, done: float) -> None:
            nonlocal name, advance, shown
            if stage != name:
                bar.close()
                logging.getLogger("jtdnet").info("%s", stage)
                name, advance, shown = stage, bar.enter_context(progress_bar(stage, 1)), 0.0
            advance(done - shown)
            shown = done

        yield report
