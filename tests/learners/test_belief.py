import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import FIGURE_1A_SPACE, LEFT_RIGHT, assert_trees_close, figure_1a, random_experience

import jtdnet as jt
from jtdnet.learners.belief.hindsight import expected_counts
from jtdnet.learners.belief.logits import ENTROPY, logit_gradient
from jtdnet.learners.belief.recycling import cheapest_swap
from jtdnet.learners.belief.store import packed, windows
from jtdnet.network import belief
from jtdnet.network.symbols import Alphabet, Steps

KEY = jax.random.key(0)
SMALL = jt.belief_answer(6)
MIXED = jt.Space(["a", "b"], ["bit", "r", "g", "u"], one_hot=[["r", "g", "u"]])
SYMBOLS = jt.Space(["L", "R", "never"], ["x", "y", "z"], one_hot=[["x", "y", "z"]])


def random_model(space, units):
    alphabet = Alphabet(space)
    (logits,) = belief.first_logits(alphabet, len(space.actions), [units], KEY)
    rng = np.random.default_rng(0)
    return belief.model_of(alphabet, jax.tree.map(lambda x: x + rng.normal(size=x.shape), logits))


def test_symbols_number_each_factor_and_what_is_unseen():
    symbols = Alphabet(MIXED).symbols
    assert symbols(jnp.array([1.0, 0, 0, 1]), jnp.array(True)).tolist() == [1, 4, 6]
    assert symbols(jnp.array([np.nan, 0, 1, 0])).tolist() == [7, 3, 7]


def test_a_gap_is_stored_as_unseen_and_not_as_a_zero():
    learner = jt.belief_td(jt.tree(MIXED, 1), SMALL)
    step = jt.Experience(0, jnp.array([0.0, 0, 1, 0]), missing=np.arange(4) == 0)
    assert learner.as_symbols(step, jnp.int32(1)).symbols.tolist() == [7, 3, 7]


def test_counts_are_the_gradient_of_the_likelihood(float64):
    rng, model = np.random.default_rng(1), random_model(MIXED, 3)
    symbols, start = rng.integers([0, 2, 5], [2, 5, 7], (2, 2, 6, 3))
    steps = Steps(rng.integers(2, size=(2, 6)), rng.random((2, 6)) < 0.3, symbols, start)

    def likelihood(log):
        transition, emission, first = jax.tree.map(jnp.exp, log)
        total = 0
        for window in zip(*steps, strict=True):
            mass = jnp.ones(3) / 3
            for action, begins, seen, reset in zip(*window, strict=True):
                mass = mass.sum() * first * emission[2, reset].prod(0) if begins else mass
                mass = mass @ transition[:, action] * emission[action, seen].prod(0)
            total += jnp.log(mass.sum())
        return total

    count, log = jax.jit(expected_counts, static_argnums=4), jax.tree.map(jnp.log, model)
    counted, _ = count(model, np.ones(3) / 3, steps, np.ones((2, 6)), True)
    assert steps.first.any()
    assert_trees_close(counted, jax.jit(jax.grad(likelihood))(log), 1e-12)


@pytest.mark.parametrize("steps", [3, 20, 75])
def test_windows_hold_only_steps_that_the_store_still_has(steps):
    store = np.zeros((32, 4), np.uint8)
    for time in range(steps):
        store[time % 32] = packed(store, Steps(time, False, 0, 0))
    found, times = jax.vmap(lambda n: windows(store, jnp.int32(steps), n, 4, 8))(jnp.arange(20))
    np.testing.assert_array_equal(found.action[times >= 0], times[times >= 0])
    assert (times[:, 0, -1] == steps - 1).all()
    assert set(range(max(steps - 31, 0), steps)) <= set(times.ravel().tolist())


@pytest.mark.dear
def test_a_swap_of_twin_units_changes_no_prediction(float64):
    model = jax.tree.map(np.array, random_model(MIXED, 5))
    model.transition[3], model.emission[..., 3] = model.transition[1], model.emission[..., 1]
    usage = jnp.array([[0.1, 0.3, 0.05, 0.0, 0.05]] * 2)
    live = jnp.ones(5, bool)
    swap = cheapest_swap(model, usage, live, jnp.int32(1), 1e-9)
    assert {int(swap.kept), int(swap.freed)} == {1, 3} and swap.split in (0, 2, 4)
    assert cheapest_swap(model, usage, live, jnp.int32(1), -1).freed == -1

    def chances(model):
        def step(h, action):
            return belief.bayes_step(
                model, h, Steps(action, 0, jnp.array([action, 3 + action, 7]), 0)
            )

        return jax.lax.scan(step, model.start, jnp.array([0, 1, 1, 0, 1]))[1]

    swapped = swap.model(model, np.random.default_rng(0).random((5, 2, 1)))
    assert np.abs(swapped.transition - model.transition).max() > 0.01
    np.testing.assert_allclose(chances(swapped), chances(model), atol=1e-12)


