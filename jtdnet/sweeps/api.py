"""Running a sweep from start to finish, and drawing one again."""

import logging
import tempfile
from collections.abc import Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any

import h5py

from jtdnet.common import checks
from jtdnet.common.checks import InputError
from jtdnet.formats.output import replacing, sole_writer
from jtdnet.sweeps.driver import complete_folder
from jtdnet.sweeps.folder import Folder
from jtdnet.sweeps.ranking import Ranking, rank
from jtdnet.sweeps.results import Results, write_results, write_summary
from jtdnet.sweeps.spec import Spec

if TYPE_CHECKING:
    import xarray

advice = logging.getLogger("jtdnet.advice")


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
        out: A folder for the results and plots. With it, the same call resumes.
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
        ranking = run_sweep(Spec(spec), folder, scheduler, workers, report=out is not None)
        for warning in ranking.warnings:
            advice.warning(warning)
        import xarray  # slow to load, and the command does without it

        return xarray.load_dataset(folder / "results.nc", engine="h5netcdf")


def run_sweep(
    spec: Spec, path: Path, scheduler: Any = None, workers: int | None = None, report: bool = True
) -> Ranking:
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
            ranking = rank(results, spec.threshold)
            if report:
                write_summary(results, path / "summary.csv")
                _draw_plots(results, ranking, path)
    return ranking


def redraw(path: Path) -> Ranking:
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
            ranking = rank(results, folder.spec.get("threshold"))
            if not ranking.outcomes:
                raise InputError(f"{path} has no finished bin to draw yet")
            _draw_plots(results, ranking, path)
    if not results.finished:
        ranking.warnings.append(
            "The sweep is unfinished: settings are compared as far as they got."
        )
    return ranking


def _draw_plots(results: Results, ranking: Ranking, path: Path) -> None:
    from jtdnet.sweeps import plots  # matplotlib is slow to load

    plots.plot_curves(results, ranking, path / "curves.png")
    plots.plot_sensitivity(results, ranking, path / "sensitivity.png")
