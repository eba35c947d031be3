"""Ranking and comparing methods, against values by hand and SciPy's paired t-test."""

import json
import re

import numpy as np
import pytest
from by_hand import dataset, judged
from helpers import call, rows
from scipy import stats

import jtdnet as jt
from jtdnet.cli.summaries import show_findings

AXES = {"learner.kind": ["td", "tdc"], "learner.alpha": [0.1, 0.2]}
# The first three seeds prefer alpha 0.1 for td and 0.2 for tdc. All seven prefer the other.
SCORES = np.array(
    [
        [[1, 1, 1, 5.0, 6.1, 7.0, 8.2], [2, 2, 2, 3, 3, 3, 3]],
        [[2, 2, 2, 1, 1, 1, 1], [1, 1, 1, 4.5, 5.4, 6.6, 7.4]],
    ]
)
RUNS = dataset(SCORES[..., None], AXES)


def ends(found, name):
    return [float(found[name + end]) for end in ("_low", "_high")]


@pytest.mark.parametrize(("measure", "sign", "verdict"), [("rmse", 1, "-"), ("reward", -1, "+")])
def test_tuned_on_some_seeds_and_paired_on_the_others(measure, sign, verdict, capsys):
    runs = dataset(sign * SCORES[..., None], AXES, measure=measure)
    found, td, tdc = jt.compare(runs), sign * SCORES[0, 0, 3:], sign * SCORES[1, 1, 3:]
    assert found["learner.alpha"].values.tolist() == [0.1, 0.2] and (found.runs == 4).all()
    np.testing.assert_allclose(found.score, [td.mean(), tdc.mean()])
    second = found.sel(label="tdc")
    assert ends(second, "score") == pytest.approx(stats.ttest_1samp(tdc, 0).confidence_interval())
    assert ends(second, "difference") == pytest.approx(
        stats.ttest_rel(tdc, td).confidence_interval()
    )
    assert jt.compare(runs, baseline="tdc").difference.values == pytest.approx([sign * 0.6, 0])
    show_findings(judged(runs)[1])
    assert re.search(rf"tdc +0.2 .* \{verdict}0.60 \[.*\] +better", capsys.readouterr().out)


def test_a_difference_within_the_noise_is_unclear(capsys):
    runs = dataset([[[1], [2], [3]], [[1.2], [1.5], [2.9]]], {"learner": ["a", "b"]})
    show_findings(judged(runs)[1])
    out = capsys.readouterr().out
    assert "Reported on 3 seeds" in out and "unclear" in out  # nothing to tune, so no seed is spent


@pytest.mark.parametrize(
    ("over", "expected"), [(None, 8), ("all", 2.8), (0.5, 4), (0.6, 4), (0.61, 2.8), (0.01, 8)]
)
def test_a_score_weighs_each_bin_by_its_length(over, expected):
    runs = dataset([[1, 2, 8]], {}, steps=[100, 200, 250])
    assert jt.compare(runs, rank_over=over).score.item() == pytest.approx(expected)


def test_a_selection_of_bins_keeps_their_lengths():
    runs = dataset([[2, 8]], {}, steps=[200, 250]).assign_attrs(settings='[{"bin": 100}]')
    assert jt.compare(runs, rank_over="all").score.item() == pytest.approx(4)


def test_the_spec_chooses_between_fast_and_accurate():
    runs = dataset([[[9, 1]] * 2, [[2, 2]] * 2], {"learner.alpha": [0.1, 0.2]})
    for spec, best in ({}, 0.1), ({"rank_over": "all"}, 0.2):
        assert judged(runs, **spec)[1].ranking.outcomes[0].labels == {"learner.alpha": best}
        assert jt.compare(runs.assign_attrs(spec=json.dumps(spec)))["learner.alpha"] == best


def test_a_world_is_never_tuned_and_a_number_can_name_a_method():
    axes = {"world.states": [5, 7], "learner.lambda": [0, 1], "learner.alpha": [0.1, 0.2]}
    runs = dataset(np.stack([SCORES, 2 * SCORES[:, ::-1]])[..., None], axes)
    found = jt.compare(runs.transpose("step", "seed", ...), "learner.lambda")
    assert found["learner.alpha"].values.tolist() == [[0.1, 0.2], [0.2, 0.1]]
    np.testing.assert_allclose(found.difference.sel(label="lambda 1"), [-0.6, -1.2])


def test_divergence_loses_the_tuning_and_is_counted_in_the_report():
    scores = SCORES.copy()
    scores[0, 0, 0] = scores[1, 1, 6] = np.inf
    found = jt.compare(dataset(scores[..., None], AXES))
    assert found.score.values.tolist() == [3, np.inf] and found.diverged.values.tolist() == [0, 1]


@pytest.mark.parametrize(
    ("runs", "arguments", "message"),
    [
        (RUNS.rmse, {}, "takes the Dataset"),
        (RUNS.isel(seed=[0]), {}, "at least 2 seeds"),
        (RUNS.isel(step=[]), {}, "is empty"),
        (RUNS, {"tuning_seeds": 7}, "at least 8 seeds"),
        (RUNS, {"by": "learner.knd"}, "did you mean 'learner.kind'"),
        (RUNS, {"baseline": "gtd"}, "unknown baseline 'gtd'"),
        (RUNS, {"measure": "reward"}, "unknown measure"),
        (RUNS, {"rank_over": 10}, 'should be "end", "all" or a share'),
    ],
)
def test_bad_arguments(runs, arguments, message):
    with pytest.raises(jt.InputError, match=message):
        jt.compare(runs, **arguments)


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"compare": {"basline": "td"}}, "did you mean 'compare.baseline'"),
        ({"compare": {"by": "learner.alpha"}}, "unknown swept key"),
        ({"compare": "learner.kind"}, "must be a table"),
        ({"rank_over": ["all"]}, "rank_over = "),
    ],
)
def test_a_bad_spec_is_refused_before_it_runs(keys, message, tmp_path):
    with pytest.raises(jt.InputError, match=message):
        jt.sweep({"world": "ring"} | keys, tmp_path / "out")
    assert not (tmp_path / "out").exists()


def test_from_the_command_line(tmp_path, capsys):
    spec, out = tmp_path / "spec.toml", tmp_path / "out"
    text = 'steps = 1250\nbin = 500\nseeds = 4\nworld = "random_walk"\nanswer = "linear"\n'
    text += "sweep.learner.alpha = [0.1, 0.5]\n"
    spec.write_text(text + 'rank_over = "all"\ncompare.by = "learner.alpha"')
    code, said, _ = call(capsys, "sweep", spec, "--out", out)
    assert code == 0 and "RMSE over all steps\n" in said and "baseline" in said
    assert call(capsys, "plot", out, "--format", "svg")[0] == 0
    assert {path.stem for path in out.glob("*.svg")} == {"curves", "sensitivity", "methods"}
    assert call(capsys, "plot", out, "--format", "jpg")[0] == 2
    written = rows(out / "methods.csv")[1]
    spec.write_text(text)
    slow, fast = np.average(jt.sweep(spec, out).rmse, -1, [500, 500, 250])
    found = [float(written[name]) for name in ("difference_low", "difference_high")]
    assert found == pytest.approx(stats.ttest_rel(fast, slow).confidence_interval())
    assert not (out / "methods.csv").exists() and not (out / "methods.png").exists()
