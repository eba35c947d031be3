"""Programs written against release 0.2, and what it stored, work as they did."""

import json
import shutil

import numpy as np
import program_0_1
import program_0_2
import pytest
from helpers import DATA, dear, slow_except, table
from stored_0_1 import write_logs
from stored_0_2 import FITS, FRESH_ADAM, MENDED, SWEEPS
from test_release_0_1 import assert_interface_stays

import jtdnet as jt
from jtdnet.formats.output import read_arrays, write_arrays
from jtdnet.recorded.schema import Data
from jtdnet.spec.kinds import KINDS

STORED = DATA / "release_0_2"
PROGRAM, WENT_ON = (json.loads((STORED / f).read_text()) for f in ("program.json", "stored.json"))
PARTS = {part.__name__: part for part in program_0_2.PARTS}


def unpacked(name, folder):
    shutil.unpack_archive(STORED / f"{name}.zip", folder)
    return folder


def test_arguments_fields_and_spec_keys_stay():
    for name, released in PROGRAM["interface"].items():
        assert_interface_stays(name, released)
    for section, kinds in PROGRAM["spec_keys"].items():
        for kind, keys in kinds.items():
            assert set(keys) <= set(KINDS[section][kind].names())
    assert set(PROGRAM["data_keys"]) <= set(Data.names())


@pytest.mark.parametrize("name", slow_except(PARTS, "gradients", "discovery"))
def test_a_program_gives_the_same_numbers(name, tmp_path):
    np.testing.assert_allclose(program_0_1.numbers(PARTS[name], tmp_path), PROGRAM[name], atol=1e-9)


@pytest.mark.parametrize(
    "name", slow_except(SWEEPS, "sweep_default", "sweep_gradient", "sweep_objects", others=dear)
)
def test_an_unfinished_sweep_goes_on(name, tmp_path, caplog):
    results = jt.sweep(SWEEPS[name], unpacked(name, tmp_path))
    np.testing.assert_allclose(results.empirical_rmse, WENT_ON[name], atol=1e-5)
    assert "again" not in caplog.text and not (tmp_path / "superseded").exists()


@pytest.mark.parametrize("name", slow_except(MENDED, "sweep_momentum", others=dear))
def test_a_sweep_that_the_release_got_wrong_is_computed_again(name, tmp_path, caplog):
    found, afresh = jt.sweep(MENDED[name], unpacked(name, tmp_path)), jt.sweep(MENDED[name])
    np.testing.assert_array_equal(found.empirical_rmse, afresh.empirical_rmse)
    assert np.abs(found.empirical_rmse - WENT_ON[name]).max() > 1e-3
    assert "2 runs will be computed again" in caplog.text


def test_a_world_that_had_the_same_fingerprint_is_refused(tmp_path):
    other = SWEEPS["sweep_objects"] | {"world": lambda: jt.gridworld(slip=0.6)}
    with pytest.raises(jt.InputError, match=r"world\.code was"):
        jt.sweep(other, unpacked("sweep_objects", tmp_path))
    assert not (tmp_path / "superseded").exists()


def test_a_block_that_another_world_added_is_computed_again(tmp_path, caplog):
    header, arrays = read_arrays(block := min(unpacked("sweep_objects", tmp_path).glob("blocks/*")))
    write_arrays(block, header, arrays | {"values": arrays["values"] + 0.003})
    results = jt.sweep(SWEEPS["sweep_objects"], tmp_path)
    np.testing.assert_allclose(results.empirical_rmse, WENT_ON["sweep_objects"], atol=1e-5)
    assert "1 run will be computed again" in caplog.text


def last_row(folder):
    return table(folder / "predictions.csv")[1][-1]


@pytest.mark.parametrize("name", slow_except(FITS, "model_real", others=dear))
def test_a_model_resumes_and_predicts(name, tmp_path):
    _, log = write_logs(tmp_path)
    jt.fit(log, FITS[name], tmp_path / "resumed", resume=STORED / name)
    jt.predict(log, STORED / name, tmp_path / "predicted")
    for use, expected in WENT_ON[name].items():
        np.testing.assert_allclose(last_row(tmp_path / use), expected, atol=1e-8)


def test_adam_keeps_its_numbers_on_a_log_without_episodes(tmp_path):
    jt.fit(write_logs(tmp_path)[0], FRESH_ADAM, tmp_path / "out")
    np.testing.assert_allclose(last_row(tmp_path / "out"), WENT_ON["fresh_adam"], atol=1e-8)
