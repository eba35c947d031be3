"""Raising `steps` goes on from the checkpoints, and gives the numbers of a longer run."""

import json
import shutil

import numpy as np
import pytest
import xarray
from helpers import DATA
from waiting import stopped_after_a_chunk

import jtdnet as jt
from jtdnet.running import forms
from jtdnet.sweeps import api, compute, executors


@pytest.fixture
def starts(monkeypatch):
    """The step at which each seed is first taken up."""
    found = {}

    def spy(setup, block, progress, *arguments, **options):
        for run in block.runs:
            found.setdefault(run.seed, progress.curves.steps_done if progress else 0)
        return compute.advance_block(setup, block, progress, *arguments, **options)

    monkeypatch.setattr(executors, "advance_block", spy)
    monkeypatch.setattr(api, "_draw_plots", lambda *_: [])
    return found


def stored(name, tmp_path):
    folder = shutil.copytree(DATA / name, tmp_path / "stored")
    return folder, json.loads((folder / "sweep.json").read_text())["spec"]


def test_a_decaying_step_size_more_seeds_and_an_interruption(tmp_path, monkeypatch, starts):
    monkeypatch.setattr(forms, "CHUNK", 70)
    spec = {"bin": 100, "seeds": 2, "world": "random_walk", "answer": "linear"}
    spec |= {"learner": {"decay_steps": 400}}
    for steps in 130, 160, 200:  # within one bin, and to its end
        jt.sweep(spec | {"steps": steps}, tmp_path)
    longer = spec | {"steps": 450, "seeds": 3}
    starts.clear()
    with stopped_after_a_chunk(monkeypatch):
        jt.sweep(longer, tmp_path)
    with pytest.raises(jt.InputError, match="steps was 450 and is now 200"):
        jt.sweep(longer | {"steps": 200}, tmp_path)
    results = jt.sweep(longer, tmp_path)
    assert starts == {0: 200, 1: 200, 2: 0} and results.attrs["finished"]
    xarray.testing.assert_allclose(results, jt.sweep(longer), atol=1e-6)


@pytest.mark.parametrize(("steps", "begun"), [(1250, {1: 700}), (2100, {0: 1250, 1: 700})])
def test_a_stored_version_3_folder_resumes_and_extends(tmp_path, starts, caplog, steps, begun):
    """Both seeds stopped inside a bin, seed 0 at its end. The expected runs were unbroken."""
    folder, spec = stored("sweep_v3", tmp_path)
    results = jt.sweep(spec | {"steps": steps}, folder)
    expected = json.loads((folder / "expected.json").read_text())[str(steps)]
    assert starts == begun and "again" not in caplog.text
    np.testing.assert_allclose(results.rmse, expected, atol=1e-6)


@pytest.mark.parametrize("name", ["sweep_v1", "sweep_v2"])
def test_a_finished_block_without_state_is_kept_and_computed_again(name, tmp_path, starts, caplog):
    folder, spec = stored(name, tmp_path)
    longer = spec | {"steps": 2 * spec["steps"]}
    results = jt.sweep(longer, folder)
    (said,) = (message for message in caplog.messages if "computed again" in message)
    assert "kept no state" in said
    assert [path.name[-6:] for path in folder.glob("superseded/*")] == ["-0.npz"]
    xarray.testing.assert_allclose(results, jt.sweep(longer), atol=1e-6)
