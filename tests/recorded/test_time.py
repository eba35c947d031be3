"""Time stamps, series and exports' headers. Most cases need no learner: the steps show it all."""

import logging

import numpy as np
import pandas as pd
import pytest
from helpers import call, table

import jtdnet as jt
from jtdnet.recorded import reading, survey
from jtdnet.recorded.account import say_how_read
from jtdnet.recorded.guess import guessed_data, guessed_survey
from jtdnet.recorded.schema import Data

ROWS = 120
HOURS = pd.date_range("2025-01-10", periods=ROWS, freq="h")
LEVEL = (
    20 + 3 * np.sin(np.arange(ROWS) / 4) + np.random.default_rng(0).normal(0, 0.1, ROWS)
).round(3)
LOG = pd.DataFrame({"time": HOURS, "level": LEVEL})
SECONDS = (HOURS - pd.Timestamp(0)) // pd.Timedelta("1s")
SPELLINGS = {
    "iso": HOURS.strftime("%Y-%m-%dT%H:%M:%S"),
    "zone": HOURS.strftime("%Y-%m-%d %H:%M:%S+02:00"),
    "day first": HOURS.strftime("%d.%m.%Y %H:%M"),
    "month first": HOURS.strftime("%m/%d/%Y %I:%M %p"),
    "seconds": SECONDS,
    "nanoseconds": SECONDS * 10**9,
}


@pytest.fixture
def read(tmp_path, caplog, monkeypatch):
    """Saves a frame or a text, and gives its steps: values with NaN for gaps, and the rest."""
    monkeypatch.setattr(survey, "ROWS_AT_ONCE", 37)
    caplog.set_level(logging.INFO, "jtdnet")

    def steps(log, **keys):
        path = tmp_path / "log.csv"
        path.write_text(log if isinstance(log, str) else log.to_csv(index=False), "utf-8")
        if keys:
            found = survey.Survey(path, Data(**{"observations": ["level"], "time": "time"} | keys))
        else:
            found = guessed_survey(path, guessed_data(path))
        say_how_read(found)
        ((experience, _),) = found.batches(found.steps)
        gaps = False if experience.missing is None else experience.missing
        return np.where(gaps, np.nan, experience.observation).squeeze(), experience, found

    return steps


def starts(experience):
    return np.flatnonzero(experience.first).tolist()


@pytest.mark.parametrize("spelling", SPELLINGS)
@pytest.mark.parametrize("order", ["reversed", "sorted"])
def test_disorder_repeats_and_absences_in_every_spelling(read, caplog, spelling, order):
    absent = [30, 31, 77]
    log = LOG.assign(time=SPELLINGS[spelling]).drop(absent)
    log = pd.concat([log, log.loc[[5, 36, 37]]]).sort_index(ascending=False)
    values, experience, _ = read(log if order == "reversed" else log.sample(frac=1, random_state=1))
    np.testing.assert_array_equal(values, np.where(np.isin(range(ROWS), absent), np.nan, LEVEL))
    assert starts(experience) == [0]
    for said in f"were {order}", "a step is 1 h", "3 exact repeats", "3 absent rows":
        assert said in caplog.text


def test_each_key_turns_its_part_off(read):
    assert read(LOG[::-1], sort=False)[0].tolist() == LEVEL[::-1].tolist()
    assert len(read(LOG.drop([9]), fill_gaps=False)[0]) == ROWS - 1
    assert len(read(LOG.loc[[0, 1, *range(1, ROWS)]], drop_repeats=False)[0]) == ROWS + 1
    assert read(LOG[::-1], time=None)[0].tolist() == LEVEL[::-1].tolist()


def test_jitter_is_regular_and_random_times_are_not(read, caplog):
    rng = np.random.default_rng(0)
    jittered = LOG.assign(time=HOURS + pd.to_timedelta(rng.integers(-200, 200, ROWS), "s"))
    assert np.flatnonzero(np.isnan(read(jittered.drop([50]))[0])).tolist() == [50]
    at_random = LOG.assign(time=SECONDS[0] + rng.exponential(600, ROWS).cumsum().round())
    assert read(at_random)[0].tolist() == LEVEL.tolist()
    assert "irregular, so a step is a row" in caplog.text


def test_a_very_long_absence_starts_an_episode(read):
    late = LOG.assign(time=HOURS + pd.to_timedelta(400 * (np.arange(ROWS) >= 70), "D"))
    values, experience, _ = read(late)
    assert values.tolist() == LEVEL.tolist() and starts(experience) == [0, 70]
    assert starts(read(LOG.drop(range(60, 70)), longest_gap=9)[1]) == [0, 60]


