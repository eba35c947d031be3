import json
import shutil

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import xarray
from helpers import DATA, LEFT_RIGHT, call, compilations, rows

import jtdnet as jt
from jtdnet.display import drawing
from jtdnet.display.tables import with_error
from jtdnet.formats.output import read_arrays, write_arrays
from jtdnet.running import forms
from jtdnet.sweeps import compute, executors

SMALL = {"steps": 1250, "bin": 500, "seeds": 4, "world": {"kind": "random_walk"}}
SMALL |= {"answer": {"kind": "linear"}, "sweep": {"learner.alpha": [0.1, 0.5]}}


def single(seed, alpha, depth=2, **settings):
    world = jt.random_walk()
    learner = jt.td(jt.tree(world.space, depth))
    settings = {"steps": 1250, "bin": 500, "alpha": alpha} | settings
    return jt.run(world, learner, jax.random.key(seed), **settings)


@pytest.fixture
def computed(monkeypatch):
    """The (alpha, seed) of each run that a worker is given."""
    runs = []

    def spy(setup, block, *arguments, **options):
        runs.extend((*run.numbers, run.seed) for run in block.runs)
        return compute.advance_block(setup, block, *arguments, **options)

    monkeypatch.setattr(executors, "advance_block", spy)
    return runs


@pytest.fixture(scope="module")
def finished(tmp_path_factory):
    folder = tmp_path_factory.mktemp("finished")
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(compute, "block_size", lambda *_: 4)  # as earlier releases cut it
        return folder, jt.sweep(SMALL, folder, workers=2)


@pytest.fixture
def copy(finished, tmp_path):
    return shutil.copytree(finished[0], tmp_path / "copy")


def test_results_are_the_labelled_single_runs(finished):
    folder, results = finished
    assert results.rmse.dims == ("learner.alpha", "seed", "step")
    assert results.step.values.tolist() == [500, 1000, 1250]
    assert json.loads(results.attrs["spec"]) == SMALL and results.attrs["format_version"] == 3
    assert json.loads(results.attrs["versions"])[0]["jax"] == jax.__version__
    cell, expected = results.sel({"learner.alpha": 0.5, "seed": 3}), single(3, 0.5)
    np.testing.assert_allclose(cell.rmse, expected.rmse, atol=1e-6)
    np.testing.assert_allclose(cell.empirical_rmse, expected.empirical_rmse, atol=1e-6)
    np.testing.assert_allclose(cell.mean_node_rmse, expected.node_rmse.mean(1), atol=1e-6)
    assert all((folder / name).stat().st_size for name in ("curves.png", "sensitivity.png"))


def test_summary(finished):
    summary, runs = rows(finished[0] / "summary.csv"), finished[1].rmse.values[1, :, 2]
    columns = "learner.alpha step rmse rmse_se empirical_rmse empirical_rmse_se diverged"
    assert list(summary[0])[:7] == columns.split() and len(summary) == 6
    assert [summary[-1][name] for name in ("learner.alpha", "step", "diverged")] == [
        "0.5",
        "1250",
        "0",
    ]
    assert float(summary[-1]["rmse"]) == pytest.approx(runs.mean())
    assert float(summary[-1]["rmse_se"]) == pytest.approx(runs.std(ddof=1) / 2)


@pytest.mark.parametrize(("seeds", "workers"), [([3], 1), (40, 1), (40, 3)])
def test_a_seed_gives_the_same_curve_in_any_company(finished, seeds, workers):
    other = jt.sweep(SMALL | {"seeds": seeds}, workers=workers)
    np.testing.assert_allclose(other.rmse.sel(seed=3), finished[1].rmse.sel(seed=3), atol=1e-6)


def test_calls_that_split_bins_and_stop_at_every_checkpoint(monkeypatch):
    monkeypatch.setattr(forms, "CHUNK", 170)
    monkeypatch.setattr(compute, "CHECKPOINT_SECONDS", 0)
    results = jt.sweep(SMALL | {"steps": 1259, "seeds": [3], "dtype": "float64"})
    with jax.enable_x64():
        np.testing.assert_allclose(results.rmse[1, 0], single(3, 0.5, steps=1259).rmse, atol=1e-12)


def test_only_new_runs_are_computed(finished, copy, computed):
    larger = SMALL | {"seeds": 5, "sweep": {"learner.alpha": [1, 0.5, 0.1]}}
    results = jt.sweep(larger, copy)
    assert sorted(computed) == [(0.1, 4), (0.5, 4), *((1, seed) for seed in range(5))]
    old = results.rmse.sel({"learner.alpha": [0.1, 0.5], "seed": range(4)})
    np.testing.assert_array_equal(old, finished[1].rmse)
    np.testing.assert_allclose(results.rmse[0, 4], single(4, 1).rmse, atol=1e-6)
    computed.clear()
    assert jt.sweep(larger, copy).equals(results) and not computed


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"steps": 1000}, "steps was 1250 and is now 1000"),
        ({"steps": 2000, "bin": 250}, "bin was 500 and is now 250"),
        ({"question": {"depth": 3}}, "question.depth was 2 and is now 3"),
        ({"seeds": 3}, "seeds no longer includes 3"),
        ({"sweep": {"learner.alpha": [0.1, 0.7]}}, "learner.alpha no longer includes 0.5"),
        ({"sweep": SMALL["sweep"] | {"world.states": [7]}}, "world.states is now swept"),
    ],
)
def test_any_other_change_is_refused(copy, change, message):
    before = {path: path.read_bytes() for path in copy.rglob("*.*") if path.name != ".lock"}
    with pytest.raises(jt.InputError, match=message):
        jt.sweep(SMALL | change, copy)
    assert before == {path: path.read_bytes() for path in before}


