"""Comparing methods: each is tuned on some seeds, and reported and paired on the others."""

import json
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from jtdnet.common import checks
from jtdnet.common.checks import InputError
from jtdnet.common.intervals import interval
from jtdnet.formats.output import write_csv
from jtdnet.sweeps.grid import Grid, Label
from jtdnet.sweeps.reporting import Design, Reporting, check_seeds, combinations, design_of
from jtdnet.sweeps.results import Results, cost, in_full

if TYPE_CHECKING:
    import xarray


class Entry(NamedTuple):
    """One method on one task, at its chosen setting."""

    setting: tuple[int, ...]
    labels: dict[str, Label]
    method: str
    score: tuple[float, float, float]
    """The mean, and the ends of its interval."""
    difference: tuple[float, float, float]
    """The same for its score minus the baseline's, seed by seed."""
    diverged: int


class Comparison(NamedTuple):
    design: Design
    runs: int
    """How many seeds are reported on."""
    entries: list[Entry]
    """By task, and then by method."""

    def columns(self) -> dict[str, list]:
        def of(keys: list[str]) -> dict[str, list]:
            return {key: [entry.labels[key] for entry in self.entries] for key in keys}

        columns = of(self.design.task) | {"label": [entry.method for entry in self.entries]}
        columns |= of(self.design.tuned)
        for name in "score", "difference":
            for at, end in enumerate(("", "_low", "_high")):
                columns[name + end] = [getattr(entry, name)[at] for entry in self.entries]
        diverged = [entry.diverged for entry in self.entries]
        return columns | {"diverged": diverged, "runs": [self.runs] * len(diverged)}

    def write(self, path: Path) -> None:
        columns = self.columns()
        columns |= {k: [*map(in_full, columns[k])] for k in self.design.task + self.design.tuned}
        write_csv(path, list(columns), zip(*columns.values(), strict=True))


def compare(
    results: "xarray.Dataset",
    by: str | Sequence[str] | None = None,
    *,
    baseline: str | None = None,
    tuning_seeds: int | None = None,
    rank_over: str | float | None = None,
    measure: str | None = None,
) -> "xarray.Dataset":
    """Chooses each method's best setting on some seeds, and compares the methods on the others.

    What is left out is as in the spec that made the results, or else as below.

    Args:
        results: What `sweep` returned, or a selection from it.
        by: The swept keys that tell methods apart; by default, those whose values are not numbers.
            The other keys are tuned, but for the world's, `steps` and `bin`.
        baseline: The method that differences are taken from; by default, the first.
        tuning_seeds: How many of the first seeds choose the settings; by default half, or none if
            there is nothing to choose.
        rank_over: What a run's score is the mean of: `"end"` for the last bin, `"all"` for every
            step, or a share of the steps at the end, such as 0.1.
        measure: By default `reward` for agents, of which more is better, and otherwise `rmse`, or
            `empirical_rmse` without true values.

    Returns:
        A Dataset over each method's `label`, and any swept key of the task. It has the chosen value
        of each tuned key, the mean `score`, its paired `difference` from the baseline, and the
        counts of `runs` and of those that `diverged`. `score_low`, `score_high`, `difference_low`
        and `difference_high` bound 95% intervals by Student's t.

    Example:
        >>> spec = {"steps": 100, "seeds": 2, "world": "ring", "learner": "td"}
        >>> runs = jt.sweep(spec | {"sweep": {"learner.alpha": [0, 0.5]}})
        >>> jt.compare(runs, "learner.alpha").label.values.tolist()
        ['alpha 0', 'alpha 0.5']
    """
    import xarray  # slow to load, and the command does without it

    if not isinstance(results, xarray.Dataset) or not {"seed", "step"} <= set(results.dims):
        raise InputError("compare takes the Dataset of a sweep, with its dimensions seed and step")
    if not all(results.sizes.values()):
        raise InputError("this selection from the results is empty")
    axes = {str(k): results[k].values.tolist() for k in results.dims if k not in ("seed", "step")}
    grid = Grid(axes, [], results.seed.values.tolist(), [])
    runs = Results(results.transpose(*axes, "seed", "step"), grid)
    if not runs.measures:
        raise InputError("these results have no rmse, empirical_rmse or reward to compare")
    measure = measure or runs.main_measure()
    checks.position("measure", measure, runs.measures)

    spec = json.loads(results.attrs.get("spec", "{}"))
    stored = spec.get("compare", {})
    if by is not None:  # its methods have other names
        stored.pop("baseline", None)
    spec["compare"] = stored | _given(by=by, baseline=baseline, tuning_seeds=tuning_seeds)
    reporting = Reporting.of(spec | _given(rank_over=rank_over))
    design = design_of(grid, reporting.compare)
    found = compared(runs, design, measure, reporting.share)

    # xarray's `sel` has an argument `method`, and would silently ignore a dimension of that name.
    coordinates = {key: axes[key] for key in design.task} | {"label": design.names}
    shape = [len(values) for values in coordinates.values()]
    variables = {
        name: (list(coordinates), np.reshape(values, shape))
        for name, values in found.columns().items()
        if name not in coordinates
    }
    about = {"measure": measure, "rank_over": reporting.rank_over}
    about |= {"baseline": design.names[design.baseline], "tuning_seeds": design.tuning_seeds}
    return xarray.Dataset(variables, coordinates, about)


def _given(**arguments: Any) -> dict[str, Any]:
    return {name: value for name, value in arguments.items() if value is not None}


def compared(results: Results, design: Design, measure: str, share: float) -> Comparison:
    check_seeds(design, results.seeds)
    tuning, entries = design.tuning_seeds, []

    def tuning_cost(setting: tuple[int, ...]) -> float:
        total = cost(results.scores(setting, measure, share)[:tuning], measure).sum()
        return np.inf if np.isnan(total) else total

    candidates = combinations(results.axes, design.tuned)
    for task in combinations(results.axes, design.task):
        chosen = [
            min((results.setting(task | method | c) for c in candidates), key=tuning_cost)
            for method in combinations(results.axes, design.method)
        ]
        scores = [results.scores(setting, measure, share)[tuning:] for setting in chosen]
        for name, setting, own in zip(design.names, chosen, scores, strict=True):
            with np.errstate(invalid="ignore"):  # both may have diverged
                difference = interval(own - scores[design.baseline])
            diverged = int(results.diverged(setting, measure)[tuning:].sum())
            labels = results.labels(setting)
            entries.append(Entry(setting, labels, name, interval(own), difference, diverged))
    return Comparison(design, results.seeds - tuning, entries)
