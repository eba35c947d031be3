import json
import shutil

import numpy as np
import pytest
from helpers import DATA, call, rows, slow_except, table

import jtdnet as jt
from jtdnet.formats.output import read_arrays, write_arrays
from jtdnet.running import forms
from jtdnet.spec.fields import read_toml

WALK = read_toml(DATA / "walk.toml")


def predictions(folder):
    return table(folder / "predictions.csv")[1]


def halves(tmp_path, text, cut):
    header, *lines = text.splitlines(keepends=True)
    (tmp_path / "head.csv").write_text("".join([header, *lines[:cut]]))
    (tmp_path / "tail.csv").write_text("".join([header, *lines[cut:]]))
    return tmp_path / "head.csv", tmp_path / "tail.csv"


@pytest.fixture(scope="module")
def fitted(tmp_path_factory):
    folder = tmp_path_factory.mktemp("model")
    jt.fit(DATA / "walk.csv", WALK, folder)
    return folder


@pytest.mark.parametrize("name", slow_except(["walk", "ring", "figure1a"], "walk", "ring"))
def test_reference_logs_in_two_halves(tmp_path, capsys, name):
    names, expected = table(DATA / f"{name}.expected.csv")
    head, tail = halves(tmp_path, (DATA / f"{name}.csv").read_text(), 150)
    spec, out = ("--spec", DATA / f"{name}.toml"), tmp_path / "out"
    code, output, _ = call(capsys, "fit", head, *spec, "--out", out)
    assert code == 0 and "running mean" in output and (out / "curve.png").exists()
    first = predictions(out)
    assert call(capsys, "fit", tail, *spec, "--out", out, "--resume", out)[0] == 0
    assert table(out / "predictions.csv")[0] == names
    assert read_arrays(out / "model.previous.npz")[0]["rows"] == 150
    assert call(capsys, "predict", tail, "--model", out, "--out", out)[0] == 2
    np.testing.assert_allclose(np.vstack([first, predictions(out)]), expected, rtol=0, atol=1e-8)


@pytest.mark.slow
@pytest.mark.parametrize("cut", [20, 25])
def test_resuming_a_gru_within_or_between_episodes(tmp_path, monkeypatch, cut):
    monkeypatch.setattr(forms, "CHUNK", 5)
    values = np.random.default_rng(0).normal(size=50)
    text = "episode,value\n" + "".join(f"{i // 10},{v}\n" for i, v in enumerate(values))
    (tmp_path / "log.csv").write_text(text)
    spec = {
        "data": {"observations": ["value"], "episode": "episode"},
        "answer": {"kind": "gru", "units": 4, "output": "identity"},
        "learner": {"kind": "bptt", "truncation": 4, "interval": 3, "decay_steps": 100},
    }
    whole = jt.fit(tmp_path / "log.csv", spec, tmp_path / "whole")
    head, tail = halves(tmp_path, text, cut)
    jt.fit(head, spec, tmp_path / "head")
    resumed = jt.fit(tail, spec, tmp_path / "tail", resume=tmp_path / "head")
    assert whole.rows == 50 and resumed.rows == 50 - cut
    np.testing.assert_array_equal(
        predictions(tmp_path / "tail"), predictions(tmp_path / "whole")[cut:]
    )


def test_episodes_and_both_errors_by_hand(tmp_path):
    (tmp_path / "log.csv").write_text("run,v\na,8\na,4\nb,100\nb,6\n")
    spec = {
        "data": {"observations": ["v"], "episode": "run"},
        "question": {"kind": "chain", "depth": 1},
        "answer": {"features": ["bias"], "output": "identity"},
        "learner": {"alpha": 0.5},
    }
    report = jt.fit(tmp_path / "log.csv", spec, tmp_path / "out")
    # Each episode's first row is no one's target. The running mean guesses 8, and then 112 / 3.
    assert predictions(tmp_path / "out")[:, 0].tolist() == [0, 2, 2, 4]
    assert report.empirical_rmse == pytest.approx(4)
    assert report.running_mean_rmse == pytest.approx(((4**2 + (112 / 3 - 6) ** 2) / 2) ** 0.5)


def test_predict_holds_the_weights_still(fitted, tmp_path, capsys):
    before = (fitted / "model.npz").read_bytes()
    assert call(capsys, "predict", DATA / "ring.csv", "--model", fitted, "--out", tmp_path)[0] == 0
    weights, y, expected = np.load(fitted / "model.npz")["learner.weights"], np.zeros(14), []
    for row in rows(DATA / "ring.csv"):
        pair = np.eye(4)[2 * "LR".index(row["action"]) + int(row["bit"])]
        expected.append(y := 1 / (1 + np.exp(-weights @ np.concatenate([[1], pair, y]))))
    np.testing.assert_allclose(predictions(tmp_path), expected, atol=1e-8)
    assert (fitted / "model.npz").read_bytes() == before and not (tmp_path / "model.npz").exists()


