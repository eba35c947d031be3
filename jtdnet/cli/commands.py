"""The commands. Each imports what it needs, so that none pays for another."""

import contextlib
import logging
from collections.abc import Iterator
from pathlib import Path
from typing import Annotated, Literal

from cyclopts import App, Parameter

import jtdnet
from jtdnet.cli.process import computing
from jtdnet.cli.summaries import show_findings, show_report
from jtdnet.display.tables import agreement, show

Markers = Annotated[list[str] | None, Parameter(allow_leading_hyphen=True)]
app = App(
    name="jtdnet",
    help="Temporal-difference networks in JAX.",
    default_parameter=Parameter(negative=()),
    result_action="return_value",
)


@app.command
@computing
def reproduce(
    *names: str,
    out: Path = Path("results"),
    runs: int | None = None,
    seed: int = 0,
    source: Annotated[Path | None, Parameter(name="--from")] = None,
) -> None:
    """Compute published results, and print ours beside them.

    Parameters
    ----------
    names
        table1, table2, table3 and figure2, which together are the default; traces, compass,
        gridworld, efficiency, pomdps, patterning, gradient, discovery, collision, baird, control.
    out
        The folder for tables, sweeps and the report.
    runs
        Runs for each setting, in place of each experiment's own number.
    seed
        The first seed.
    source
        For pomdps and control: a folder of .pomdp files. For discovery: one of maps in .txt files.
    """
    from jtdnet.common import checks
    from jtdnet.display.page import write_report
    from jtdnet.experiments import EXPERIMENTS, PAPER, run_all
    from jtdnet.experiments.common import Request
    from jtdnet.formats.output import make_folder

    for name in names:
        checks.position("experiment", name, EXPERIMENTS)
    runs = None if runs is None else checks.whole("--runs", runs, maximum=10**5)
    request = Request(out, runs, checks.whole("--seed", seed, 0, 2**30), source)
    from_files = {"pomdps", "control"} & set(names)
    if from_files if source is None else not (from_files or "discovery" in names):
        raise checks.InputError(
            "`reproduce pomdps` needs --from FOLDER, as does control; no other name takes it but "
            "discovery"
        )
    make_folder(out)
    sections = {}
    with _without_advice(), contextlib.closing(run_all(names or PAPER, request)) as finished:
        for name, section in finished:
            sections[name] = section
            show(section)
            if name not in PAPER:
                write_report(out / name / "report.html", f"jtdnet reproduce {name}", [section])
    for table in agreement(sections[name] for name in dict.fromkeys(names or PAPER)):
        show(table)
    if not names:
        title = "Temporal-Difference Networks (Sutton & Tanner, 2004), reproduced"
        write_report(out / "report.html", title, [sections[name] for name in PAPER])
    print(f"Wrote {out if names else out / 'report.html'}")


@app.command(name="sweep")
@computing
def sweep_command(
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

    show_findings(run_sweep(Spec(spec), out, scheduler, workers))
    print(f"Wrote {out}")


@app.command
def plot(folder: Path, /, *, format: Literal["png", "pdf", "svg"] = "png") -> None:
    """Draw a sweep's plots again, finished or not.

    Parameters
    ----------
    folder
        The folder of a sweep.
    format
        The pictures' file format.
    """
    from jtdnet.sweeps.api import redraw

    findings, drawn = redraw(folder, format)
    show_findings(findings)
    print(f"Wrote {', '.join(map(str, drawn))}")


@app.command(name="fit")
@computing
def fit_command(
    log: Path,
    /,
    *,
    out: Path,
    spec: Path | None = None,
    resume: Path | None = None,
    missing: Markers = None,
) -> None:
    """Learn from a log, and save the model.

    Parameters
    ----------
    log
        A text table with a header, which may be gzipped, or a Parquet file.
    spec
        A TOML file that names the columns and the network. Without one, the columns are chosen
        from the log, or with --resume are the model's, and the spec is written to the folder.
    out
        The folder for the model, the predictions and the learning curve.
    resume
        The folder of an earlier fit to go on from.
    missing
        A marker that means no value, in place of the spec's data.missing. Repeat it for several.
    """
    show_report(jtdnet.fit(log, spec, out, resume=resume, missing=missing))
    print(f"Wrote {out}")


@app.command(name="predict")
@computing
def predict_command(
    log: Path,
    /,
    *,
    model: Path,
    out: Path,
    decimal: str | None = None,
    encoding: str | None = None,
    missing: Markers = None,
) -> None:
    """Run a fitted model over a log, with learning off.

    Parameters
    ----------
    log
        A log with the columns that the model was fitted on.
    model
        The folder of a fit.
    out
        The folder for the predictions.
    decimal
        The log's decimal mark, where it cannot be detected.
    encoding
        The log's text encoding, where it cannot be detected.
    missing
        A marker that means no value, in place of the model's data.missing. Repeat it for several.
    """
    show_report(
        jtdnet.predict(log, model, out, decimal=decimal, encoding=encoding, missing=missing)
    )
    print(f"Wrote {out}")


@app.command(name="discover")
@computing
def discover_command(spec: Path, /, *, out: Path, log: Path | None = None) -> None:
    """Find a question network from actions and observations alone.

    Parameters
    ----------
    spec
        A TOML file that names a world, or the columns of the log. It may set steps, seed,
        max_nodes and units.
    out
        The folder for questions.toml, a picture of the network, and its error as it grew.
    log
        A log to take the experience from, in place of a world.
    """
    from jtdnet.cli.discovery import discover_into

    discover_into(spec, out, log)
    print(f"Wrote {out}")


@app.command
@computing
def inspect(file: Path, /, *, json: bool = False) -> None:
    """Summarise a .pomdp file, and say which questions are enough for it.

    Parameters
    ----------
    file
        A file in the .pomdp format.
    json
        Print the names and tables instead, as JSON.
    """
    from jtdnet.cli import inspection

    (inspection.print_json if json else inspection.print_summary)(file)


@contextlib.contextmanager
def _without_advice() -> Iterator[None]:
    """A published experiment's settings are not the user's to improve."""
    advice = logging.getLogger("jtdnet.advice")
    advice.disabled = True
    try:
        yield
    finally:
        advice.disabled = False
