"""`results.nc`, which holds every run, and the statistics over its seeds.

Both work a slab at a time, so that memory does not grow with the sweep.
"""

import errno
import functools
import itertools
import json
import math
import os
import shutil
from collections.abc import Callable, Iterator
from decimal import Decimal
from pathlib import Path
from typing import Any, NamedTuple

import h5netcdf
import h5py
import numpy as np

from jtdnet.agents.base import GAINS
from jtdnet.formats.hdf5 import ShieldedFile, write_shielded
from jtdnet.formats.output import write_csv
from jtdnet.running.bins import MEASURES, bin_ends
from jtdnet.sweeps.folder import FORMAT_VERSION, Folder
from jtdnet.sweeps.grid import Grid, Label

SLAB = 2**17  # numbers read at once: a megabyte


def measures_of(grid: Grid) -> tuple[str, ...]:
    return (*MEASURES, *GAINS) if any("agent" in g.settings for g in grid.groups) else MEASURES


def cost(value: Any, measure: str) -> Any:
    """The value with the sign that makes less better. Infinity marks divergence, and stays last."""
    return np.where(np.isinf(value), np.inf, -value) if measure in GAINS else value


def write_results(folder: Folder, path: Path) -> None:
    """Gathers the blocks. Runs and bins that are not computed yet hold NaN."""
    grid = folder.grid
    timings = {(group.settings["steps"], group.settings["bin"]) for group in grid.groups}
    steps = np.unique(np.concatenate([bin_ends(*timing) for timing in timings]))
    coordinates: dict[str, Any] = {**grid.axes, "seed": grid.seeds, "step": steps}
    # Do not fill the disk with a file that cannot fit.
    size = math.prod(map(len, coordinates.values())) * (8 * len(measures_of(grid)) + 1) + 2**17
    if shutil.disk_usage(path.parent).free < size:
        raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC), str(path.parent))

    def write(raw: ShieldedFile) -> None:
        _write_frame(raw, folder, coordinates)
        raw.check()
        with h5py.File(raw, "r+") as file:
            file.attrs["finished"] = int(_write_runs(file, folder, steps, raw.check))

    write_shielded(path, write)


def _write_frame(raw: Any, folder: Folder, coordinates: dict[str, Any]) -> None:
    with h5netcdf.File(raw, "w") as file:
        file.attrs["format_version"] = FORMAT_VERSION
        file.attrs["spec"] = json.dumps(folder.spec)
        file.attrs["settings"] = json.dumps([group.settings for group in folder.grid.groups])
        file.attrs["versions"] = json.dumps(folder.versions)
        file.dimensions = {key: len(values) for key, values in coordinates.items()}
        for key, labels in coordinates.items():
            values = np.array(labels)
            if values.dtype.kind == "U":
                values = values.astype(h5py.string_dtype())
            is_bool = values.dtype == bool
            variable = file.create_variable(
                key, (key,), data=values.astype("i1") if is_bool else values
            )
            if is_bool:
                variable.attrs["dtype"] = "bool"  # xarray's convention
        for measure in measures_of(folder.grid):
            file.create_variable(measure, tuple(coordinates), float, fillvalue=np.nan)
        file.create_variable("diverged", tuple(coordinates)[:-1], "i1").attrs["dtype"] = "bool"


def _write_runs(
    file: h5py.File, folder: Folder, steps: np.ndarray, check: Callable[[], None]
) -> bool:
    """Returns whether every run was there in full."""
    grid, finished = folder.grid, True
    places = {key: {label: i for i, label in enumerate(axis)} for key, axis in grid.axes.items()}
    seeds = {seed: index for index, seed in enumerate(grid.seeds)}
    variables, diverged = [file[measure] for measure in measures_of(grid)], file["diverged"]
    for block in folder.blocks():
        check()
        stored = folder.load(block)
        finished &= stored is not None and stored.curves.steps_done == block.steps
        if stored is None:
            continue
        ends = bin_ends(block.steps, block.group.settings["bin"])
        values = np.full((len(variables), len(block.runs), len(steps)), np.nan)
        values[: len(stored.curves.values), :, np.searchsorted(steps, ends)] = stored.curves.values
        # Neighbouring seeds of one setting go in one write.
        slabs = itertools.groupby(
            enumerate(block.runs), lambda item: (item[1].numbers, seeds[item[1].seed] - item[0])
        )
        for (numbers, shift), members in slabs:
            rows = [row for row, _ in members]
            labels = block.group.labels | dict(zip(block.numeric, numbers, strict=True))
            setting = [places[key][labels[key]] for key in grid.axes]
            where = (*setting, slice(rows[0] + shift, rows[-1] + shift + 1))
            for variable, slab in zip(variables, values[:, rows], strict=True):
                variable[where] = slab
            diverged[where] = np.isinf(values[1, rows]).any(-1)
    return finished


class Statistic(NamedTuple):
    """Over the seeds of one setting, for each bin. A diverged run makes the mean infinite."""

    mean: np.ndarray
    se: np.ndarray
    finite_mean: np.ndarray
    runs: np.ndarray
    diverged: np.ndarray


