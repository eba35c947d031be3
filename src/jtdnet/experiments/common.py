"""What an experiment is given, and what it hands to the terminal and the report."""

from dataclasses import dataclass, field
from pathlib import Path
from typing import Any


@dataclass(frozen=True)
class Request:
    out: Path
    runs: int | None = None
    seed: int = 0
    source: Path | None = None

    def seeds(self, default_runs: int, first: int = 0) -> list[int]:
        start = self.seed + first
        return list(range(start, start + (self.runs or default_runs)))


@dataclass
class Section:
    title: str
    notes: str
    header: list[str]
    rows: list[list[Any]]
    pictures: list[Path] = field(default_factory=list)


def with_error(value: float, se: float, digits: int = 3) -> str:
    if not abs(value) < 1e4:
        return f"{value:.3g}"
    if 0 < se < 10**-digits:
        digits += 1
    return f"{value:.{digits}f}" + (f" ± {se:.{digits}f}" if se == se else "")


def steps_to(curve: Any, threshold: float = 0.05) -> int | None:
    """The end of the first bin in which the mean over seeds is below the threshold."""
    below = curve.step.values[curve.mean("seed").values < threshold]
    return int(below[0]) if len(below) else None


def mean_and_error(values: Any) -> tuple[Any, Any]:
    """Of an xarray DataArray, over its seeds."""
    seeds = values.sizes["seed"]
    mean = values.mean("seed", skipna=False)
    variance = ((values - mean) ** 2).sum("seed") / (seeds - 1 or float("nan"))
    return mean.values, (variance.values / seeds) ** 0.5
