"""What every kind of learner promises, whatever its rule."""

import chex
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from helpers import slow

import jtdnet as jt

RIGHT = jt.Option("right", "R", until=["bit"], stop=0.1)
WORLD = jt.with_options(jt.random_walk(show_state=True), [RIGHT])
TREE, LOOP = jt.tree(WORLD.space, 2), jt.discounted(WORLD.space, 0.5)
NODES = [jt.Node("end", {"bit": 1}, option="right"), jt.Node("left", {"end": 1}, "L")]
OPTIONS = jt.linear_question(WORLD.space, NODES)
GVFS = [jt.GVF("end", "bit", lambda o: 1 - o[0], "R"), jt.GVF("next", lambda o, y: y[0], 0.5)]
HORDE = jt.gvf_question(WORLD.space, GVFS)
FEATURES = ["bias", "action", "observation", "state", jt.History(2), lambda a, o, y: o > 0]
GATED = jt.linear_answer(FEATURES, gate="pair")
# Weights in float32, which a user's network may keep in either precision.
FUNCTION = jt.function_answer(
    lambda key: jnp.zeros(6, jnp.float32), lambda w, a, o, y: w.astype(float) + y / 2
)


def running_mean(y, experience, numbers):
    error = experience.observation - y
    y = y + numbers["alpha"] * error
    return y, jt.Info(y, error, jnp.ones(1, bool))


LEARNERS = {
    "td": jt.td(TREE),
    "td, gated": jt.td(TREE, GATED),
    # Not Adam, whose own code fails under strict promotion.
    "td, function and momentum": jt.td(TREE, FUNCTION, optimizer=optax.sgd(1.0, momentum=0.5)),
    "window traces": jt.td_lambda(TREE, GATED),
    "pair traces": jt.td_lambda(LOOP),
    "gvf traces": jt.td_lambda(HORDE),
    "gvfs, tdc": jt.tdc(HORDE),
    "monte carlo": jt.monte_carlo(TREE),
    "options": jt.option_td(OPTIONS),
    "options, off-policy": jt.option_td(OPTIONS, off_policy=True),
    "bptt": jt.bptt(TREE, truncation=2),
    "bptt, gru": jt.bptt(
        TREE, jt.gru_answer(2, gate="action"), truncation=2, interval=2, streams=2
    ),
    "gtd, function": jt.gtd(TREE, FUNCTION),
    "tdc, gated": jt.tdc(LOOP, GATED),
    "belief": jt.belief_td(TREE, jt.belief_answer(2), memory=128),
    "least squares": jt.least_squares_td(TREE, jt.filter_answer(8, None)),
    "custom": jt.custom_learner(LOOP, lambda key: jnp.zeros(1), running_mean),
}
every_learner = pytest.mark.parametrize("learner", LEARNERS.values(), ids=LEARNERS)


@pytest.fixture(params=[False, True], ids=["float32", "float64"])
def strict(request):
    with jax.enable_x64(request.param), jax.numpy_dtype_promotion("strict"):
        yield


def experience_for(learner, action=1, observation=(1,), state=6):
    one = jt.Experience(action, jnp.asarray(observation), state, False, 0, 0.5)
    return jax.tree.map(lambda x: jnp.broadcast_to(x, learner.stream_shape + jnp.shape(x)), one)


def numbers_for(learner, value=0.5):
    return dict.fromkeys(learner.hyperparameters, value)


def blank_state(learner):
    return jax.eval_shape(learner.init, jax.random.key(0), 3)


# Float32 arrays inside a float64 run are what may change a state's types, so that case is quick.
@pytest.mark.parametrize("strict", [slow(False), True], ids=["float32", "float64"], indirect=True)
@every_learner
def test_a_step_keeps_the_state_alike_and_is_traced_once(learner, strict):
    key, values = jax.random.key(0), np.array([0.0, 0.5])
    chex.clear_trace_counter()

    @jax.jit
    @chex.assert_max_traces(n=1)
    def step(learner, states, place, action):
        moved = WORLD.step(key, place, action)
        experience = experience_for(learner, action, moved.observation, moved.state)
        numbers = numbers_for(learner, jnp.asarray(values, float))
        return jax.vmap(learner.step, (0, None, 0))(states, experience, numbers), moved.state

    @jax.jit
    def init():
        place = WORLD.reset(key)
        return jax.vmap(lambda _: learner.init(key, place))(values), place

    states, place = first, _ = init()
    for _ in range(6):
        (states, info), place = step(learner, states, place, 1)
        chex.assert_trees_all_equal_structs(states, first)
        chex.assert_trees_all_equal_shapes_and_dtypes(states, first)
    chex.assert_shape(list(info), (2, *learner.stream_shape, len(learner.question)))
    assert {field.dtype for field in info} == {jnp.result_type(float)}
    chex.assert_tree_all_finite((states, info))
    # Each run has its own step size: the first learned nothing, and the second did.
    before, after = (jax.tree.leaves(getattr(s, "weights", s)) for s in (first, states))
    changed = sum(
        abs(np.subtract(a, b, dtype=float)).reshape(2, -1).sum(1)
        for a, b in zip(before, after, strict=True)
    )
    assert changed[0] == 0 < changed[1]