class Results:
    """An open `results.nc`, or its Dataset. A setting is a position along each swept key."""

    def __init__(self, file: Any, grid: Grid) -> None:
        self.grid, self.axes, self.seeds = grid, grid.axes, len(grid.seeds)
        self.steps, self.finished = np.asarray(file["step"]), bool(file.attrs.get("finished", 1))
        groups = json.loads(file.attrs.get("settings", "[]"))
        self._longest_bin = max((group["bin"] for group in groups), default=np.inf)
        self._places = {key: {v: i for i, v in enumerate(axis)} for key, axis in self.axes.items()}
        self.measures = [measure for measure in (*MEASURES, *GAINS) if measure in file]
        self._variables = {measure: file[measure] for measure in self.measures}

    def settings(self) -> Iterator[tuple[int, ...]]:
        return np.ndindex(*map(len, self.axes.values()))

    def labels(self, setting: tuple[int, ...]) -> dict[str, Label]:
        return {key: axis[i] for (key, axis), i in zip(self.axes.items(), setting, strict=True)}

    def setting(self, labels: dict[str, Label]) -> tuple[int, ...]:
        """A key that has one value may be left out."""
        return tuple(at[labels[key]] if key in labels else 0 for key, at in self._places.items())

    def main_measure(self) -> str:
        """The reward, or else the true error, unless more settings have the next of these."""
        counts, gains = {}, GAINS[::-1] if self._pays_alike() else GAINS[:1]
        for measure in (m for m in (*gains, "rmse", "empirical_rmse") if m in self.measures):
            counts[measure] = sum(self._has(setting, measure) for setting in self.settings())
            if counts[measure] == math.prod(map(len, self.axes.values())):
                break
        return max(counts, key=counts.__getitem__, default=self.measures[0])

    def _pays_alike(self) -> bool:
        """Whether every step has the same reward, so that only the episodes' lengths tell."""
        found: set[float] = set()
        for setting in self.settings() if GAINS[0] in self.measures else ():
            for slab in self._slabs(setting, GAINS[0]):
                found.update(np.unique(slab[~np.isnan(slab)])[:2])
        return len(found) == 1

    def _has(self, setting: tuple[int, ...], measure: str) -> bool:
        return any(not np.isnan(slab).all() for slab in self._slabs(setting, measure))

    def _slabs(
        self, setting: tuple[int, ...], measure: str, first_seed: int = 0
    ) -> Iterator[np.ndarray]:
        rows = max(1, SLAB // len(self.steps))
        for first in range(first_seed, self.seeds, rows):
            yield np.asarray(self._variables[measure][(*setting, slice(first, first + rows))])

    def scores(self, setting: tuple[int, ...], measure: str, share: float) -> np.ndarray:
        """Each seed's mean over the bins that reach into the last `share` of the steps so far.

        A bin counts by its length. In an unfinished sweep, a run that lags has no score.
        """
        slabs = functools.partial(self._slabs, setting, measure)
        bins = np.flatnonzero(sum((~np.isnan(slab)).sum(0) for slab in slabs()))
        if not len(bins):
            return np.full(self.seeds, np.nan)
        ends = self.steps[bins]
        # A selection from a Dataset may lack the bins before one.
        lengths = np.minimum(np.diff(ends, prepend=0), self._longest_bin)
        first = min(np.searchsorted(ends, round((1 - share) * ends[-1]), "right"), len(bins) - 1)
        scores = []
        for slab in slabs():
            values = slab[:, bins[first:]]
            weights = np.where(np.isnan(values), 0, lengths[None, first:])
            with np.errstate(invalid="ignore"):
                means = np.nansum(values * (weights / weights.sum(1, keepdims=True)), 1)
            scored = weights.any(1) if self.finished else weights[:, -1] > 0
            scores.append(np.where(scored, means, np.nan))
        return np.concatenate(scores)

    def diverged(self, setting: tuple[int, ...], measure: str) -> np.ndarray:
        """For each seed. An agent whose learner has diverged still gains some reward."""
        if measure in GAINS and "empirical_rmse" in self.measures:
            measure = "empirical_rmse"
        return np.concatenate([np.isinf(slab).any(1) for slab in self._slabs(setting, measure)])

    def statistic(self, setting: tuple[int, ...], measure: str, first_seed: int = 0) -> Statistic:
        finite, diverged, total, squares = np.zeros((4, len(self.steps)))
        centre = np.zeros(len(self.steps))
        for index, slab in enumerate(self._slabs(setting, measure, first_seed)):
            usable = np.isfinite(slab)
            if index == 0:  # sums about a typical value lose no digits
                centre = np.where(usable[0], slab[0], 0)
            deviations = np.where(usable, slab - centre, 0)
            finite, diverged = finite + usable.sum(0), diverged + np.isinf(slab).sum(0)
            total, squares = total + deviations.sum(0), squares + (deviations**2).sum(0)
        with np.errstate(all="ignore"):
            mean = centre + total / finite
            se = np.sqrt(np.maximum(squares - total**2 / finite, 0) / (finite - 1) / finite)
        return Statistic(
            np.where(diverged > 0, np.inf, mean),
            np.where(diverged > 0, np.nan, se),
            mean,
            (finite + diverged).astype(int),
            diverged.astype(int),
        )


def in_full(label: Label) -> Any:
    """For a CSV file, with every digit, so that it can be matched exactly."""
    return Decimal(repr(label)) if isinstance(label, float) else label


def write_summary(results: Results, path: Path) -> None:
    def rows() -> Iterator[tuple]:
        for setting in results.settings():
            exact, empirical, *others = (results.statistic(setting, m) for m in results.measures)
            runs = np.maximum(exact.runs, empirical.runs)
            columns = (
                *(results.steps, exact.mean, exact.se, empirical.mean, empirical.se),
                *(empirical.diverged, runs, exact.finite_mean),
                *(column for other in others for column in (other.mean, other.se)),
            )
            labels = [in_full(label) for label in results.labels(setting).values()]
            for row in zip(*(column[runs > 0].tolist() for column in columns), strict=True):
                yield (*labels, *row)

    names = "step rmse rmse_se empirical_rmse empirical_rmse_se diverged runs rmse_not_diverged"
    further = [measure + end for measure in results.measures[2:] for end in ("", "_se")]
    write_csv(path, [*results.axes, *names.split(), *further], rows())
