"""Logs from other programs, in other containers, and with no spec."""

import gzip
import io
import sys
import zipfile

import numpy as np
import pandas as pd
import pytest
from helpers import ROOT, call, table

import jtdnet as jt
from jtdnet.recorded.guess import guessed_data
from jtdnet.recorded.schema import Data
from jtdnet.recorded.survey import Survey
from jtdnet.spec.fields import read_toml

COLUMNS = {"move": [1, 0, 1], "level": [0.5, -20.25, 1e-7]}
CLEAN = "move,level\n1,0.5\n0,-20.25\n1,1e-7\n"
CHEAP = {"learner": {"alpha": 0.02}}


def survey(tmp_path, log, **data):
    if isinstance(log, str | bytes):
        (tmp_path / "log").write_bytes(log if isinstance(log, bytes) else log.encode())
        log = tmp_path / "log"
    return Survey(log, Data(**{"observations": ["level"], "action": "move"} | data))


def saved(**options):
    np.savetxt(file := io.StringIO(), np.transpose(list(COLUMNS.values())), **options)
    return file.getvalue()


def workbook():
    with zipfile.ZipFile(file := io.BytesIO(), "w") as archive:
        archive.writestr("xl/workbook.xml", "")
    return file.getvalue()


@pytest.mark.parametrize(
    "log",
    [
        saved(header="move level"),
        saved(header="Run 3\nmove level", footer="the end", fmt="%14.7f"),
        saved(header="move,level", delimiter=","),
        saved(header="move\tlevel", delimiter="\t", comments=""),
        '"move" "level"\n"1" 1 0.5\n"2" 0 -20.25\n"3" 1 1e-07\n',
        '"move","level"\n"a",1,0.5\n"b",0,-20.25\n"c",1,1e-07\n',
        '"move","level",\n"1",1,0.5,\n"2",0,-20.25,\n"3",1,1e-07,\n',
        '"move","level"\n"1","0.5",\n"0","-20.25",\n"1","1e-07",\n',
        "move level\n1 1 0.5 \n2 0 -20.25 \n3 1 1e-07 \n",
        '"";"move";"level"\n"1";1;0,5\n"2";0;-20,25\n"3";1;1e-07\n',
        "move,level,,\n1,0.5\n0,-20.25,,\n1,1e-7,,\n",
        gzip.compress(CLEAN.encode("utf-16"), mtime=0),
        COLUMNS,
        {name: np.array(values, float)[:, None] for name, values in COLUMNS.items()},
        pd.DataFrame(COLUMNS).convert_dtypes(),
        pd.DataFrame(COLUMNS).astype({"move": str}).astype({"move": "category"}).to_parquet(),
    ],
    ids=lambda log: type(log).__name__,
)
def test_the_same_log_from_elsewhere(tmp_path, log):
    found = survey(tmp_path, log)
    ((experience, _),) = found.batches(9)
    assert found.schema.space(found.data) == jt.Space(["0", "1"], ["level"], real=["level"])
    assert experience.action.tolist() == COLUMNS["move"]
    assert experience.observation[:, 0].tolist() == COLUMNS["level"]
    given = tmp_path / "log" if isinstance(log, str | bytes) else log
    assert guessed_data(given) == {"observations": ["move", "level"]}


def test_what_may_be_row_names_is_not_passed_in_silence(tmp_path, caplog):
    survey(tmp_path, "move,level,\n1,0,2.5,\n2,1,3.5,\n3,0,4.5,\n")
    assert "if the first cell is a row name" in caplog.text


def test_one_column_from_r(tmp_path):
    ((experience, _),) = survey(tmp_path, '"level"\n"1" 20.5\n"2" 7\n', action=None).batches(9)
    assert experience.observation.tolist() == [[20.5], [7]]


