"""A frame's own types, and the headers that pandas writes."""

import datetime

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

import jtdnet as jt
from jtdnet.recorded.guess import guessed_data
from jtdnet.recorded.schema import Data, Schema
from jtdnet.recorded.survey import Survey

MODES, SECONDS = [30, 10, 20] * 4, [1.5, 0.25, 90.0] * 4
FRAME = pd.DataFrame(
    {
        "mode": pd.Categorical(MODES),
        "lap": pd.to_timedelta(SECONDS, unit="s"),
        "since": pd.to_timedelta(np.arange(12) ** 2, unit="s"),
        "when": pd.period_range("2024Q1", periods=6, freq="Q").repeat(2),
    }
).set_index([np.arange(12) ** 2 % 7, pd.Index([4] * 6 + [9] * 6, name="batch")])


def read(log, known=None, **data):
    survey = Survey(log, Data(**data or guessed_data(log)), known)
    ((experience, _),) = survey.batches(99)
    return survey.schema.space(survey.data).observations, experience


@pytest.fixture(params=["frame", "dict", "parquet"])
def log(request, tmp_path):
    FRAME.to_parquet(tmp_path / "log")
    return {"frame": FRAME, "dict": dict(FRAME.items()), "parquet": tmp_path / "log"}[request.param]


@pytest.mark.parametrize("data", [{}, {"observations": ["mode", "lap"]}])
def test_types_are_heeded(log, data):
    names, experience = read(log, **data)
    assert names == ("mode=10", "mode=20", "mode=30", "lap")
    expected = np.c_[np.equal.outer(MODES, [10, 20, 30]), SECONDS]
    np.testing.assert_array_equal(experience.observation, expected)
    with pytest.raises(jt.InputError, match="'when': it holds time stamps"):
        read(log, observations=["when"])


def test_a_spec_or_a_model_overrides_the_types(log):
    columns = {"observations": ["mode", "lap"]}
    names, experience = read(log, **columns, real=["mode"], categories=["lap"])
    assert len(names) == 4 and experience.observation[:, 0].tolist() == MODES
    labels = [str(span) for span in FRAME["lap"].to_numpy()[:3]]
    _, experience = read(log, Schema({"lap": labels}, ["mode"]), **columns)
    np.testing.assert_array_equal(experience.observation, np.c_[MODES, np.tile(np.eye(3), (4, 1))])


def test_a_named_index_can_be_asked_for():
    _, experience = read(FRAME, observations=["lap"], episode="batch")
    assert np.flatnonzero(experience.first).tolist() == [0, 6]


def test_arrow_and_python_types_with_gaps(tmp_path):
    spans = [datetime.timedelta(minutes=1), None, datetime.timedelta(milliseconds=500)]
    columns = {"mode": pa.array([7, 5, None]).dictionary_encode(), "lap": spans}
    pq.write_table(pa.table(columns), tmp_path / "log")
    for log in columns, tmp_path / "log", pa.table(columns).to_pandas(types_mapper=pd.ArrowDtype):
        names, experience = read(log, observations=["mode", "lap"], missing=[])
        assert names == ("mode=5", "mode=7", "lap")
        assert experience.observation.tolist() == [[0, 1, 60], [1, 0, 60], [1, 0, 0.5]]
        assert experience.missing.sum(0).tolist() == [1, 1, 1]


WEATHER = ["fog", "rain", "sun", "rain"]
DAYS, WORDS = pd.date_range("2024-01-01", periods=4), ["mon", "tue", "wed", "thu"]


@pytest.mark.parametrize("title", ["", "Station\n"])
@pytest.mark.parametrize("sep", ",;\t| ")
@pytest.mark.parametrize("index", [[DAYS], [WORDS], [DAYS, WORDS], [WORDS, WORDS, range(4)]])
def test_an_index_without_names(tmp_path, index, sep, title):
    frame = pd.DataFrame({"weather": WEATHER}, pd.MultiIndex.from_arrays(index))
    (tmp_path / "log").write_text(title + frame.to_csv(sep=sep))
    names, experience = read(tmp_path / "log")
    assert [names[at] for at in experience.observation.argmax(1)] == [
        f"weather={w}" for w in WEATHER
    ]


@pytest.mark.parametrize(
    ("header", "name"),
    [
        ("date,,weather", "weather"),
        (",,0", "0"),
        (",,Station\ndate,day,weather", "weather"),
        ("Station,,\n,,weather", "weather"),
    ],
)
def test_other_headers_above_text(tmp_path, header, name):
    index = pd.MultiIndex.from_arrays([DAYS, WORDS])
    (tmp_path / "log").write_text(f"{header}\n" + pd.Series(WEATHER, index).to_csv(header=False))
    names, experience = read(tmp_path / "log")
    assert names[-3:] == (f"{name}=fog", f"{name}=rain", f"{name}=sun")
    assert experience.observation[:, -3:].argmax(1).tolist() == [0, 1, 2, 1]


def test_a_header_with_no_cell_for_the_index_is_refused(tmp_path):
    frame = pd.DataFrame({"day": WORDS, "weather": WEATHER}, DAYS)
    frame.to_csv(tmp_path / "log", index_label=False)
    with pytest.raises(jt.InputError, match="row 2: 3 cells, but the header has 2"):
        Survey(tmp_path / "log", Data(**guessed_data(tmp_path / "log")))


@pytest.mark.parametrize("first", ["inf", "about 3"])
def test_a_bad_first_value_is_no_header(tmp_path, first):
    (tmp_path / "log").write_text(f",level\n2024-01-01,{first}\n2024-01-02,1.5\n2024-01-03,2.5\n")
    with pytest.raises(jt.InputError, match="row 2, column 'level'"):
        read(tmp_path / "log")


def test_dates_without_a_name_in_the_last_column(tmp_path):
    pd.DataFrame({"weather": WEATHER, "": DAYS}).to_csv(tmp_path / "log", index=False)
    assert read(tmp_path / "log")[1].observation.argmax(1).tolist() == [0, 1, 2, 1]
