"""Everything that a release stored opens, even where going on from it is a dear test."""

import shutil

import pytest
from helpers import DATA

from jtdnet.recorded.model import FittedModel
from jtdnet.sweeps.folder import Folder


def stored(kind):
    paths = sorted(DATA.glob(f"release_*/{kind}_*"))
    return pytest.mark.parametrize("path", paths, ids=lambda p: f"{p.parent.name}/{p.stem}")


@stored("sweep")
def test_a_sweep_has_a_finished_block_and_one_that_can_go_on(path, tmp_path):
    if path.suffix == ".zip":
        shutil.unpack_archive(path, path := tmp_path)
    folder = Folder(path)
    assert [bool(folder.load(block).state) for block in folder.blocks()] == [False, True]


@stored("model")
def test_a_model_has_its_rows_and_weights(path):
    model = FittedModel.load(path)
    assert model.rows == 60 and any(name.startswith("learner.") for name in model.arrays)