@pytest.mark.parametrize(
    ("last_row", "change", "message"),
    [
        ("U,0", {}, r"row 302, column 'action': unknown action 'U'.*never seen"),
        ("L,0.5", {}, "row 302, column 'bit': 0.5 is not 0 or 1"),
        ("L,", {}, "row 302, column 'bit': the value is missing"),
        ("L,0", {"question": {"depth": 2}}, "question.depth was 3 and is now 2"),
        ("L,0", {"learner": {"kind": "td", "lambda": 0.5}}, "learner.lambda was not set"),
        ("L,0", {"steps": 5}, "unknown key 'steps'"),
    ],
)
def test_a_refused_fit_leaves_the_model_whole(fitted, tmp_path, last_row, change, message):
    (tmp_path / "log.csv").write_text((DATA / "walk.csv").read_text() + last_row)
    before = {path: path.read_bytes() for path in fitted.iterdir()}
    with pytest.raises(jt.InputError, match=message):
        jt.fit(tmp_path / "log.csv", WALK | change, fitted, resume=fitted)
    assert before == {path: path.read_bytes() for path in fitted.iterdir()}


def test_a_fit_that_diverges_leaves_the_model_whole(fitted):
    before = {path: path.read_bytes() for path in fitted.iterdir()}
    unstable = WALK | {"answer": {"output": "identity"}, "learner": {"alpha": 1e6}}
    with pytest.raises(jt.InputError, match=r"row \d+: the predictions diverged; lower"):
        jt.fit(DATA / "walk.csv", unstable, fitted)
    assert before == {path: path.read_bytes() for path in fitted.iterdir()}


def test_a_value_that_the_output_cannot_reach(tmp_path):
    (tmp_path / "log.csv").write_text("action,bit\nL,0.5\nR,7\n")
    with pytest.raises(
        jt.InputError, match=r'row 3, column \'bit\': 7 is outside.*output = "identity"'
    ):
        jt.fit(tmp_path / "log.csv", WALK, tmp_path / "out")


def test_names_stay_text_and_the_log_is_never_overwritten(tmp_path):
    (log := tmp_path / "predictions.csv").write_text('a,=1+1\n"<b>,",1\nx,0\n')
    spec = {"data": {"action": "a", "observations": ["=1+1"]}, "question": {"depth": 1}}
    spec |= {"learner": {"alpha": 0.02}}
    jt.fit(log, spec, tmp_path / "out")
    assert table(tmp_path / "out" / "predictions.csv")[0] == ("'=1+1|<b>,", "'=1+1|x")
    with pytest.raises(jt.InputError, match="would be overwritten"):
        jt.fit(log, spec, tmp_path)


def test_damaged_pickled_and_newer_models_are_refused(fitted, tmp_path):
    header, arrays = read_arrays(fitted / "model.npz")
    path = tmp_path / "model.npz"
    no_weights = {name: array for name, array in arrays.items() if name != "learner.weights"}
    encoded = np.frombuffer(json.dumps(header).encode(), np.uint8)
    for write, message in [
        (lambda: path.write_bytes((fitted / "model.npz").read_bytes()[:-99]), "is damaged"),
        (lambda: np.savez(path, header=encoded, extra=np.array([{}])), "is damaged"),
        (lambda: write_arrays(path, header | {"format_version": 99}, arrays), "upgrade jtdnet"),
        (lambda: write_arrays(path, header, {}), "running_mean is missing"),
        (lambda: write_arrays(path, header, no_weights), "learner.weights is missing"),
        (path.unlink, "holds no model.npz"),
    ]:
        write()
        with pytest.raises(jt.InputError, match=message):
            jt.predict(DATA / "walk.csv", tmp_path, tmp_path / "out")


def test_a_stored_version_1_model_resumes(tmp_path):
    """The fixture was fitted on the first 150 rows of the ring log."""
    stored = shutil.copytree(DATA / "model_v1", tmp_path / "stored")
    _, tail = halves(tmp_path, (DATA / "ring.csv").read_text(), 150)
    jt.fit(tail, DATA / "ring.toml", tmp_path / "out", resume=stored)
    expected = table(DATA / "ring.expected.csv")[1][150:]
    np.testing.assert_allclose(predictions(tmp_path / "out"), expected, atol=1e-8)
