"""The commands. Each imports what it needs, so that none pays for another."""

import contextlib
import logging
from collections.abc import Iterator
from pathlib import Path

from cyclopts import App, Parameter

from jtdnet import checks
from jtdnet.cli.display import show, show_ranking

app = App(
    name="jtdnet",
    help="Temporal-difference networks in JAX.",
    default_parameter=Parameter(negative=()),
    result_action="return_value",
)


@app.command
def reproduce(
    *names: str, out: Path = Path("results"), runs: int | None = None, seed: int = 0
) -> None:
    """Compute published results, and print ours beside them.

    Parameters
    ----------
    names
        table1, table2, table3 and figure2, which together are the default; traces, compass,
        gridworld, efficiency.
    out
        The folder for tables, sweeps and the report.
    runs
        Runs for each setting, in place of each experiment's own number.
    seed
        The first seed.
    """
    from jtdnet.cli.report import write_report
    from jtdnet.experiments import EXPERIMENTS, PAPER
    from jtdnet.experiments.common import Request
    from jtdnet.formats.output import make_folder

    for name in names:
        checks.position("experiment", name, list(EXPERIMENTS))
    runs = None if runs is None else checks.whole("--runs", runs, maximum=10**5)
    request = Request(out, runs, checks.whole("--seed", seed, 0, 2**30))
    make_folder(out)
    sections = {}
    # Sweeps go first: a folder that refuses one then keeps the tables that belong with it.
    for name in sorted(dict.fromkeys(names or PAPER), key=lambda name: name.startswith("table")):
        with _without_advice():
            sections[name] = EXPERIMENTS[name](request)
        show(sections[name])
        if name not in PAPER:
            write_report(out / name / "report.html", f"jtdnet reproduce {name}", [sections[name]])
    if not names:
        title = "Temporal-Difference Networks (Sutton & Tanner, 2004), reproduced"
        write_report(out / "report.html", title, [sections[name] for name in PAPER])
    print(f"Wrote {out if names else out / 'report.html'}")


@app.command
def sweep(
    spec: Path, /, *, out: Path, scheduler: str | None = None, workers: int | None = None
) -> None:
    """Run every seed and setting of a spec. The same command resumes.

    Parameters
    ----------
    spec
        A TOML file.
    out
        The folder for results, plots and checkpoints.
    scheduler
        The address of a Dask scheduler to run on.
    workers
        Local threads; by default, one for each core or device.
    """
    from jtdnet.sweeps.api import run_sweep
    from jtdnet.sweeps.spec import Spec

    show_ranking(run_sweep(Spec(spec), out, scheduler, workers))
    print(f"Wrote {out}")


@app.command
def plot(folder: Path, /) -> None:
    """Draw a sweep's plots again, finished or not."""
    from jtdnet.sweeps.api import redraw

    show_ranking(redraw(folder))
    print(f"Wrote {folder / 'curves.png'} and {folder / 'sensitivity.png'}")


@contextlib.contextmanager
def _without_advice() -> Iterator[None]:
    """A published experiment's settings are not the user's to improve."""
    advice = logging.getLogger("jtdnet.advice")
    advice.disabled = True
    try:
        yield
    finally:
        advice.disabled = False
