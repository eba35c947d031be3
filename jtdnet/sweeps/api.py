"""Running a sweep from start to finish, and drawing one again."""

import logging
import tempfile
from collections.abc import Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

import h5py

from jtdnet.common import checks
from jtdnet.common.checks import InputError
from jtdnet.formats.output import replacing, sole_writer
from jtdnet.sweeps.advice import warnings_about
from jtdnet.sweeps.comparison import Comparison, compared
from jtdnet.sweeps.driver import complete_folder
from jtdnet.sweeps.folder import Folder
from jtdnet.sweeps.ranking import Ranking, rank
from jtdnet.sweeps.reporting import Reporting
from jtdnet.sweeps.results import Results, write_results, write_summary
from jtdnet.sweeps.spec import Spec

if TYPE_CHECKING:
    import xarray

advice = logging.getLogger("jtdnet.advice")


class Findings(NamedTuple):
    ranking: Ranking
    comparison: Comparison | None
    warnings: list[str]


def sweep(
    spec: str | Path | Mapping[str, Any],
    out: str | Path | None = None,
    *,
    scheduler: Any = None,
    workers: int | None = None,
) -> "xarray.Dataset":
    """Runs every setting of a spec with each of its seeds.

    Args:
        spec: A TOML file or a dict.
        out: A folder for the results and plots. With it, the same call resumes, and one
            with more steps, seeds or swept values computes only what is new.
        scheduler: A Dask address, cluster or client to run on.
        workers: The number of local threads; by default each core gets one.

    Returns:
        An xarray Dataset of every run's errors, with a dimension for each swept key.

    Example:
        >>> runs = jt.sweep({"steps": 100, "seeds": 2, "world": "ring", "learner": "td"})
        >>> runs.sizes["seed"]
        2
    """
    with tempfile.TemporaryDirectory() as scratch:
        folder = Path(scratch if out is None else out)
        findings = run_sweep(Spec(spec), folder, scheduler, workers, report=out is not None)
        for warning in findings.warnings:
            advice.warning(warning)
        import xarray  # slow to load, and the command does without it

        return xarray.load_dataset(folder / "results.nc", engine="h5netcdf")


def run_sweep(
    spec: Spec, path: Path, scheduler: Any = None, workers: int | None = None, report: bool = True
) -> Findings:
    if workers is not None:
        workers = checks.whole("workers", workers, maximum=4096)
        if scheduler is not None:
            raise InputError("workers would be ignored: with a scheduler, Dask decides them")
    with sole_writer(path):
        folder = Folder(path, lasting=report)
        complete_folder(spec, folder, scheduler, workers)
        with replacing(path / "results.nc") as temporary:
            write_results(folder, temporary)
        with h5py.File(path / "results.nc", locking=False) as file:
            results = Results(file, folder.grid)
            findings = _judge(results, spec.reporting)
            if report:
                write_summary(results, path / "summary.csv")
                if findings.comparison:
                    findings.comparison.write(path / "methods.csv")
                else:  # an earlier spec may have asked for one
                    (path / "methods.csv").unlink(missing_ok=True)
                drawn = _draw_plots(results, findings, path, "png")
                for stale in {path / "methods.png", path / "sensitivity.png"} - set(drawn):
                    stale.unlink(missing_ok=True)
    return findings


def redraw(path: Path, format: str = "png") -> tuple[Findings, list[Path]]:
    """Draws the plots from the blocks so far. It takes no lock, so the sweep may be running."""
    folder = Folder(path)
    if not folder.history:
        raise InputError(f"{path} is not a sweep folder: it has no sweep.json")
    with tempfile.TemporaryDirectory() as scratch:
        gathered = path / "results.nc"
        if (path / "blocks").exists() or not gathered.exists():
            write_results(folder, gathered := Path(scratch, "results.nc"))
        with h5py.File(gathered, locking=False) as file:
            results = Results(file, folder.grid)
            findings = _judge(results, Reporting.of(folder.spec))
            if not findings.ranking.outcomes:
                raise InputError(f"{path} has no finished bin to draw yet")
            return findings, _draw_plots(results, findings, path, format)


def _judge(results: Results, reporting: Reporting) -> Findings:
    ranking, comparison = rank(results, reporting), None
    warnings, design = list(warnings_about(results, ranking)), ranking.design
    if not results.finished:
        warnings.append("The sweep is unfinished: settings are ranked as far as they got.")
    elif len(design.names) > 1 or reporting.compare:
        if design.tuning_seeds < results.seeds:
            comparison = compared(results, design, ranking.measure, ranking.share)
        else:
            warnings.append("One seed cannot both tune methods and compare them; add seeds.")
    return Findings(ranking, comparison, warnings)


def _draw_plots(results: Results, findings: Findings, path: Path, format: str) -> list[Path]:
    from jtdnet.sweeps import plots  # matplotlib is slow to load

    drawn = [path / f"curves.{format}"]
    plots.plot_curves(results, findings.ranking, drawn[-1])
    if plots.sensitive_keys(results):
        drawn.append(path / f"sensitivity.{format}")
        plots.plot_sensitivity(results, findings.ranking, drawn[-1])
    if findings.comparison:
        drawn.append(path / f"methods.{format}")
        plots.plot_methods(results, findings.ranking, findings.comparison, drawn[-1])
    return drawn
