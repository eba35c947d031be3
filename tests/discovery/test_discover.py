"""`discover` and its command. True values score what it finds."""

import tomllib

import jax
import numpy as np
import pytest
from helpers import ROOT, call, rows

import jtdnet as jt
from jtdnet.discovery.evidence import Evidence
from jtdnet.discovery.growth import LinearModel, grow
from jtdnet.experiments.discovery import discovery_row
from jtdnet.spec.sections import build_method

SHARED = ROOT.parent / "shared"


def walked(world, steps, seed=0):
    """Experience from a world without noise, by a plain loop that needs no compiling."""
    actions = np.random.default_rng(seed).integers(len(world.space.actions), size=steps)
    moves, states = np.argmax(world.transition, -1).tolist(), [int(np.argmax(world.start))]
    for action in actions.tolist():
        states.append(moves[action][states[-1]])
    shown = np.asarray(world.emission @ world.codes)
    return jt.Experience(actions, shown[actions, states[1:]])


def assert_enough_and_few(world, found):
    truth = jt.diagnose(world, found.question)
    assert truth.told_apart == truth.most_told_apart
    assert len(found.question) <= 1.5 * truth.most_rank + 2
    assert found.stopped == "complete"


def shared(path):
    if not (SHARED / path).exists():
        pytest.skip(f"needs ../shared/{path}")
    return SHARED / path


def delayed(steps):
    """The bit is the action of ten steps before, wrong one time in fifty."""
    rng = np.random.default_rng(0)
    action = rng.integers(2, size=steps)
    return jt.Experience(action, (np.roll(action, 10) ^ (rng.random(steps) < 0.02))[:, None])


@pytest.mark.parametrize(
    "world",
    [jt.random_walk(), jt.cycle(), *map(jt.ring, (5, 8, 12)), jt.gridworld("...\n.#.\n..#")],
    ids=["walk", "cycle", "ring5", "ring8", "ring12", "grid"],
)
def test_the_questions_tell_all_states_apart(world):
    found = jt.discover(world.space, walked(world, 20_000))
    assert_enough_and_few(world, found)
    assert found.exact and "nothing was left to find" in str(found)
    assert (np.diff(found.errors) <= 0).all() and found.errors[-1] < 1e-9 < found.errors[0]


@pytest.mark.slow
def test_the_model_answers_the_questions():
    world = jt.ring(8)
    found = jt.discover(world.space, walked(world, 20_000))
    result = jt.run(world, found.learner, jax.random.key(1), steps=1000, bin=500)
    assert result.rmse[-1] < 1e-6 and result.empirical_rmse[-1] < 1e-6


def test_the_limit_on_nodes_and_progress():
    world, calls = jt.ring(8), []
    experience = walked(world, 20_000)
    found = jt.discover(world.space, experience, max_nodes=5, progress=lambda *a: calls.append(a))
    assert (len(found.question), found.stopped) == (5, "room") and found.errors[-1] > 0.1
    assert calls[0][1] == 0 and calls[-1][1] == 1 and all(0 <= done <= 1 for _, done in calls)
    assert jt.discover(world.space, experience, max_nodes=8).stopped == "complete"


def test_streams_are_not_joined_end_to_end():
    world = jt.ring(6)
    streams = jax.tree.map(lambda *x: np.stack(x, 1), *(walked(world, 5000, s) for s in range(4)))
    assert_enough_and_few(world, found := jt.discover(world.space, streams))
    assert found.exact


def test_a_missing_value_is_not_believed():
    world = jt.ring(6)
    experience, missing = walked(world, 20_000), np.zeros((20_000, 1), bool)
    missing[50::500] = True
    wrong = np.where(missing, 1 - experience.observation, experience.observation)
    found = jt.discover(world.space, experience._replace(observation=wrong, missing=missing))
    assert_enough_and_few(world, found)
    assert found.exact


def test_nothing_follows_a_true_end():
    # Episodes of three steps, which show 0, 0 and 1.
    space, ends = jt.Space(["go"], ["bit"]), np.arange(3000) % 3 == 2
    experience = jt.Experience(np.zeros(3000, int), ends[:, None] * 1.0, terminal=ends)
    found = jt.discover(space, experience)
    assert found.question.names == ("bit|go", "bit|go.go", "bit|go.go.go")
    y = jt.replay(found.learner, experience, record=True).predictions
    np.testing.assert_allclose(y[3:5], [[0, 1, 0], [1, 0, 0]], atol=1e-6)


def test_an_action_never_taken_is_a_lack_of_data():
    experience = walked(jt.cycle(4), 20_000)
    found = jt.discover(jt.Space(["next", "jump"], ["bit"]), experience)
    assert (len(found.question), found.stopped) == (4, "data")


@pytest.mark.slow
def test_what_a_model_only_imagines_is_not_kept():
    # The model has two units that it is sure of, and that show different bits.
    stay = np.array([[[0.9, 0.1], [0.1, 0.9]]])
    model = LinearModel(stay, np.array([[[0.1, 0.9]]]), np.ones((1, 2)), np.eye(2) / 2**0.5)
    rng, steps = np.random.default_rng(0), 5000
    unit = rng.integers(2, size=steps + 1)
    for time in range(steps):
        unit[time + 1] = unit[time] ^ (rng.random() < 0.1)

    def kept(chance):
        bits = (rng.random(steps) < chance)[:, None]
        experience = jt.Experience(np.zeros(steps, int), bits, first=np.zeros(steps, bool))
        evidence = Evidence(model, np.eye(2)[unit[:-1]], experience)
        return len(grow(model, [0], 10, 0.01, evidence.is_real).kept), evidence.model_is_enough()

    assert kept(0.1 + 0.8 * unit[1:])[0] == 2
    assert kept(0.5)[0] == 1
    assert not kept(np.arange(steps) % 2)[1]


