import itertools

import jax
import numpy as np
import pytest
from helpers import ROOT

import jtdnet as jt
from jtdnet.experiments import baum_welch, pomdps

KEY = jax.random.key(0)
FILES = ROOT.parent / "shared" / "pomdp"


@pytest.mark.slow
def test_an_iteration_counts_every_path(float64):
    rng = np.random.default_rng(0)
    model = baum_welch.HMM(*(rng.dirichlet([1, 1], shape) for shape in ((), (2, 2), (2, 2))))
    actions, symbols = np.array([0, 1, 1, 0]), np.array([1, 1, 0, 0])
    start, moves, shown = (np.zeros_like(table) for table in model)
    for path in map(np.array, itertools.product([0, 1], repeat=5)):
        went, saw = (actions, path[:-1], path[1:]), (actions, path[1:], symbols)
        chance = model.start[path[0]] * model.transition[went].prod() * model.emission[saw].prod()
        start[path[0]] += chance
        np.add.at(moves, went, chance)
        np.add.at(shown, saw, chance)
    found, likelihood = baum_welch.improved(model, actions[:, None], symbols[:, None])
    np.testing.assert_allclose(likelihood, np.log(start.sum()) / 4)
    for table, counts in zip(found, (start, moves, shown), strict=True):
        np.testing.assert_allclose(table, counts / counts.sum(-1, keepdims=True), atol=1e-9)


def test_the_likelihood_never_falls(float64):
    world = jt.finite_world([np.eye(3)[[1, 2, 0]]], np.eye(2)[[0, 0, 1]] * 0.8 + 0.1, **NAMES)
    _, likelihoods = baum_welch.fit_hmm(KEY, world.space, jt.sample(world, KEY, 2000)[1], 4, 40)
    assert np.diff(likelihoods).min() > -1e-10 and likelihoods[-1] > likelihoods[1] + 0.05


NAMES = {"actions": ["go"], "symbols": ["x", "y"]}


@pytest.mark.slow
@pytest.mark.skipif(not FILES.is_dir(), reason="needs the public files in ../shared/pomdp")
@pytest.mark.parametrize(("name", "independent"), [("tiger.reset", 0.0136), ("cheese", 0.0045)])
def test_it_matches_an_independent_fit_and_the_default_is_as_good(name, independent):
    world, seeds = jt.pomdp_world(FILES / f"{name}.pomdp"), [0, 1, 2]
    offline = pomdps.fitted_offline(world, seeds).one_step[:, -1].mean()
    assert offline == pytest.approx(independent, abs=0.003)  # three of its standard errors
    online = pomdps.measured(world, jt.belief_td(jt.tree(world.space, 2)), seeds)
    assert online.one_step[:, -1].mean() < 1.25 * independent