def test_results_of_unknown_origin_are_not_overwritten(copy):
    (copy / "sweep.json").write_text('{"format_version": 99}')
    with pytest.raises(jt.InputError, match="version 99; upgrade"):
        jt.sweep(SMALL, copy)
    (copy / "sweep.json").unlink()
    with pytest.raises(jt.InputError, match=r"no sweep\.json"):
        jt.sweep(SMALL, copy)


@pytest.mark.parametrize("damage", ["cut", "flipped", "empty", "swapped"])
def test_a_damaged_block_is_computed_again(finished, copy, computed, caplog, damage):
    block, other = sorted(copy.glob("blocks/*"))
    content = bytearray(block.read_bytes())
    content[content.index(finished[1].rmse.values[0, 0, 0].tobytes())] ^= 1
    ways = {"cut": content[:-40], "flipped": content, "empty": b"", "swapped": other.read_bytes()}
    block.write_bytes(ways[damage])
    assert jt.sweep(SMALL, copy).equals(finished[1])
    assert len(computed) == 4 and f"{block.name} is damaged" in caplog.text


def test_diverged_runs_are_counted_and_spoil_nothing(tmp_path, capsys):
    text = 'steps = 300\nbin = 100\nseeds = 30\nworld.kind = "random_walk"\n'
    text += 'answer.output = "identity"\n'
    (tmp_path / "spec.toml").write_text(text + "sweep.learner.alpha = [0.01, 1e6]")
    code, output, error = call(capsys, "sweep", tmp_path / "spec.toml", "--out", tmp_path / "out")
    assert code == 0 and "30 runs diverged" in error and "edge of the swept range" in error
    assert output.index("0.01") < output.index("1e+06")
    results = xarray.load_dataset(tmp_path / "out" / "results.nc")
    assert results.diverged.sum("seed").values.tolist() == [0, 30]
    last = rows(tmp_path / "out" / "summary.csv")[-1]
    assert (last["diverged"], last["rmse"]) == ("30", "inf")
    (tmp_path / "spec.toml").write_text(text + "learner.alpha = 0.01")
    np.testing.assert_allclose(results.rmse[0], jt.sweep(tmp_path / "spec.toml").rmse, atol=1e-6)


def test_numbers_share_one_program():
    swept = {
        "learner.alpha": [0.1, 0.2],
        "question.gamma": [0.5, 0.9],
        "world.policy": [[0.5, 0.5], [0.2, 0.8]],
    }
    with compilations() as programs:
        results = jt.sweep(SMALL | {"question": {"kind": "discounted"}, "sweep": swept})
    assert programs.count("jit(learn)") == 1
    assert len(np.unique(results.rmse.isel(seed=0, step=0))) == 8


def test_any_setting_can_be_swept(tmp_path):
    learners = [{"kind": "td", "label": "=TD $"}, {"kind": "monte_carlo"}]
    swept = {"steps": [100, 250], "learner": learners, "world.show_state": [False]}
    spec = {"bin": 100, "seeds": 1, "world": "random_walk", "answer": "linear", "sweep": swept}
    results = jt.sweep(spec, tmp_path)
    assert results.learner.values.tolist() == ["=TD $", "kind=monte_carlo"]
    short, long = results.rmse.sel(
        {"learner": "=TD $", "world.show_state": False, "seed": 0}
    ).values
    np.testing.assert_allclose(long, single(0, 0.5, steps=250, bin=100).rmse, atol=1e-6)
    np.testing.assert_allclose(short, [long[0], np.nan, np.nan])
    assert rows(tmp_path / "summary.csv")[0]["learner"] == "'=TD $"


def coin(chance, shift=0.0):
    def step(key, state, action):
        return state, jax.random.bernoulli(key, chance + shift)[None]

    return jt.custom_world(LEFT_RIGHT, lambda key: 0, step)


def constant_guess(question, answer):
    def step(state, experience, numbers):
        guess = jnp.full(len(question), numbers["guess"])
        return state, jt.Info(guess, experience.observation[0] - guess, jnp.ones_like(guess))

    return jt.custom_learner(question, lambda key: (), step, {"guess": None})