@pytest.mark.parametrize("step", ["h", "10min"])
@pytest.mark.parametrize("with_zone", [False, True])
@pytest.mark.parametrize(
    ("zone", "day"),
    [
        ("Europe/Berlin", "2025-03-29 20:00"),
        ("Europe/Berlin", "2025-10-25 20:00"),
        ("America/New_York", "2025-03-08 20:00"),
        ("America/New_York", "2025-11-01 20:00"),
    ],
)
def test_a_change_of_the_clocks_is_no_fault(read, zone, day, with_zone, step):
    times = pd.date_range(day, periods=ROWS, freq=step, tz=zone)
    log = LOG.assign(time=times if with_zone else times.tz_localize(None))
    for given in log, log[::-1]:
        values, experience, _ = read(given)
        assert values.tolist() == LEVEL.tolist() and starts(experience) == [0]


def test_ambiguous_dates_are_said_to_be(read, caplog):
    times = pd.date_range("2025-03-01", periods=ROWS, freq="h")
    for spelling, first in ("%d/%m/%Y %H:%M", "day"), ("%m/%d/%Y %H:%M", "month"):
        assert read(LOG.assign(time=times.strftime(spelling)))[0].tolist() == LEVEL.tolist()
        assert f"are read {first} first" in caplog.text and "data.day_first" in caplog.text
    caplog.clear()
    read(LOG.assign(time=times.strftime("%d/%m/%Y %H:%M")), day_first=True)
    assert "day_first" not in caplog.text


def test_date_and_time_in_two_columns(read):
    log = LOG.assign(date=HOURS.strftime("%d/%m/%Y"), time=HOURS.strftime("%H.%M.%S"))
    assert read(log[::-1])[0].tolist() == LEVEL.tolist()


def long_format(names):
    return pd.concat([LOG.assign(where=name, level=LEVEL * k) for k, name in enumerate(names, 1)])


@pytest.mark.parametrize("names", [["attic", "boiler", "cellar"], [7, 8, 12]])
@pytest.mark.parametrize("layout", ["stacked", "interleaved", "shuffled"])
def test_series_are_found_and_kept_apart(read, names, layout):
    log = long_format(names)
    if layout != "stacked":
        log = log.sort_index(kind="stable")
    values, experience, found = read(
        log.sample(frac=1, random_state=0) if layout == "shuffled" else log
    )
    assert found.data.series == "where" and found.data.observations == ["level"]
    for k, name in enumerate(names, 1):
        own = experience.state == found.schema.series.index(f'["{name}"]')
        np.testing.assert_allclose(values[own], LEVEL * k)
        assert np.flatnonzero(experience.first[own]).tolist() == [0]


def test_series_that_are_not_named_are_not_shuffled_together(read):
    with pytest.raises(jt.InputError, match=r"data\.series"):
        read(long_format("ab"), time="time")


def test_series_whose_names_are_nearly_alike_get_a_warning(read, caplog):
    read(long_format(["attic", "cellar", "Attic"]))
    assert '["attic"] and ["Attic"] differ only in case' in caplog.text


