import re

import jax
import numpy as np
import pytest
import xarray
from helpers import DATA, ROOT, call, command, rows

from jtdnet.display.page import write_report
from jtdnet.experiments import figure2, gradient, published, tables, traces
from jtdnet.experiments.common import Request, values_agree
from jtdnet.formats.output import sole_writer
from jtdnet.spec.fields import read_toml
from jtdnet.sweeps.results import Statistic
from jtdnet.tuned import compiling


def check_table(folder, name, runs):
    """Each cell within 4 standard errors of the independent value over 10,000 runs."""
    ours, reference = rows(folder / f"{name}.csv"), rows(DATA / f"{name}.csv")
    assert list(ours[0]) == ["steps", "horizon", "method", "value", "se", "published"]
    for cell, known in zip(ours, reference, strict=True):
        assert list(cell.values())[:3] == list(known.values())[:3]
        assert float(cell["published"]) == float(known["published"])
        se = float(known["se_at_100_runs"]) * (100 / runs + 100 / 10_000) ** 0.5
        value, expected = float(cell["value"]), float(known["expected"])
        if name == "table2":
            # The mean square has a sampling error that falls as 1 / sqrt(runs); near 0 its root has
            # not. At 100 runs, the root's error e means about e^2 + 2 e expected for the square.
            error = float(known["se_at_100_runs"])
            se *= error + 2 * expected
            value, expected = value**2, expected**2
        assert abs(value - expected) < 4 * se, cell


def check_curves(folder):
    results = xarray.load_dataset(folder / "figure2" / "results.nc")
    for known in rows(DATA / "figure2.csv"):
        depth, alpha, step, rmse, spread, empirical = map(float, known.values())
        runs = results.sel({"question.depth": depth, "learner.alpha": alpha, "step": step})
        share = (1 / runs.sizes["seed"] + 1 / 200) ** 0.5
        # The reference has four decimals, and no spread for the empirical error.
        assert abs(runs.rmse.mean() - rmse) < 4 * (spread + 5e-5) * share + 5e-5, known
        spread = max(spread, float(runs.empirical_rmse.std()))
        assert abs(runs.empirical_rmse.mean() - empirical) < 4 * spread * share + 5e-5, known


def test_one_table_at_full_size(tmp_path, capsys):
    code, out, _ = call(capsys, "reproduce", "table3", "--out", tmp_path)
    assert code == 0 and "53.48" in out and out.count(" agrees \n") == 2
    check_table(tmp_path, "table3", 100)


@pytest.mark.slow
def test_the_main_job_at_full_size(tmp_path):
    done = command("reproduce", "--out", tmp_path)
    assert done.returncode == 0, done.stderr
    assert "53.48" in done.stdout and "\x1b" not in done.stderr
    for name in "table1", "table2", "table3":
        check_table(tmp_path, name, 100)
    check_curves(tmp_path)
    titles = re.findall(r"^(\w+ \d):", done.stdout, re.MULTILINE)
    assert titles == ["Figure 2", "Table 1", "Table 2", "Table 3"]
    results = xarray.load_dataset(tmp_path / "figure2" / "results.nc")
    last = results.rmse.sel({"question.depth": 4, "learner.alpha": 0.25}).values[:, -1]
    assert re.search(rf"^ +4 +0.25 +{last.mean():.5f}", done.stdout, re.MULTILINE)
    page = (tmp_path / "report.html").read_text(encoding="utf-8")
    assert (
        page.count("<table>") == 5 and page.count('src="data:image/png') == page.count("src=") == 3
    )


@pytest.mark.slow
@pytest.mark.parametrize("seed", [1000, 20_000, 987_654])
def test_other_seeds_and_many_runs(tmp_path, capsys, seed):
    tables = "table1", "table2", "table3"
    assert (
        call(capsys, "reproduce", *tables, "--out", tmp_path, "--seed", seed, "--runs", 5000)[0]
        == 0
    )
    for name in tables:
        check_table(tmp_path, name, 5000)
    assert call(capsys, "reproduce", "figure2", "--out", tmp_path, "--seed", seed)[0] == 0
    check_curves(tmp_path)


def test_a_folder_that_refuses_the_sweep_keeps_its_tables(tmp_path, capsys):
    (tmp_path / "table2.csv").write_text("old")
    with sole_writer(tmp_path / "figure2"):
        code, out, error = call(capsys, "reproduce", "table2", "figure2", "--out", tmp_path)
    assert code == 2 and "another process" in error and not out
    assert (tmp_path / "table2.csv").read_text() == "old"


def test_compiling_goes_on_without_options_that_xla_lacks(monkeypatch):
    monkeypatch.setattr(compiling, "CHEAP_OPTIONS", [{"xla_no_such_option": 1}])
    lowered = jax.jit(lambda x: 2 * x).lower(np.int32(0))
    assert compiling.with_cheap_options(lowered)(np.int32(3)) == 6


def test_the_example_spec_is_the_main_job():
    assert read_toml(ROOT / "examples" / "figure2.toml") == figure2.SPEC | {"seeds": 50}


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["tabel1"], "did you mean 'table1'"),
        (["--runs", "0"], "--runs must be between"),
        (["--runs", "many"], "--runs"),
        (["--seed", "-1"], "--seed must be between"),
        (["table1", "--out", __file__], "cannot make the folder"),
    ],
)
def test_bad_arguments(capsys, arguments, message):
    code, _, error = call(capsys, "reproduce", *arguments)
    assert code == 2 and message in error


def mean_curves(folder, measure="rmse"):
    return xarray.load_dataset(folder / "results.nc")[measure].mean("seed")