def test_your_own_world_and_learner(tmp_path):
    swept = {"world.chance": [0.0, 1.0], "learner.guess": np.array([0.25, 0.5])}
    spec = {"steps": 50, "seeds": 2, "world": coin, "learner": constant_guess, "sweep": swept}
    results = jt.sweep(spec, tmp_path)
    np.testing.assert_allclose(results.empirical_rmse[..., 0, 0], [[0.25, 0.5], [0.75, 0.5]])
    assert results.rmse.isnull().all()
    assert jt.sweep(spec, tmp_path).equals(results)
    with pytest.raises(jt.InputError, match=r"world\.code was"):
        jt.sweep(spec | {"world": lambda chance: coin(chance, 0.1)}, tmp_path)


def test_your_own_arguments_and_keys_survive_checkpoints(monkeypatch):
    monkeypatch.setattr(forms, "CHUNK", 20)
    monkeypatch.setattr(compute, "CHECKPOINT_SECONDS", 0)

    def own_luck(chances):
        def step(_, key, action):
            key, use = jax.random.split(key)
            return key, jax.random.bernoulli(use, (2 * chances).sum())[None]

        return jt.custom_world(LEFT_RIGHT, lambda key: key, step)

    chances, learner = np.array([0.1, 0.2]), jt.td(jt.tree(LEFT_RIGHT, 1))
    tables = {
        "world": {"kind": own_luck, "chances": chances},
        "learner": {"kind": learner, "alpha": 1},
    }
    expected = jt.run(own_luck(chances), learner, jax.random.key(0), steps=60, alpha=1)
    got = jt.sweep({"steps": 60, "seeds": 1} | tables).empirical_rmse[0]
    np.testing.assert_allclose(got, expected.empirical_rmse, atol=1e-6)


@pytest.mark.parametrize("alphas", [[0.01, 0.05, 1e6], [0.01, 0.05, 50], [1e5, 2e5]])
def test_diverged_settings_show_in_the_sensitivity_plot(alphas, tmp_path, monkeypatch):
    figures = {}
    monkeypatch.setattr(drawing, "save", lambda figure, path: figures.update({path.name: figure}))
    spec = {"steps": 200, "seeds": 2, "world": {"kind": "random_walk"}}
    spec |= {"answer": {"output": "identity"}, "sweep": {"learner.alpha": alphas}}
    jt.sweep(spec, out=tmp_path / "out")
    (panel,) = figures["sensitivity.png"].axes
    assert panel.collections[-1].get_offsets()[:, 0].tolist() == [a for a in alphas if a > 1]
    left, right = panel.get_xlim()
    assert left < alphas[0] and alphas[-1] < right


def test_a_small_standard_error_is_not_printed_as_zero():
    assert with_error(0.007712, 0.000021, 4) == "0.00771 ± 0.00002"
    assert with_error(0.25, 0.0013, 4) == "0.2500 ± 0.0013"
    assert with_error(0.0, 0.0) == "0.000 ± 0.000"


def test_plot_draws_an_unfinished_sweep(copy, capsys):
    for path in [*copy.glob("*.png"), copy / "results.nc", min(copy.glob("blocks/*"))]:
        path.unlink()
    code, _, error = call(capsys, "plot", copy)
    assert code == 0 and "unfinished" in error and len(list(copy.glob("*.png"))) == 2
    assert call(capsys, "plot", copy / "blocks")[0] == 2


def test_a_stored_version_1_folder_resumes(tmp_path, computed):
    """The fixture has one finished block and one that stopped part-way."""
    folder = shutil.copytree(DATA / "sweep_v1", tmp_path / "stored")
    spec = json.loads((folder / "sweep.json").read_text())["spec"]
    results = jt.sweep(spec, folder)
    assert computed == [(0.5, 0), (0.5, 1)]
    np.testing.assert_allclose(results.rmse, jt.sweep(spec).rmse, atol=1e-6)


def test_a_version_1_block_with_another_learners_numbers_is_computed_again(tmp_path, computed):
    folder = shutil.copytree(DATA / "release_0_1" / "sweep_default", tmp_path / "stored")
    header, _ = read_arrays(block := min(folder.glob("blocks/*")))
    _, others = read_arrays(DATA / "release_0_1" / "sweep_adam" / "blocks" / block.name)
    write_arrays(block, header, others)
    spec = json.loads((folder / "sweep.json").read_text())["spec"]
    results = jt.sweep(spec, folder)
    assert (0,) in computed and [path.name for path in folder.glob("superseded/*")] == [block.name]
    as_made = jt.sweep(spec | {"learner": {"alpha": 0.02}})  # the default of release 0.1
    np.testing.assert_allclose(results.rmse, as_made.rmse, atol=1e-6)


def test_a_stored_version_2_folder_resumes(tmp_path, computed, caplog):
    """Seed 0 is finished and seed 1 stopped inside a bin. The end values are an unbroken run's."""
    folder = shutil.copytree(DATA / "sweep_v2", tmp_path / "stored")
    stored = json.loads((folder / "sweep.json").read_text())
    results = jt.sweep(stored["spec"], folder)
    assert stored["format_version"] == 2 and computed == [(1,)] and "again" not in caplog.text
    for measure, values in json.loads((folder / "expected.json").read_text()).items():
        np.testing.assert_allclose(results[measure], values, atol=1e-6)