@pytest.mark.parametrize(
    ("log", "message"),
    [
        ("move;gas;level;wet;;\n1;7;3,5;5;;\n2;3,8;5;;\n1;7;3,9;5;;\n", "row 3: 5 cells"),
        ("move,gas,level,wet\n1,7,3,5,\n2,3,5,\n1,7,3,5,\n", "row 3: 4 cells, but most have 5"),
        ("move,gas,level,\n1,7,3,x\n2,3,5\n1,7,3,x\n", "row 3: 3 cells"),
        ("move,level,,\n1,3,,\n2,3,5,,\n1,3,,\n", "row 3: 5 cells, but most have 4"),
        ("move,level\n1,20,5\n2,20,7\n", "row 2: 3 cells, but the header has 2"),
        ("0.5,1.5,left\n0.25,1.75,right\n", "row 1: the file seems to have no header"),
        (saved(), "row 1: the file seems to have no header"),
        ("move,level\n0,[1.5e-02 2.5e-01]\n", "row 2, column 'level': the cell holds an array"),
        ('move,level\n0,"tensor([-0.5,  0.25])"\n', "the cell holds an array"),
        ({"move": [0, 1], "level": [np.ones(2), np.ones(3)]}, "the cell holds an array"),
        ({"move": [0, 1], "level": np.ones((2, 3))}, r"name each, as 'level\[0\]'"),
        ({"move": [0, 1], "level": [1]}, "column 'level': 1 values, but another has 2"),
        ({"move": [0, 1], "level": [1, np.inf]}, "row 2, .* not a plain, finite number"),
        ([1, 2], "a log is a path"),
        (workbook(), "is a workbook"),
        (gzip.compress(CLEAN.encode(), mtime=0)[:-9], "damaged or cut short"),
        (pd.DataFrame(COLUMNS).to_parquet()[:-9], "cannot be read as Parquet"),
    ],
    ids=lambda value: type(value).__name__,
)
def test_refusals(tmp_path, log, message):
    with pytest.raises(jt.InputError, match=message):
        survey(tmp_path, log)


def test_parquet_without_its_extra(tmp_path, monkeypatch):
    content = pd.DataFrame(COLUMNS).to_parquet()
    monkeypatch.setitem(sys.modules, "pyarrow", None)
    with pytest.raises(jt.InputError, match=r"jtdnet\[parquet\]"):
        survey(tmp_path, content)


def test_a_guessed_code_page_names_the_key(tmp_path, caplog):
    survey(tmp_path, "move,level\n开门,1\nwait,0\n".encode("gbk"))
    assert "set data.encoding" in caplog.text


@pytest.mark.parametrize("kind", [dict, pd.DataFrame, lambda d: pd.DataFrame(d).to_parquet()])
def test_nulls_are_gaps_only_if_asked(tmp_path, kind):
    level = np.array([2, np.nan, -9.9], np.float32)
    log = kind({"level": level, "colour": pd.Categorical(["red", "blue", None])})
    data = {"observations": ["level", "colour"], "action": None}
    with pytest.raises(jt.InputError, match=r"row 2, column 'level'.*data\.missing"):
        survey(tmp_path, log, **data)
    assert survey(tmp_path, log, **data, missing=[]).gaps == {"level": 1, "colour": 1}
    assert survey(tmp_path, log, **data, missing=[-9.9]).gaps == {"level": 2, "colour": 1}


@pytest.mark.parametrize("seed", range(4))
def test_a_damaged_table_is_read_or_refused(tmp_path, seed):
    rng, outcomes = np.random.default_rng(seed), set()
    pieces = [*',;\t| "\n\r#.-e[\0é1', "NA", "move", "level", "1e999", "\uffff", "\r\n", ""]
    starts = [CLEAN, saved(header="move level"), '"move" "level"\n"1" 1 0.5\n"2" 0 2\n', "level\n1"]
    for _ in range(150):
        text = starts[seed]
        for _ in range(rng.integers(1, 5)):
            at = rng.integers(len(text) + 1)
            text = text[:at] + pieces[rng.integers(len(pieces))] + text[at + rng.integers(3) :]
        (tmp_path / "log").write_bytes(text.encode(rng.choice(["utf-8", "utf-16"])))
        named = {"observations": ["level"], "action": "move" if seed < 3 else None}
        for data in named, named | {"missing": ["", "NA"], "order": "observation_first"}, None:
            try:
                found = Survey(tmp_path / "log", Data(**data or guessed_data(tmp_path / "log")))
                ((experience, rows),) = found.batches(99)
                assert len(rows) == found.rows and np.isfinite(experience.observation).all(), text
                outcomes.add("read")
            except jt.InputError as error:
                assert str(tmp_path) in str(error), text
                outcomes.add("refused")
    assert outcomes == {"read", "refused"}


