"""Actions that a model has not learned from."""

import numpy as np
import pytest

import jtdnet as jt
from jtdnet.formats.output import read_arrays, write_arrays

DATA = {"action": "a", "actions": ["off", "boost"], "observations": ["x"]}
SPEC = {"data": DATA, "question": {"depth": 2}, "learner": {"kind": "td", "alpha": 0.1}}
NEVER = {"a": ["off"] * 4, "x": [0, 1, 1, 0]}
NODES = {"x|boost", "x|off.boost", "x|boost.off", "x|boost.boost"}


def ignorant(caplog):
    said = [r.getMessage() for r in caplog.records if r.levelname == "WARNING"]
    caplog.clear()
    assert all("'boost'" in text and "'off'" not in text for text in said)
    return {node for text in said for node in text.rpartition(": ")[2].split(", ")}


def test_the_warning_lasts_until_the_action_is_learned_from(tmp_path, caplog):
    taken, model = NEVER | {"a": ["off", "boost"] * 2}, tmp_path / "model"
    jt.fit(NEVER, SPEC, model)
    assert ignorant(caplog) == NODES
    jt.predict(taken, model, tmp_path / "predicted")
    assert ignorant(caplog) == NODES
    for log, nodes in (NEVER, NODES), (taken, set()), (NEVER, set()):
        jt.fit(log, SPEC, model, resume=model)
        assert ignorant(caplog) == nodes


def test_a_model_with_only_the_totals_of_its_nodes(tmp_path, caplog):
    jt.fit(NEVER, SPEC, tmp_path)
    header, arrays = read_arrays(tmp_path / "model.npz")
    arrays = {name: array for name, array in arrays.items() if name.startswith("learner")}
    write_arrays(
        tmp_path / "model.npz", header, arrays | {"running_mean": np.array([[2.0, 0], [3, 0]])}
    )
    caplog.clear()
    jt.predict(NEVER, tmp_path, tmp_path / "predicted")
    assert ignorant(caplog) == NODES


@pytest.mark.parametrize(
    ("log", "data", "nodes"),
    [
        ({"a": ["boost", "off"] * 2, "run": [1, 1, 2, 2]}, {"episode": "run"}, {"x|boost"}),
        ({"a": ["off"] * 3 + ["boost"]}, {"order": "observation_first"}, {"x|boost"}),
        (
            {"a": ["off", "off", "boost", "off"], "y": [1, 0, np.nan, 1]},
            {"observations": ["x", "y"], "missing": []},
            {"y|boost"},
        ),
    ],
)
def test_rows_that_teach_nothing(tmp_path, caplog, log, data, nodes):
    jt.fit(NEVER | log, SPEC | {"data": DATA | data, "question": {"depth": 1}}, tmp_path)
    assert ignorant(caplog) == nodes