def test_stretches_equal_single_steps_however_a_run_is_cut(float64):
    learner = jt.belief_td(figure_1a(), jt.belief_answer([2, 3]), memory=300)
    seen = random_experience(FIGURE_1A_SPACE, 2400, episodes=True, resets=True)
    replay = functools.partial(jt.replay, learner, bin=400, record=True)
    plain = replay(seen, tuned=False)
    head = replay(jax.tree.map(lambda x: x[:1200], seen))
    tail = replay(jax.tree.map(lambda x: x[1200:], seen), head.state)
    for field in "predictions", "empirical_rmse":
        joined = np.concatenate([getattr(head, field), getattr(tail, field)])
        np.testing.assert_allclose(joined, getattr(plain, field), atol=1e-7)
    assert_trees_close(tail.state.weights, plain.state.weights, 1e-7)


@pytest.mark.slow
def test_a_member_learns_the_same_beside_larger_ones_as_alone(float64):
    """It is padded to their size. The run is long enough for units to merge and split."""
    seen = random_experience(FIGURE_1A_SPACE, 3000, episodes=True, resets=True)
    alone, among = (
        jt.replay(jt.belief_td(figure_1a(), jt.belief_answer(units)), seen).state
        for units in (5, [5, 18])
    )
    assert_trees_close(among.weights.members[0], alone.weights.members[0], 1e-7)
    assert_trees_close(among.training[0], alone.training[0], 1e-7)


@pytest.mark.dear
def test_padding_is_never_taken_to_explain_a_surprise():
    """Beside its even chances, those of the real units would round to 0."""
    space, bits = jt.Space(["go"], [f"bit{i}" for i in range(40)]), np.zeros((1000, 40))
    bits[900:] = 1
    learner = jt.belief_td(jt.chain(space, 1), jt.belief_answer([2, 3]))
    result = jt.replay(learner, jt.Experience(np.zeros(1000, int), bits))
    assert all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(result.state))


@pytest.mark.slow
def test_the_gradient_by_the_logits_is_that_of_autodiff(float64):
    alphabet, rng = Alphabet(MIXED), np.random.default_rng(0)
    (logits,) = belief.first_logits(alphabet, 2, [3], KEY)
    model = belief.model_of(alphabet, logits)
    counts = jax.tree.map(lambda x: rng.random(x.shape), model)

    def objective(logits):
        tables = zip(belief.model_of(alphabet, logits), counts, ENTROPY, strict=True)
        return sum(((count - bonus * p / 7) * jnp.log(p)).sum() for p, count, bonus in tables)

    found = logit_gradient(alphabet, model, counts, 7.0)
    assert_trees_close(found, jax.jit(jax.grad(objective))(logits), 1e-12)


def test_every_kind_of_linear_question_reaches_its_true_value():
    sticky = [[[0.9, 0.1], [0.1, 0.9]], [[0.2, 0.8], [0.6, 0.4]]]
    shown = [[0.9, 0.2, 0.7], [0.1, 0.7, 0.3]]
    names = {"actions": ["a", "b"], "bits": ["o1", "o2", "o3"]}
    world = jt.finite_world(sticky, shown, **names, policy=[0.7, 0.3])
    result = jt.run(world, jt.belief_td(figure_1a(), SMALL), KEY, steps=30_000)
    assert result.node_rmse[-1].max() < 0.03 < result.node_rmse[0].max()


@pytest.mark.dear
def test_questions_made_of_functions_learn_from_their_targets():
    world = jt.cycle(3)

    def target(o, y):
        return jnp.array([o[0], jnp.maximum(o[0], y[1] / 2)])

    learner = jt.belief_td(jt.function_question(world.space, ["next", "soon"], target), SMALL)
    last = jt.run(world, learner, KEY, steps=6000, record=True).predictions[-3:]
    np.testing.assert_allclose(last, [[0, 0.5], [1, 1], [0, 0.25]], atol=0.02)


def lamp(**fields):
    """The bit shows the action, which is on one time in ten."""
    world = jt.finite_world([[[1.0]]] * 2, [[[0.0]], [[1.0]]], actions=["off", "on"], bits=["bit"])
    mostly = jt.Option("mostly", {"off": 0.25, "on": 0.75}, stop=1.0)
    world = jt.with_options(world, [mostly], policy={"off": 0.9, "on": 0.1})
    nodes = [jt.Node("next", {"bit": 1}), jt.Node("mostly on", {"bit": 1}, option="mostly")]
    learner = jt.belief_td(jt.linear_question(world.space, nodes), jt.belief_answer(2))
    return learner, jt.sample(world, KEY, 40_000)[1]._replace(**fields)