def test_what_is_left_out_without_a_spec(caplog):
    count = np.arange(30)
    signals = {"T": np.sin(count), "total": (count % 3).cumsum(), "light": ["on", "off"] * 15}
    others = {
        "when": pd.date_range("2024-01-01", periods=30, freq="h"),
        "Unnamed: 0": count,
        "time (s)": count / 10,
        "step": count % 10,
        "utc": 1.7e9 + count**2,
        "tick": 1.7e9 + 60 * count,
        "note": [f"note {n}" for n in count],
        "action": count % 2,
        "done": count % 10 == 9,
    }
    expected = {"observations": list(signals), "time": "when"}
    assert guessed_data(pd.DataFrame(others | signals)) == expected
    assert "set data.action" in caplog.text and "set data.terminal" in caplog.text


@pytest.mark.parametrize(("name", "columns"), [("ETTh1", 7), ("nab_nyc_taxi", 1), ("wall24", 24)])
def test_public_sensor_logs_need_no_spec(name, columns):
    if not (path := ROOT.parent / "shared" / "sensors" / f"{name}.csv").exists():
        pytest.skip("the public sensor logs are not beside the repository")
    found = Survey(path, Data(**guessed_data(path)))
    assert len(found.schema.real) == len(found.data.observations) == columns


def test_the_written_spec_gives_the_same_results(tmp_path, capsys, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "log.csv").write_text('n,"a ""b""",done\n1,1,0\n2,3,0\n3,2,1\n4,1,0\n')
    (tmp_path / "gap.csv").write_text('"a ""b"""\n1\n-1\n2\n')
    (tmp_path / "cheap.toml").write_text("[learner]\nalpha = 0.02")
    code, output, _ = call(capsys, "fit", "log.csv", "--spec", "cheap.toml", "--out", "one")
    assert code == 0 and "Left out 'n'" in output and 'real numbers: a "b"' in output
    assert "holds only 1, 2, 3; if these are symbols, list it in data.categories" in output
    spec = read_toml(tmp_path / "one" / "spec.toml")
    assert spec["data"]["observations"] == ['a "b"'] and spec["answer"]["features"]
    code, _, warning = call(capsys, "fit", "log.csv", "--spec", "one/spec.toml", "--out", "two")
    assert code == 0 and "'done', which is unused; to use it, set data.terminal" in warning
    one, two = (table(tmp_path / name / "predictions.csv")[1] for name in ("one", "two"))
    assert one.any() and (one == two).all()
    assert call(capsys, "fit", "log.csv", "--out", "three", "--resume", "two")[0] == 0
    assert read_toml(tmp_path / "three" / "spec.toml") == spec
    later = call(capsys, "predict", "gap.csv", "--model", "one", "--out", "p", "--missing", "-1")
    assert later[0] == 0 and 'gaps: 1 in a "b"' in later[1]


def test_a_gym_log_resumes_as_if_unbroken(tmp_path):
    rng = np.random.default_rng(0)
    log = pd.DataFrame({"x": rng.normal(size=12), "a": [0, 1] * 6, "r": rng.normal(size=12)})
    log["done"] = log.index % 4 == 3
    data = {"observations": ["x"], "action": "a", "reward": "r", "terminal": "done"}
    spec = CHEAP | {"data": data | {"order": "observation_first"}, "question": {"depth": 1}}
    assert jt.fit(log, spec, tmp_path / "whole").rows == 12
    jt.fit(log[:6], spec, tmp_path / "head")
    jt.fit(log[6:], out=tmp_path / "tail", resume=tmp_path / "head")
    whole, tail = (table(tmp_path / name / "predictions.csv")[1] for name in ("whole", "tail"))
    assert len(whole) == 12 and tail.any()
    np.testing.assert_array_equal(tail, whole[6:])
