"""Every result rests on one running mean."""

import numpy as np
import pytest
from helpers import rows, table

import jtdnet as jt
from jtdnet.running import forms

SMALL = {
    "answer": {"features": ["bias"], "output": "identity"},
    "learner": {"kind": "td", "alpha": 0.5},
    "bin": 1000,
}


def rms(errors):
    return np.sqrt(np.nanmean(np.square(errors)))


def means_before(x):
    return np.array(
        [np.nanmean(x[:t]) if np.isfinite(x[:t]).any() else np.nan for t in range(len(x))]
    )


def everywhere(report, folder):
    (curve,), (score,) = rows(folder / "curve.csv"), report.scores
    return [report.running_mean_rmse, float(curve["running_mean_rmse"]), score.running_mean_rmse]


def test_far_from_zero_with_gaps_episodes_and_a_late_action(tmp_path, monkeypatch):
    monkeypatch.setattr(forms, "CHUNK", 10)
    t = np.arange(80)
    x = np.where(
        np.isin(t, [*range(12), 30, 40]), np.nan, 1e5 + np.random.default_rng(0).normal(size=80)
    )
    log = {"x": x, "a": (t > 34) * (t % 2), "run": t // 25}
    data = {"observations": ["x"], "action": "a", "episode": "run", "missing": []}
    spec = SMALL | {"data": data, "question": {"depth": 1}}
    head, tail = ({name: v[part] for name, v in log.items()} for part in (t < 40, t >= 40))
    errors = np.where(t % 25 == 0, np.nan, x - means_before(x))

    report = jt.fit(head, spec, tmp_path / "head")
    assert everywhere(report, tmp_path / "head") == pytest.approx([rms(errors[:40])] * 3)
    assert report.recent_running_mean_rmse == pytest.approx(rms(errors[36:40]))
    y = table(tmp_path / "head" / "predictions.csv")[1]
    ours = [x[k] - y[k - 1, log["a"][k]] for k in range(40) if np.isfinite(errors[k])]
    assert [report.empirical_rmse, report.scores[0].rmse] == pytest.approx([rms(ours)] * 2)

    # The tail begins with a gap, so its second row has nothing to persist and no score.
    expected = [rms(errors[41:]), rms(errors[41:]), rms(errors[42:])]
    resumed = jt.fit(tail, spec, tmp_path / "tail", resume=tmp_path / "head")
    assert everywhere(resumed, tmp_path / "tail") == pytest.approx(expected)
    predicted = jt.predict(tail, tmp_path / "head", tmp_path / "predicted")
    assert predicted.running_mean_rmse == pytest.approx(expected[0])
    assert predicted.scores[0].running_mean_rmse == pytest.approx(expected[2])
    assert predicted.scores[0].persistence_rmse < 3


def test_discounted_questions_alone_and_a_true_end(tmp_path):
    log = {"x": [102.0, 104, 100, 110], "end": [0, 0, 0, 1]}
    spec = SMALL | {"data": {"observations": ["x"], "terminal": "end"}}
    report = jt.fit(log, spec | {"question": {"kind": "discounted", "gamma": 0.5}}, tmp_path)
    errors = [(104 + 102) / 2 - 102, (100 + 103) / 2 - 103, 110 / 2 - 102]
    assert report.running_mean_rmse == pytest.approx(rms(errors))


def test_a_reset_shows_no_reward(tmp_path):
    log = {"x": [5.0] * 6, "r": [1000.0] * 6, "run": [0, 0, 0, 1, 1, 1]}
    data = {"observations": ["x"], "reward": "r", "episode": "run", "order": "observation_first"}
    report = jt.fit(log, SMALL | {"data": data, "question": {"depth": 1}}, tmp_path)
    assert [report.running_mean_rmse, *(s.running_mean_rmse for s in report.scores)] == [0, 0, 0]
