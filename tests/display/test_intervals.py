"""The plots' 95% intervals, against a printed table of Student's t."""

from types import SimpleNamespace

import h5py
import numpy as np
import pytest
import xarray as xr

from jtdnet.display import drawing
from jtdnet.experiments.common import compare
from jtdnet.sweeps import plots
from jtdnet.sweeps.ranking import rank
from jtdnet.sweeps.reporting import Reporting
from jtdnet.sweeps.results import MEASURES, Results

T = {2: 12.7062, 3: 4.30265, 5: 2.77645}
RUNS = np.array([10.0, 10.2, 10.1, 10.5, 10.3])


def top(count):
    return RUNS[:count].mean() + T[count] * RUNS[:count].std(ddof=1) / count**0.5


def band(figure, steps):
    points = np.vstack([path.vertices for path in figure.axes[0].collections[0].get_paths()])
    return [max(points[points[:, 0] == step, 1], default=None) for step in steps]


@pytest.fixture
def figures(monkeypatch):
    saved = []
    monkeypatch.setattr(drawing, "save", lambda figure, path: saved.append(figure))
    return saved


def test_an_unfinished_sweep(tmp_path, figures):
    values = np.full((3, 5, 3), np.nan)
    for setting, counts in enumerate([(5, 3, 1), (2, 2, 2), (5, 5, 5)]):
        for step, count in enumerate(counts):
            values[setting, :count, step] = RUNS[:count]
    values[2, 0, 2] = np.inf
    with h5py.File(tmp_path / "results", "w") as file:
        file.update({"step": [1, 2, 3]} | dict.fromkeys(MEASURES, values))
        file.attrs["finished"] = 0
        results = Results(file, SimpleNamespace(axes={"alpha": [1, 2, 3]}, seeds=range(5)))
        for plot in plots.plot_curves, plots.plot_sensitivity:
            plot(results, rank(results, Reporting()), tmp_path)
    assert band(figures[0], [1, 2, 3]) == pytest.approx([top(5), top(3), None])
    bars = [bar for bar in figures[1].axes[0].collections[0].get_segments() if len(bar)]
    np.testing.assert_allclose([bar[-1] for bar in bars], [[2, top(2)]], rtol=1e-6)
    assert figures[0].get_suptitle().startswith("Mean of 1 to 5 seeds")


def test_an_experiment(tmp_path, figures):
    curve = xr.DataArray(np.c_[RUNS, RUNS], {"seed": range(5), "step": [1, 2]}, name="rmse")
    compare(tmp_path, {"panel": {"curve": curve}})
    assert band(figures[0], [1, 2]) == pytest.approx([top(5)] * 2)