def test_limits_on_series_and_gaps(read, monkeypatch):
    monkeypatch.setattr(reading, "MOST_SERIES", 2)
    with pytest.raises(jt.InputError, match=r"row 242.*limit of 2 series"):
        read(long_format("abc"), series="where")
    sparse = LOG.assign(time=SECONDS[0] + np.arange(ROWS) + 900 * (np.arange(ROWS) // 5))
    with pytest.raises(jt.InputError, match=r"absent.*data\.fill_gaps"):
        read(sparse, time="time")


BODY = LOG.to_csv(index=False, header=False)


@pytest.mark.parametrize(
    "text",
    [
        "time,level\n,°C\n" + BODY,
        "time,level\n[UTC],[m]\n" + BODY,
        '"TOA5","station","CR1000"\n"time","level"\n"TS","Deg C"\n"","Avg"\n' + BODY,
        "#group,false\n#datatype,double\n#default,\ntime,level\n" + BODY,
        "time,level\n" + BODY.replace("\n", " °C\n"),
        "time,level\n" + BODY.replace("\n", "%\n"),
    ],
    ids=["units", "brackets", "logger", "annotations", "unit in cell", "percent"],
)
def test_units_and_annotations(read, text):
    assert read(text)[0].tolist() == LEVEL.tolist()


def test_a_row_of_totals_is_named(read):
    with pytest.raises(jt.InputError, match=f"row {ROWS + 2}.*totals"):
        read("time,level\n" + BODY + "Total,2400\n")


def test_two_units_in_one_column_are_refused(read):
    with pytest.raises(jt.InputError, match="row 5"):
        read(LOG.assign(level=[f"{v} {'kW' if k == 3 else 'W'}" for k, v in enumerate(LEVEL)]))


def test_unquoted_row_names_with_an_empty_last_cell(read):
    text = "level,other\n1,0.5,\n2,0.7,3.5\n3,0.9,\n4,1.5,4.5\n"
    values = read(text, observations=["level", "other"], time=None, missing=[""])[0]
    np.testing.assert_array_equal(values.T, [[0.5, 0.7, 0.9, 1.5], [np.nan, 3.5, np.nan, 4.5]])


def test_a_large_counter_and_a_column_of_zeros_are_real(read):
    sent = 1_500_000_000 + np.random.default_rng(0).integers(1, 9000, ROWS).cumsum()
    assert read(LOG.assign(sent=sent, rain=0.0))[2].schema.real == ["level", "sent", "rain"]


def test_minus_zero_is_the_action_zero(read):
    log = LOG.assign(push=np.resize(["-1.0", "-0.0", "0.0", "1.0"], ROWS))
    assert read(log, action="push")[2].schema.labels["push"] == ["-1", "0", "1"]


@pytest.mark.parametrize("marker", [-200, -9999, 9999.9])
def test_a_marker_of_no_value_gets_a_warning(read, caplog, marker):
    read(LOG)
    assert "data.missing" not in caplog.text
    read(LOG.assign(level=np.where(np.arange(ROWS) % 30 == 7, marker, LEVEL)))
    assert f"holds {marker} in 4 rows" in caplog.text and "data.missing" in caplog.text


def predictions(log, folder, spec=None, **options):
    report = jt.fit(log, spec, folder, **options)
    return table(folder / "predictions.csv")[1], report


def test_predictions_keep_the_logs_own_rows(tmp_path):
    y, _ = predictions(LOG, tmp_path / "plain")
    mixed = pd.concat([LOG, LOG.loc[[3, 50]]]).sample(frac=1, random_state=0)
    np.testing.assert_array_equal(predictions(mixed, tmp_path / "mixed")[0], y[mixed.index])


def test_fit_takes_markers_on_the_command_line(tmp_path, capsys):
    LOG.assign(level=np.where(np.arange(ROWS) == 7, -200, LEVEL)).to_csv(tmp_path / "log.csv")
    code, *said = call(capsys, "fit", tmp_path / "log.csv", "--out", tmp_path, "--missing", "-200")
    assert code == 0 and "gaps: 1 in level" in "".join(said)


@pytest.mark.dear
def test_by_default_series_of_any_sizes_are_predicted_alike(tmp_path):
    rng, wave = np.random.default_rng(0), np.sin(np.arange(300) / 4)
    hours = pd.date_range("2025-01-10", periods=300, freq="h")
    levels = {size: size * (20 + 3 * wave + rng.normal(0, 0.1, 300)) for size in (1, 1000)}
    parts = [pd.DataFrame({"time": hours, "id": k, "level": v}) for k, v in levels.items()]
    y = predictions(pd.concat(parts), tmp_path)[0][:, 0].reshape(2, 300)
    for (size, level), own in zip(levels.items(), y, strict=True):
        # The noise alone gives 0.1, and persistence 0.55.
        assert np.sqrt(np.mean((own[99:-1] - level[100:]) ** 2)) < 0.2 * size


def test_each_series_has_its_own_state_and_baseline_and_shares_the_weights(tmp_path):
    """Beside a plain loop of TD(0) with one weight, on the last value of the row's own series."""
    log = long_format("ab").sort_index(kind="stable")
    spec = {
        "data": {"observations": ["level"], "time": "time", "series": "where"},
        "question": {"depth": 1},
        "answer": {"features": ["observation"], "output": "identity"},
        "learner": {"kind": "td", "alpha": 1e-4},
    }
    y, report = predictions(log, tmp_path, spec)
    weight, last, expected = 0.0, {}, []
    for name, level in zip(log["where"], log.level, strict=True):
        if name in last:
            weight += 1e-4 * (level - last[name][1]) * last[name][0]
        last[name] = level, weight * level
        expected.append(weight * level)
    np.testing.assert_allclose(y[:, 0], expected, rtol=1e-9)
    own = np.sqrt(np.mean(np.diff([LEVEL, 2 * LEVEL]) ** 2))
    assert report.scores[0].persistence_rmse == pytest.approx(own)
