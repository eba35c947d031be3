import jax
import numpy as np
import pytest
from helpers import call, rows

import jtdnet as jt
from jtdnet.experiments.patterning import best_possible, learner_for


def test_trials_and_the_two_reference_errors():
    world = jt.trace_patterning()
    seen = jt.sample(world, jax.random.key(0), 300_000)[1]
    bits = np.asarray(seen.observation)
    cues, signals = np.flatnonzero(bits[:, :6].any(1)), np.flatnonzero(bits[:, 6])
    trials = np.searchsorted(cues, signals[:-1]) - 1
    assert set(signals[:-1] - cues[trials]) == set(range(24, 37))
    assert set(cues[trials + 1] - signals[:-1]) == set(range(81, 122))
    patterns = bits[cues, :6] @ 2 ** np.arange(6)
    assert (len(set(patterns)), len(set(patterns[trials]))) == (20, 10)
    np.testing.assert_allclose(bits[:, 7:].mean(0), 1 / (10 * np.arange(1, 6)), rtol=0.05)
    actual = np.asarray(jt.returns(learner_for(world.space).question, seen))[:-200, 0]
    assert actual.var() == pytest.approx(0.0187, rel=0.05)
    floor = ((best_possible(bits[:-200], actual) - actual) ** 2).mean()
    assert floor == pytest.approx(0.0017, rel=0.1)


@pytest.mark.slow
def test_reproduce_patterning(tmp_path, capsys):
    assert call(capsys, "reproduce", "patterning", "--out", tmp_path, "--seed", 10)[0] == 0
    assert np.mean([float(r["gru"]) for r in rows(tmp_path / "patterning/errors.csv")]) <= 0.002
