"""Programs written against release 0.1, and what it stored, work as they did."""

import json
import shutil

import numpy as np
import program_0_1
import pytest
from helpers import DATA, table
from stored_0_1 import FITS, SWEEPS, write_logs

import jtdnet as jt
from jtdnet.spec.kinds import KINDS

STORED = DATA / "release_0_1"
PROGRAM, WENT_ON = (json.loads((STORED / f).read_text()) for f in ("program.json", "stored.json"))


@pytest.mark.parametrize("name", PROGRAM["interface"])
def test_arguments_and_fields_stay_and_new_ones_are_optional(name):
    released, today = PROGRAM["interface"][name], program_0_1.interface(getattr(jt, name))
    assert name in jt.__all__
    by_position = [argument[0] for argument in released if argument[1] == "POSITIONAL_OR_KEYWORD"]
    assert [argument[0] for argument in today[: len(by_position)]] == by_position
    found = {argument: (kind, default) for argument, kind, default in today}
    for argument, kind, default in released:
        kind_today, default_today = found.pop(argument)
        assert kind_today == kind and default in (None, default_today), argument
    assert all(default is not None for _, default in found.values())


def test_spec_keys_stay():
    for section, kinds in PROGRAM["spec_keys"].items():
        for kind, keys in kinds.items():
            assert set(keys) <= set(KINDS[section][kind].names())


@pytest.mark.parametrize("part", program_0_1.PARTS, ids=lambda part: part.__name__)
def test_a_program_gives_the_same_numbers(part, tmp_path):
    if "gymnax" in part.__name__:
        pytest.importorskip("gymnax")
    float32 = part.__name__ in ("files", "with_gymnax")
    found = program_0_1.numbers(part, tmp_path)
    np.testing.assert_allclose(found, PROGRAM[part.__name__], atol=1e-6 if float32 else 1e-9)


@pytest.mark.parametrize("name", SWEEPS)
def test_an_unfinished_sweep_goes_on(name, tmp_path):
    if "gymnax" in name:
        pytest.importorskip("gymnax")
    results = jt.sweep(SWEEPS[name], shutil.copytree(STORED / name, tmp_path / name))
    np.testing.assert_allclose(results.empirical_rmse, WENT_ON[name], atol=1e-5)


def test_a_changed_object_is_still_refused_after_an_upgrade(tmp_path):
    folder = shutil.copytree(STORED / "sweep_objects", tmp_path / "stored")
    other = {"learner": {"kind": jt.monte_carlo, "alpha": 0.5}}
    with pytest.raises(jt.InputError, match="code was"):
        jt.sweep(SWEEPS["sweep_objects"] | other, folder)


@pytest.mark.parametrize("name", FITS)
def test_a_model_resumes_and_predicts(name, tmp_path):
    _, log = write_logs(tmp_path)
    reports = {
        "resumed": jt.fit(log, FITS[name], tmp_path / "resumed", resume=STORED / name),
        "predicted": jt.predict(log, STORED / name, tmp_path / "predicted"),
    }
    for use, report in reports.items():
        last = table(tmp_path / use / "predictions.csv")[1][-1]
        np.testing.assert_allclose([*report[2:], *last], WENT_ON[name][use], atol=1e-8)
