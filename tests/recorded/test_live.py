import shutil

import numpy as np
import pandas as pd
import pytest
from helpers import DATA, slow, table

import jtdnet as jt
from jtdnet.recorded.model import FittedModel

ROWS, CUT = 90, 60
RNG = np.random.default_rng(0)
LOG = pd.DataFrame(
    {
        "time": pd.date_range("2025-01-10", periods=ROWS, freq="h").astype(str),
        "level": 20 + 3 * np.sin(np.arange(ROWS) / 4) + RNG.normal(0, 0.1, ROWS),
    }
)
LINEAR = {"learner": {"alpha": 0.01}}
# The fifth series comes after the cut, and needs more room.
SERIES = pd.concat(
    [LOG[: ROWS // 5].assign(name=n, level=LOG.level + k) for k, n in enumerate("abcd")]
    + [LOG[15:33].assign(name="e")]
).sort_index(kind="stable")
GYM = pd.DataFrame(
    {
        "level": LOG.level,
        "push": RNG.choice(["left", "right"], ROWS),
        "reward": RNG.normal(size=ROWS),
        "done": np.arange(ROWS) % 13 == 12,
    }
)
GYM_DATA = {"order": "observation_first", "observations": ["level"], "action": "push"}
CASES = {
    "default": (LOG, None),
    "absent and repeated rows": (LOG.loc[[*range(20), *range(22, 70), 69, *range(73, ROWS)]], None),
    "series": (SERIES, LINEAR),
    "gym": (GYM, LINEAR | {"data": GYM_DATA | {"reward": "reward", "terminal": "done"}}),
    "series by default": (SERIES, None),
}


def fitted(log, spec, folder, **options):
    jt.fit(log, spec, folder, **options)
    return table(folder / "predictions.csv")[1]


def stepped(model, log, learn):
    return np.array([list(model.step(row, learn).values()) for row in log.to_dict("records")])


@pytest.mark.parametrize("case", [slow(n) if "by default" in n else n for n in CASES])
def test_row_by_row_and_through_a_save_gives_one_fit(tmp_path, case):
    log, spec = CASES[case]
    whole = fitted(log, spec, tmp_path / "whole")
    fitted(log[:CUT], spec, tmp_path / "part")
    model = jt.load(tmp_path / "part")
    found = [stepped(model, log[CUT:75], True)]
    model.save(tmp_path / "saved")
    found.append(stepped(jt.load(tmp_path / "saved"), log[75:], True))
    np.testing.assert_allclose(np.concatenate(found), whole[CUT:], rtol=1e-9, atol=1e-12)
    resumed = fitted(log[75:], None, tmp_path / "resumed", resume=tmp_path / "saved")
    np.testing.assert_allclose(resumed, whole[75:], rtol=1e-9, atol=1e-12)


def test_after_a_reset_and_without_learning_it_gives_predict(tmp_path):
    fitted(LOG[:CUT], None, tmp_path / "part")
    jt.predict(LOG[CUT:], tmp_path / "part", tmp_path / "later")
    names, expected = table(tmp_path / "later" / "predictions.csv")
    model = jt.load(tmp_path / "part")
    assert model.nodes == names
    for _ in range(2):
        model.reset()
        np.testing.assert_allclose(stepped(model, LOG[CUT:], False), expected, rtol=1e-9)


def test_a_bad_row_is_refused_and_changes_nothing(tmp_path):
    whole = fitted(LOG, None, tmp_path / "whole")
    fitted(LOG[:CUT], None, tmp_path / "part")
    model, good = jt.load(tmp_path / "part"), LOG.iloc[CUT].to_dict()
    bad = {"level": {"time": good["time"]}, "warm": good | {"level": "warm"}}
    bad |= {"missing": good | {"level": None}, "date": good | {"time": "soon"}, "dict": [1, 2]}
    for cause, row in bad.items():
        with pytest.raises(jt.InputError, match=cause):
            model.step(row, learn=True)
    np.testing.assert_allclose(stepped(model, LOG[CUT:], True), whole[CUT:], rtol=1e-9)


@pytest.mark.dear
def test_a_model_of_format_3_goes_on():
    """It saw the first rows of `SERIES`. Beside it are the later predictions of one whole fit."""
    found = stepped(jt.load(DATA / "model_v3"), SERIES[CUT:], True)
    np.testing.assert_allclose(found, np.loadtxt(DATA / "model_v3" / "unbroken.txt"), rtol=1e-7)


@pytest.mark.parametrize(
    "path",
    [
        p if p.name == "model_v1" else slow(p)
        for p in sorted([*DATA.glob("release_*/model_*"), *DATA.glob("model_v[12]")])
    ],
    ids=lambda p: f"{p.parent.name}/{p.name}",
)
def test_a_released_model_goes_on_as_resuming_does(tmp_path, path):
    stored, rng = FittedModel.load(path), np.random.default_rng(0)
    data, labels = stored.settings["data"], stored.schema.labels
    names = [*data["observations"], *filter(None, map(data.get, ("action", "reward")))]
    log = pd.DataFrame({name: rng.choice(labels.get(name, [0, 1]), 12) for name in names})
    log = log.assign(
        **{data[key]: 0 for key in ("episode", "terminal", "truncated") if key in data}
    )
    shutil.copytree(path, tmp_path / "old")
    expected = fitted(log, None, tmp_path / "new", resume=tmp_path / "old")
    np.testing.assert_allclose(stepped(jt.load(path), log, True), expected, rtol=1e-5, atol=1e-7)