def steps_to_threshold(curves):
    return [int(c.step[c < 0.05][0]) if (c < 0.05).any() else np.inf for c in curves]


@pytest.mark.slow
def test_the_ring_spec_runs_as_it_stands(tmp_path, capsys):
    assert call(capsys, "sweep", ROOT / "examples" / "ring.toml", "--out", tmp_path)[0] == 0
    assert steps_to_threshold(mean_curves(tmp_path)) == pytest.approx(
        [57_500, 13_000, 9000], rel=0.15
    )


@pytest.mark.slow
def test_traces(tmp_path, capsys):
    assert call(capsys, "reproduce", "traces", "--out", tmp_path)[0] == 0
    independent = {
        "ring5": [57_500, 13_000, 9000],
        "ring5-ungated": [np.inf] * 3,
        "ring8": [np.inf, np.inf, 180_500],
        "cycle6": [np.inf, np.inf, 71_500, 12_500, 5500],
        "cycle6-history": [np.inf, 40_000, 8500],
    }
    for name, expected in independent.items():
        found = steps_to_threshold(mean_curves(tmp_path / "traces" / name))
        assert found == pytest.approx(expected, rel=0.15), name


@pytest.mark.slow
def test_compass(tmp_path, capsys):
    assert call(capsys, "reproduce", "compass", "--out", tmp_path)[0] == 0
    curves = mean_curves(tmp_path / "compass", "mean_node_rmse").sel(step=[100_000, 250_000])
    found = [curves.loc[alpha, lam] for alpha, lam in [(0.05, 0), (0.05, 1), (0.01, 0)]]
    np.testing.assert_allclose(found, [[0.075, 0.066], [0.070, 0.064], [0.193, 0.070]], atol=0.015)


@pytest.mark.slow
def test_gridworld(tmp_path, capsys):
    assert call(capsys, "reproduce", "gridworld", "--out", tmp_path)[0] == 0
    final = xarray.load_dataset(tmp_path / "gridworld" / "gru" / "results.nc").rmse[:, -1]
    assert len(final) == 3 and (final <= 0.02).all()


@pytest.mark.slow
def test_efficiency(tmp_path, capsys):
    assert call(capsys, "reproduce", "efficiency", "--out", tmp_path)[0] == 0
    assert steps_to_threshold([mean_curves(tmp_path / "efficiency" / "bptt")])[0] <= 1500


def verdicts(claims):
    return [claim.agrees for claim in claims]


def test_the_verdict_on_gradient_networks_follows_the_counts():
    both = gradient.claims_of({"alpha 1": 2, "alpha 3": 6}, {"GTD": 10, "TDC": 10}, 10)
    assert verdicts(both) == [True, True] and "alpha 3, it relapses in 6 of 10" in both[0].ours
    assert verdicts(gradient.claims_of({"alpha 1": 5}, {"GTD": 10, "TDC": 9}, 10)) == [False] * 2


@pytest.mark.parametrize(
    ("se", "paper", "agrees"),
    [(0.01, 1.032, True), (0.01, 1.033, False), (0, 1.0004, True), (0, 1.01, None)],
)
def test_a_value_agrees_within_the_error_of_both_studies(se, paper, agrees):
    """Student's t for 10 runs is 2.262, so 2.262 * 0.01 * sqrt(2) + 0.0005 = 0.0325 is allowed."""
    assert values_agree("values", {"cell": (1, se, paper)}, 10, 10).agrees is agrees


@pytest.mark.parametrize(
    ("mean", "expected"),
    [
        ([0.4, 0.1, 0.2, 0.01], [True, True]),
        ([0.4, 0.1, 0.11, 0.01], [True, None]),
        ([0.4, 0.3, 0.2, 0.1], [False, False]),
    ],
)
def test_the_verdict_on_figure_2_follows_the_curves(mean, expected):
    curve = Statistic(np.array(mean), np.full(4, 0.01), None, np.full(4, 50), None)
    assert verdicts(figure2.claims_of({(4, 0.1): curve}, np.arange(4))) == expected


def test_the_verdict_on_traces_follows_the_steps():
    reached = {"ring5": [9, 5, 1], "ring8": [np.inf, np.inf, 1], "cycle6": [9, 5, 1]}
    claims = traces.claims_of(reached | {"cycle6-history": [np.inf] * 3})
    assert verdicts(claims) == [True, True, False, False, True, False]


def test_a_report_opens_with_its_verdicts(tmp_path):
    paper = published.TABLES["table3"]
    cells = {key: (value, 0.1) for key, value in paper.items()} | {(50, "all", "TD"): (60, 0.1)}
    section = tables.write_table(tables.PaperTable("table3", "T", "", cells), Request(tmp_path))
    write_report(tmp_path / "report.html", "title", [section])
    first = (tmp_path / "report.html").read_text(encoding="utf-8").partition("</table>")[0]
    assert first.count("<td>differs") == 2 and "7 alike, 1 apart, most of all TD at 50" in first


@pytest.mark.slow
def test_gradient(tmp_path, capsys):
    code, out, _ = call(capsys, "reproduce", "gradient", "--out", tmp_path)
    assert code == 0
    for name, label in ("2004", "2004 rule"), ("gtd", "GTD"), ("tdc", "TDC"):
        trials, runs = (
            xarray.load_dataset(tmp_path / "gradient" / folder / "results.nc")
            for folder in (f"{name}-choice", name)
        )
        assert not set(trials.seed.values) & set(runs.seed.values)
        final = (runs.empirical_rmse[..., -1] ** 2).mean()
        assert re.search(rf"^ +{label} +alpha.* {final:.3f}", out, re.MULTILINE)
