import shutil

import numpy as np
import pytest
from helpers import DATA, ROOT, call, rows, table

import jtdnet as jt
from jtdnet.formats.digits import csv_lines
from jtdnet.running import forms

SENSORS = ROOT.parent / "shared" / "sensors"
MEASURES = "rmse", "persistence_rmse", "running_mean_rmse"


def scores(folder):
    return {
        r["node"]: [float(r[m] or "nan") for m in MEASURES] for r in rows(folder / "scores.csv")
    }


@pytest.mark.parametrize("digits", [9, 13])
def test_numbers_are_written_to_their_digits(digits):
    rng = np.random.default_rng(0)
    values = rng.normal(size=(500, 3)) * 10.0 ** rng.integers(-120, 30, (500, 3))
    values[:3] = [0, 1, -1], [9.9999999999999999, 0.1, 1e22], [1 - 1e-16, 1e-200, 999.9999999996]
    lines = csv_lines(values, digits).decode().splitlines()
    read = np.array([[float(cell) for cell in line.split(",")] for line in lines])
    np.testing.assert_allclose(read, values, rtol=0.51 * 10.0 ** (1 - digits))
    assert lines[0] == ",".join(f"{value:.{digits - 1}e}" for value in values[0])


@pytest.mark.dear
def test_scores_across_chunks_and_gaps_equal_plain_sums(tmp_path, monkeypatch, capsys):
    monkeypatch.setattr(forms, "CHUNK", 20)
    level = np.random.default_rng(0).normal(size=120).cumsum().round(3) + 50
    gap = np.isin(np.arange(120), [0, 61])
    cells = np.where(gap, "NA", level.astype(str))
    (tmp_path / "log.csv").write_text("\n".join(["$x<", *cells]))
    (tmp_path / "spec.toml").write_text(
        'data = { observations = ["$x<"], missing = ["NA"] }\n'
        'question = { kind = "discounted", gamma = [0, 0.5] }\nlearner.alpha = 0.001'
    )
    arguments = tmp_path / "log.csv", "--spec", tmp_path / "spec.toml", "--out", tmp_path / "out"
    code, output, _ = call(capsys, "fit", *arguments)
    assert code == 0 and "persistence wins" in output and "A baseline beats the network" in output
    assert (tmp_path / "out" / "predictions.png").exists()

    y, seen = table(tmp_path / "out" / "predictions.csv")[1], np.where(gap, np.nan, level)
    for node, (name, gamma, span) in enumerate([("gamma=0", 0, 1), ("gamma=0.5", 0.5, 14)]):
        errors = []
        for t in range(1, 120 - span):
            actual = np.average(seen[t + 1 : t + 1 + span], weights=gamma ** np.arange(span))
            guesses = y[t, node], level[t - gap[t]], np.nanmean(seen[: t + 1])
            errors.append(np.subtract(guesses, actual) ** 2)
        expected = np.sqrt(np.nanmean(errors, 0))
        np.testing.assert_allclose(scores(tmp_path / "out")[f"$x<|{name}"], expected, rtol=1e-3)


def test_the_default_beats_persistence_far_from_zero_and_goes_on_from_version_2(tmp_path):
    """The fixture saw the first 300 rows, with a belief of 4 units for the category."""
    rng = np.random.default_rng(0)
    pressure = 1000 + np.sin(np.arange(600) / 7) + 0.02 * rng.normal(size=600)
    log = {"pressure": pressure, "wind": np.array(list("nes"))[np.arange(600) // 2 % 3]}
    stored = shutil.copytree(DATA / "model_v2", tmp_path / "stored")
    tail = {name: values[300:] for name, values in log.items()}
    report = jt.fit(tail, out=tmp_path / "tail", resume=stored)
    last = table(tmp_path / "tail" / "predictions.csv")[1][-1]
    np.testing.assert_allclose(last, np.loadtxt(stored / "unbroken.txt"), atol=1e-6)
    assert [(s.name, s.horizon) for s in report.scores] == [(n, "next step") for n in log]
    assert all(s.rmse < 0.5 * s.persistence_rmse for s in report.scores)
    predicted = jt.predict(tail, stored, tmp_path / "predicted")
    assert all(s.rmse < 0.5 * s.persistence_rmse for s in predicted.scores)


@pytest.mark.slow
@pytest.mark.skipif(not SENSORS.is_dir(), reason="needs the public logs in ../shared/sensors")
@pytest.mark.parametrize(
    ("name", "prototype"),
    [
        ("ETTh1", 0.91),
        ("nab_machine_temperature_system_failure", 0.95),
        ("nab_nyc_taxi", 0.71),
        ("wall24", 0.96),
    ],
)
def test_public_sensor_logs(tmp_path, name, prototype):
    spec = {"question": {"kind": "discounted", "gamma": [0, 0.9, 0.99]}}
    report = jt.fit(SENSORS / f"{name}.csv", spec, tmp_path)
    errors = np.array([score[2:] for score in report.scores]).reshape(3, -1, 3)
    ratios = errors[..., :1] / errors[..., 1:]
    assert ratios[0, :, 0].mean() <= prototype and ratios[0, :, 0].max() <= 1.05
    assert (ratios[1:].mean(1) < 1).all()