@every_learner
def test_mistakes_in_a_step_are_named(learner):
    good, numbers, state = experience_for(learner), numbers_for(learner), blank_state(learner)
    mistakes = {
        "observations must have shape": (experience_for(learner, observation=(1, 0)), numbers),
        "actions must have shape": (good._replace(action=np.zeros(3, int)), numbers),
        "actions must be integer": (experience_for(learner, action=0.5), numbers),
        "actions must lie between 0 and 1": (experience_for(learner, action=2), numbers),
        "first must have shape": (good._replace(first=np.zeros(3, bool)), numbers),
        "expected an Experience": (tuple(good), numbers),
        "did you mean 'alpha'": (good, {"alpah": 0.1}),
        "unknown hyperparameter 'gamma'": (good, numbers | {"gamma": 0.9}),
        "at most 1, but one is 50": (good._replace(probability=100 * good.probability), numbers),
        "at most 1, but one is 0": (good._replace(probability=0 * good.probability), numbers),
        "option must be an index from -1 to 0": (good._replace(option=good.option + 1), numbers),
        "terminal must be true or false": (good._replace(terminal=good.probability), numbers),
        "alpha must be one number": (good, numbers | {"alpha": np.ones((2, 2))}),
        "must be a dict": (good, 0.1),
    }
    if learner.hyperparameters["alpha"] is None:
        mistakes["needs a value for alpha"] = good, {}
    for message, (experience, given) in mistakes.items():
        with pytest.raises(jt.InputError, match=message):
            learner.step(state, experience, given)


def test_a_step_refuses_the_state_of_another_network():
    learner = LEARNERS["td"]
    for other, message in ("pair traces", r"state\.y"), ("td, gated", "features in this state"):
        with pytest.raises(jt.InputError, match=message):
            state = blank_state(LEARNERS[other])
            jax.eval_shape(learner.step, state, experience_for(learner), {"alpha": 0.1})


@pytest.mark.parametrize("rule", [jt.td, jt.bptt])
def test_the_state_feature_needs_the_state(rule):
    learner = rule(TREE, jt.linear_answer(["state"]))
    experience = experience_for(learner)._replace(state=None)
    with pytest.raises(jt.InputError, match="needs the `state` field"):
        jax.eval_shape(learner.step, blank_state(learner), experience, {"alpha": 0.1})


def test_a_gated_update_computes_nothing_else_the_size_of_the_weights():
    learner = LEARNERS["td, gated"]
    state = blank_state(learner)
    program = jax.make_jaxpr(learner.step)(state, experience_for(learner), {"alpha": 0.1})

    def weight_sized(program):
        for equation in program.eqns:
            if "jaxpr" in equation.params:
                yield from weight_sized(equation.params["jaxpr"])
            elif any(result.aval.shape == state.weights.shape for result in equation.outvars):
                yield equation.primitive.name

    assert list(weight_sized(program)) == ["dynamic_update_slice"]


def test_batch_rules_and_true_values_trace_under_strict_promotion(strict):
    answer = jt.linear_answer(["state"], output="identity")
    steps = jt.Experience(np.array([1, 1]), np.zeros((2, 1)), np.array([4, 5]))
    for rule, question in (jt.batch_td, TREE), (jt.batch_td, LOOP), (jt.batch_monte_carlo, TREE):
        weights = jax.eval_shape(rule, question, answer, steps, 3)
        assert (weights.shape, weights.dtype) == ((len(question), 7), jnp.result_type(float))
    for question in TREE, LOOP, OPTIONS:
        assert jax.eval_shape(jt.true_values, WORLD, question).shape == (7, len(question))
    for world in WORLD, jt.compass(), jt.gridworld(slip=0.1, noise=0.1):
        belief = jax.eval_shape(lambda w: w.update_belief(w.start, 0, 0), world)
        moved = jax.eval_shape(world.step, jax.random.key(0), 0, 0)
        assert belief.dtype == moved.observation.dtype == jnp.result_type(float)
        assert moved.state.dtype == jnp.int32
