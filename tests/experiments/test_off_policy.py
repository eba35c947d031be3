import numpy as np
import pytest
from helpers import call, rows

from jtdnet.experiments import collision, published


@pytest.mark.slow
def test_collision_agrees_with_the_numpy_loop():
    settings = [{"alpha": alpha, "lam": lam} for alpha, lam in published.COLLISION]
    curves = collision.learning_curves(list(range(50)), {"td_lambda": settings})["td_lambda"]
    for curve, (mean, se_of_400) in zip(curves, published.COLLISION.values(), strict=True):
        assert abs(curve[:, -1].mean() - mean) < 3 * se_of_400 * np.sqrt(400 / 50 + 1)


@pytest.mark.slow
def test_td_diverges_on_bairds_counterexample_and_the_gradient_rules_do_not(tmp_path, capsys):
    assert call(capsys, "reproduce", "collision", "baird", "--out", tmp_path)[0] == 0
    last = {row["rule"]: float(row["rmse"]) for row in rows(tmp_path / "baird" / "errors.csv")}
    assert last["TD"] > 100 and last["GTD"] < 5 and last["TDC"] < 5  # they start at 5.3
    found = rows(tmp_path / "collision" / "errors.csv")
    assert {row["rule"] for row in found} == {"td_lambda", "gtd", "tdc"}
