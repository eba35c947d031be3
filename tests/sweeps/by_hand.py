"""Results that are written down, not learned, so that nothing compiles."""

import numpy as np
import xarray

from jtdnet.sweeps.api import _judge
from jtdnet.sweeps.grid import Grid
from jtdnet.sweeps.reporting import Reporting
from jtdnet.sweeps.results import Results


def dataset(values, axes, steps=None, measure="rmse"):
    """`values` is `[*axes, seeds, bins]`."""
    *_, seeds, bins = np.shape(values)
    coordinates = axes | {"seed": range(seeds), "step": steps or range(1, bins + 1)}
    return xarray.Dataset({measure: (list(coordinates), np.array(values, float))}, coordinates)


def judged(runs, **spec):
    """The `Results`, and what the command finds in them."""
    axes = {key: runs[key].values.tolist() for key in runs.dims if key not in ("seed", "step")}
    results = Results(runs, Grid(axes, [], runs.seed.values.tolist(), []))
    return results, _judge(results, Reporting.of(spec))
