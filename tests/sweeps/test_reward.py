"""A sweep of agents is ranked and drawn by its reward."""

import numpy as np
import pytest
import xarray
from helpers import call
from scipy import stats

from jtdnet.display import drawing
from jtdnet.experiments.common import compare

WORLD = """discount: 0.9
values: reward
states: only
actions: dear cheap
observations: same
T: * identity
O: * uniform
R: dear : * : * : * -3
R: cheap : * : * : * -1
"""
SPEC = """steps = 400
bin = 100
seeds = 3
world = { kind = "pomdp", path = "tolls.pomdp", reward = true }
agent = { kind = "q", explore_steps = 200 }
answer.features = ["bias", "observation"]
sweep.learner.alpha = [0, 0.1]
"""


@pytest.fixture
def figures(monkeypatch):
    saved = {}
    monkeypatch.setattr(drawing, "save", lambda figure, path: saved.update({path.stem: figure}))
    return saved


def test_the_higher_reward_comes_first(tmp_path, capsys, figures):
    (tmp_path / "tolls.pomdp").write_text(WORLD)
    (spec := tmp_path / "spec.toml").write_text(SPEC)
    code, out, error = call(capsys, "sweep", spec, "--out", tmp_path / "out")
    assert code == 0 and "rmse" not in error
    assert "final reward" in out and "steps to" not in out
    idle, learned = xarray.load_dataset(tmp_path / "out" / "results.nc").reward.mean("seed")
    assert idle.max() < -1.5 < learned[-1]
    assert out.rpartition("─")[2].split()[:2] == ["0.1", f"{learned[-1]:.4f}"]
    assert figures["curves"].axes[0].get_ylabel() == "reward per step"
    spec.write_text("threshold = -1.5\n" + SPEC)
    out = call(capsys, "sweep", spec, "--out", tmp_path / "out")[1]
    best, idle = out.rpartition("─")[2].strip().splitlines()[:2]
    assert "steps to -1.5" in out and "not reached" in idle
    assert int(best.split()[-2]) == learned.step[learned > -1.5][0]


def test_a_band_of_rewards_may_be_negative_on_a_linear_axis(tmp_path, figures):
    runs = np.array([[-1, 0.1, 50], [-2, 0.2, 60], [-6, 0.3, 70]])
    curve = xarray.DataArray(runs, {"seed": range(3), "step": [1, 2, 3]}, name="reward")
    compare(tmp_path / "plot.png", {"panel": {"curve": curve}})
    (panel,) = figures["plot"].axes
    low, _ = stats.t.interval(0.95, 2, -3, stats.sem(runs[:, 0]))
    assert panel.collections[0].get_paths()[0].vertices[:, 1].min() == pytest.approx(low)
    assert panel.get_yscale() == "linear"
