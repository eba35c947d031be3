"""A progress bar on standard error, shown only on a terminal."""

import contextlib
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