def test_coin_flips_keep_only_the_one_step_nodes():
    space, rng = jt.ring().space, np.random.default_rng(0)
    flips = jt.Experience(rng.integers(2, size=20_000), rng.integers(2, size=(20_000, 1)))
    found = jt.discover(space, flips, units=4)
    assert sorted(found.question.names) == ["bit|L", "bit|R"]
    assert not found.exact and found.stopped == "complete"


def test_a_bit_that_follows_a_distant_action_is_not_called_complete():
    found = jt.discover(jt.ring().space, delayed(20_000), units=4)
    assert found.stopped == "data"
    (miss,) = found.missed
    assert (miss.rmse, miss.model_rmse) == pytest.approx((0.14, 0.5), abs=0.02)
    assert (
        f"'bit' is predicted from the action 10 steps earlier with an RMSE of {miss.rmse:.3f}, "
        f"where the model has {miss.model_rmse:.3f}"
    ) in str(found)


@pytest.mark.parametrize(("later_start", "stopped"), [(0, "complete"), (1, "data")])
def test_an_exact_model_must_know_where_episodes_begin(later_start, stopped):
    # A ring of 3, in 2,000 episodes, of which the held-out ones may begin somewhere else.
    action = np.random.default_rng(0).integers(2, size=(10, 2000))
    state = np.cumsum(2 * action - 1, 0) + later_start * (np.arange(2000) >= 1600)[None]
    found = jt.discover(jt.ring().space, jt.Experience(action, (state % 3 == 0)[..., None] * 1.0))
    assert found.exact and found.stopped == stopped
    assert bool(found.missed) == (stopped == "data")


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"max_nodes": 0}, "max_nodes"),
        ({"progress": True}, "progress must be a function"),
        ({"space": jt.ring()}, "world.space"),
        ({"space": jt.Space(["L", "R"], ["bit"], real=["bit"])}, "bits or categories"),
        ({"experience": (0, 1)}, "second of the two"),
        ({"experience": walked(jt.ring(), 20)}, "number of steps"),
        ({"space": jt.cycle().space}, "actions must lie between"),
    ],
)
def test_bad_input(change, message):
    with pytest.raises(jt.InputError, match=message):
        jt.discover(**{"space": jt.ring().space, "experience": walked(jt.ring(), 200)} | change)


@pytest.mark.slow
def test_the_command_says_what_is_missed(tmp_path, capsys):
    log, spec = tmp_path / "log.csv", tmp_path / "spec.toml"
    lines = [f"{'LR'[a]},{bit}" for a, (bit,) in zip(*delayed(20_000)[:2], strict=True)]
    log.write_text("\n".join(["move,bit", *lines]))
    spec.write_text('units = 4\n[data]\naction = "move"\nobservations = ["bit"]')
    code, said, error = call(capsys, "discover", spec, "--out", tmp_path / "out", "--log", log)
    assert code == 0, error
    assert "from the action 10 steps earlier" in said and "nothing was left" not in said


@pytest.mark.slow
def test_the_command_reads_a_log_and_writes_a_table_that_a_spec_takes(tmp_path, capsys):
    world, log, spec = jt.ring(6), tmp_path / "log.csv", tmp_path / "spec.toml"
    actions, bits = walked(world, 20_000)[:2]
    lines = [f"{'LR'[a]},{bit:.0f}" for a, (bit,) in zip(actions, bits, strict=True)]
    log.write_text("\n".join(["move,bit", *lines]))
    spec.write_text('[data]\naction = "move"\nobservations = ["bit"]')
    code, said, error = call(capsys, "discover", spec, "--out", tmp_path / "out", "--log", log)
    assert code == 0, error
    assert "Found 6 nodes" in said and "nothing was left" in said
    table = tomllib.loads((tmp_path / "out" / "questions.toml").read_text())
    assert jt.diagnose(world, build_method(table, world.space).learner.question).told_apart == 6
    assert [row["nodes"] for row in rows(tmp_path / "out" / "growth.csv")] == list("123456")
    assert {path.name for path in (tmp_path / "out").glob("*.png")} == {
        "questions.png",
        "growth.png",
    }


@pytest.mark.parametrize(
    ("text", "message"),
    [("steps = 500", "[world]"), ('max_node = 3\nworld = "ring"', "did you mean 'max_nodes'")],
)
def test_a_bad_spec_writes_nothing(text, message, tmp_path, capsys):
    (tmp_path / "spec.toml").write_text(text)
    code, _, error = call(capsys, "discover", tmp_path / "spec.toml", "--out", tmp_path / "out")
    assert code == 2 and message in error and not (tmp_path / "out").exists()


def test_reproduce_names_a_bad_map(tmp_path, capsys):
    (tmp_path / "odd.txt").write_text("..x")
    code, _, error = call(capsys, "reproduce", "discovery", "--from", tmp_path, "--out", tmp_path)
    assert code == 2 and "odd.txt" in error and "column 3" in error


@pytest.mark.slow
@pytest.mark.parametrize("name", ["tiger.reset", "cheese"])
def test_noise_is_not_taken_for_structure(name):
    world = jt.pomdp_world(shared(f"pomdp/{name}.pomdp"))
    found = jt.discover(world.space, jt.sample(world, jax.random.key(0), 200_000)[1])
    assert_enough_and_few(world, found)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["loops", "two-rooms", "maze"])
def test_the_maps(name):
    world = jt.gridworld(shared(f"maps/{name}.txt").read_text())
    rank, nodes, told, most, stopped, error, _ = discovery_row(world, 0, 3_000_000)
    assert told == most and nodes <= 1.5 * rank + 2 and stopped == "complete" and error < 0.01