@pytest.mark.dear
def test_only_a_node_about_an_option_has_an_importance_ratio():
    """With a ratio the first would be 0.5, and without one the second would be 0.25."""
    found = jt.replay(*lamp(), record=True).predictions[-10_000:].mean(0)
    np.testing.assert_allclose(found, [0.1, 0.75], atol=0.02)


def test_ratios_that_are_unknown_or_do_not_hold_are_named(caplog):
    with pytest.raises(jt.InputError, match="give the `probability` field"):
        jt.replay(*lamp(probability=None, option=None))
    compass = jt.compass()
    jt.belief_td(jt.compass_questions(compass.space), SMALL).check_policy(compass.policy)
    assert "biased: importance ratios for 'Wander'" in caplog.text


@pytest.mark.dear
def test_questions_about_options_are_learned_off_policy():
    world = jt.with_options(jt.ring(3), [jt.Option("right", "R", until=["bit"], stop=0.5)])
    question = jt.linear_question(world.space, [jt.Node("there", {"bit": 1}, option="right")])
    assert jt.run(world, jt.belief_td(question, SMALL), KEY, steps=20_000).rmse[-1] < 0.02


@pytest.mark.dear
def test_a_reset_is_predicted_from_and_a_true_end_is_worth_nothing():
    """Each episode shows its first bit twice more, and ends."""
    bits = np.random.default_rng(0).integers(2, size=4000).repeat(2)[:, None].astype(float)
    first = np.arange(8000) % 2 == 0
    start = np.where(first[:, None], bits, np.nan)
    seen = jt.Experience(np.zeros(8000, int), bits, first=first, terminal=~first, start=start)
    learner = jt.belief_td(jt.discounted(jt.Space(["go"], ["bit"]), 0.5), jt.belief_answer(16))
    result = jt.replay(learner, seen, record=True)
    assert result.empirical_rmse[2:].max() < 0.01
    np.testing.assert_allclose(result.predictions[-100::2], bits[-100::2] / 2, atol=0.01)


@pytest.mark.dear
def test_one_state_then_a_late_symbol_and_an_action_never_taken():
    time = np.arange(60_000)
    symbols = np.where(time < 40_000, 0, time % 2 * 2)
    seen = jt.Experience(np.random.default_rng(0).integers(2, size=60_000), np.eye(3)[symbols])
    result = jt.replay(jt.belief_td(jt.tree(SYMBOLS, 1), jt.belief_answer(16)), seen, record=True)
    assert result.empirical_rmse[39] < 1e-3 and result.empirical_rmse[-1] < 0.05
    np.testing.assert_allclose(result.predictions[1:].reshape(-1, 3, 3).sum(1), 1, atol=1e-4)


@pytest.mark.slow
def test_the_step_size_has_a_derivative(float64):
    learner = jt.belief_td(jt.tree(LEFT_RIGHT, 1), jt.belief_answer([2, 3]))
    seen = random_experience(LEFT_RIGHT, 20)
    error = jax.value_and_grad(lambda a: jt.replay(learner, seen, alpha=a).empirical_rmse[0])
    values, slopes = jax.jit(jax.vmap(error))(np.array([0.1, 0.1 - 1e-6, 0.1 + 1e-6]))
    assert slopes[0] != 0
    np.testing.assert_allclose(slopes[0], (values[2] - values[1]) / 2e-6, rtol=1e-4)


def test_what_does_not_fit_is_refused():
    tree, real = jt.tree(LEFT_RIGHT, 1), jt.tree(jt.Space(["go"], ["x"], real=["x"]), 1)
    mistakes = {
        "'x' is real": lambda: jt.belief_td(real),
        "needs a belief answer": lambda: jt.belief_td(tree, jt.linear_answer()),
        "needs belief_td": lambda: jt.bptt(tree, SMALL),
        "units must be between": lambda: jt.belief_answer([4, 0]),
        "use fewer units": lambda: jt.belief_td(tree, jt.belief_answer(4096)),
    }
    for message, mistake in mistakes.items():
        with pytest.raises(jt.InputError, match=message):
            mistake()


@pytest.mark.slow
@pytest.mark.parametrize(
    ("world", "depth"), [(jt.random_walk(), 3), (jt.ring(5), 2), (jt.ring(8), 3), (jt.cycle(), 5)]
)
def test_deterministic_worlds_are_solved_on_every_seed(world, depth):
    learner, keys = jt.belief_td(jt.tree(world.space, depth)), jax.random.split(KEY, 10)
    assert jt.run_many(world, learner, keys, steps=100_000).rmse[:, -1].max() < 0.02
