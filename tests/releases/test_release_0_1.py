"""Programs written against release 0.1, and what it stored, work as they did."""

import json
import shutil

import numpy as np
import program_0_1
import pytest
from helpers import DATA, call, dear, rows, slow_except, table
from stored_0_1 import FITS, SWEEPS, write_logs

import jtdnet as jt
from jtdnet.formats.output import read_arrays, write_arrays
from jtdnet.spec.kinds import KINDS

STORED = DATA / "release_0_1"
PROGRAM, WENT_ON = (json.loads((STORED / f).read_text()) for f in ("program.json", "stored.json"))
PARTS = {part.__name__: part for part in program_0_1.PARTS}
PINNED_GYMNAX = {"learner": {"alpha": 0.001}}  # the default method of release 0.1


def running_mean_errors(earlier, values, unscored):
    """Overall and in the last tenth, going on from `earlier`. Release 0.1 had these wrong."""
    squares = np.full(len(values), np.nan)
    for t in set(range(len(values))) - set(unscored):
        squares[t] = np.mean((values[t] - np.vstack([earlier, values[:t]]).mean(0)) ** 2)
    return np.sqrt([np.nanmean(squares), np.nanmean(squares[-len(values) // 10 :])])


def observed(path, columns):
    def numbers(name, cell):
        return [cell == colour for colour in "rgb"] if name == "colour" else [float(cell)]

    return np.array(
        [[x for name in columns for x in numbers(name, row[name])] for row in rows(path)]
    )


def assert_interface_stays(name, released):
    today = program_0_1.interface(getattr(jt, name))
    assert name in jt.__all__
    by_position = [argument[0] for argument in released if argument[1] == "POSITIONAL_OR_KEYWORD"]
    assert [argument[0] for argument in today[: len(by_position)]] == by_position
    found = {argument: (kind, default) for argument, kind, default in today}
    for argument, kind, default in released:
        kind_today, default_today = found.pop(argument)
        assert kind_today == kind and default in (None, default_today), argument
    assert all(default is not None for _, default in found.values())


@pytest.mark.parametrize("name", PROGRAM["interface"])
def test_arguments_and_fields_stay_and_new_ones_are_optional(name):
    assert_interface_stays(name, PROGRAM["interface"][name])


def test_spec_keys_stay():
    for section, kinds in PROGRAM["spec_keys"].items():
        for kind, keys in kinds.items():
            assert set(keys) <= set(KINDS[section][kind].names())


@pytest.mark.parametrize("name", slow_except(PARTS, "own_parts", "by_hand", "with_gymnax"))
def test_a_program_gives_the_same_numbers(name, tmp_path):
    part = PARTS[name]
    if "gymnax" in part.__name__:
        pytest.importorskip("gymnax")
    float32 = part.__name__ in ("files", "with_gymnax")
    found = program_0_1.numbers(part, tmp_path)
    expected = np.array(PROGRAM[part.__name__])
    if part is program_0_1.files:
        bits = observed(DATA / "ring.csv", ["bit"])
        expected[[3, 5]] = running_mean_errors(bits[:0], bits, [0])
        expected[[7, 9]] = running_mean_errors(bits, bits, [0])
    np.testing.assert_allclose(found, expected, atol=1e-6 if float32 else 1e-9)


@pytest.mark.parametrize("name", [name for name in SWEEPS if name != "sweep_gymnax"])
def test_an_unfinished_sweep_goes_on(name, tmp_path, caplog):
    results = jt.sweep(SWEEPS[name], shutil.copytree(STORED / name, tmp_path / name))
    np.testing.assert_allclose(results.empirical_rmse, WENT_ON[name], atol=1e-5)
    assert "again" not in caplog.text and not (tmp_path / name / "superseded").exists()


def test_a_gymnax_sweep_is_computed_again_with_its_true_ends(tmp_path, caplog, capsys):
    pytest.importorskip("gymnax")
    folder = shutil.copytree(STORED / "sweep_gymnax", tmp_path / "stored")
    assert call(capsys, "plot", folder)[0] == 0
    spec = SWEEPS["sweep_gymnax"] | {"seeds": 3}
    found, afresh = jt.sweep(spec, folder), jt.sweep(spec | PINNED_GYMNAX)
    np.testing.assert_allclose(found.empirical_rmse, afresh.empirical_rmse, atol=1e-5)
    assert np.abs(found.empirical_rmse[:2] - WENT_ON["sweep_gymnax"]).max() > 1e-3
    assert "2 runs will be computed again" in caplog.text
    assert len(list(folder.glob("superseded/*"))) == 2


def test_a_block_that_release_0_1_got_wrong_is_computed_again(tmp_path, caplog):
    folder = shutil.copytree(STORED / "sweep_default", tmp_path / "stored")
    header, arrays = read_arrays(block := min(folder.glob("blocks/*")))
    write_arrays(block, header, arrays | {"values": arrays["values"] + 0.003})
    results = jt.sweep(SWEEPS["sweep_default"], folder)
    np.testing.assert_allclose(results.empirical_rmse, WENT_ON["sweep_default"], atol=1e-5)
    assert "1 run will be computed again" in caplog.text


def test_a_changed_object_is_still_refused_after_an_upgrade(tmp_path):
    folder = shutil.copytree(STORED / "sweep_objects", tmp_path / "stored")
    other = {"learner": {"kind": jt.monte_carlo, "alpha": 0.5}}
    with pytest.raises(jt.InputError, match="code was"):
        jt.sweep(SWEEPS["sweep_objects"] | other, folder)


@pytest.mark.parametrize("name", slow_except(FITS, "model_default", "model_real", others=dear))
def test_a_model_resumes_and_predicts(name, tmp_path):
    head, log = write_logs(tmp_path)
    earlier, values = (observed(path, FITS[name]["data"]["observations"]) for path in (head, log))
    firsts = np.arange(0, 120, 25 if "episode" in FITS[name]["data"] else 120)
    earlier = np.delete(earlier, firsts[firsts < 60], 0)  # the release did not count these
    reports = {
        "resumed": jt.fit(log, FITS[name], tmp_path / "resumed", resume=STORED / name),
        "predicted": jt.predict(log, STORED / name, tmp_path / "predicted"),
    }
    for use, report in reports.items():
        last = table(tmp_path / use / "predictions.csv")[1][-1]
        expected, unscored = np.array(WENT_ON[name][use]), [*firsts - 60] + [0] * (use != "resumed")
        expected[[1, 3]] = running_mean_errors(earlier, values, unscored)
        np.testing.assert_allclose([*report[2:], *last], expected, atol=1e-8)
