"""A user's program, written against release 0.1. It uses every name that the release exported.

tests/data/release_0_1/program.json holds what the release itself gave. Change neither file.
"""

import dataclasses
import inspect
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import optax

import jtdnet as jt

LAMP = """states: fine broken
actions: wait tap
observations: lit dark
start: fine
T: wait
0.9 0.1
0 1
T: tap : * : fine 1
O: * : fine 0.9 0.1
O: * : broken 0.2 0.8
"""


def ran(world, learner, **numbers):
    assert isinstance(world, jt.World) and isinstance(learner, jt.Learner)
    result = jt.run(world, learner, jax.random.key(1), steps=60, bin=25, record=True, **numbers)
    assert isinstance(result, jt.Result)
    rmse, node_rmse, empirical_rmse, step, state, predictions = result
    exact = [] if rmse is None else [rmse, node_rmse[-1, :4]]
    weights = getattr(state.learner, "weights", ())
    sizes = [jnp.abs(w).sum() for w in jax.tree.leaves(weights)]
    return [*exact, empirical_rmse, step, predictions[-1, ..., :4], *sizes]


def rules(folder):
    world = jt.random_walk(5, policy={"L": 0.4, "R": 0.6})
    tree = jt.tree(world.space, 2, observations=["bit"])
    gated = jt.linear_answer(["bias", "predictions", jt.History(2)], gate="pair")
    assert isinstance(tree, jt.Question) and isinstance(gated, jt.Answer)
    gru = jt.gru_answer(4, ["pair", "bias"], output="logistic", loss=None, gate="action")
    return [
        ran(world, jt.td(tree), alpha=0.5),
        ran(world, jt.td(tree, optimizer=optax.adam(0.05)), tuned=False, truth=False),
        ran(world, jt.td_lambda(tree, gated), alpha=0.5, lam=0.7),
        ran(world, jt.td_lambda(jt.discounted(world.space, 0.8)), alpha=0.5, lam=0.7),
        ran(world, jt.monte_carlo(jt.chain(world.space, 3)), alpha=0.5),
        ran(world, jt.bptt(tree, truncation=3), alpha=0.5),
        ran(world, jt.bptt(tree, gru, truncation=4, interval=4, streams=2), alpha=0.5, lam=0.9),
    ]


def worlds(folder):
    (folder / "lamp.pomdp").write_text(LAMP)
    tables = [[[0.5, 0.5], [0.1, 0.9]]], [[0.2], [0.7]]
    found = []
    for world in [
        jt.ring(4),
        jt.cycle(3),
        jt.gridworld("S.\n#.", slip=0.1, noise=0.1),
        jt.pomdp_world(folder / "lamp.pomdp"),
        jt.finite_world(*tables, actions=["go"], bits=["b"], start=0),
    ]:
        question = jt.tree(world.space, 2)
        start, (action, observation, *_) = jt.sample(world, jax.random.key(2), 12)
        state, seen, done = world.step(jax.random.key(3), start, jnp.int32(0))
        assert done is None
        values = jt.true_values(world, question)
        found.append([action, observation, state, seen, values, jt.diagnose(world, question)[:]])
    return found


def options(folder):
    compass = jt.compass(3)
    clipped = jt.linear_answer(["bias", "observation"], output="clipped", gate="action")
    right = jt.Option("right", "R", until=["bit"], stop=0.1)
    walk = jt.with_options(jt.random_walk(show_state=True), [right])
    question = jt.linear_question(walk.space, [jt.Node("there", {"bit": 1}, option="right")])
    table = jt.linear_answer(["state"], output="identity", initial_weight=0.5)
    return [
        ran(compass, jt.option_td(jt.compass_questions(compass.space), clipped), alpha=0.1, lam=1),
        ran(walk, jt.option_td(question, table, off_policy=True), alpha=0.1),
    ]


def own_parts(folder):
    def step(key, count, action):
        done = count == 6
        return (
            jnp.where(done, 0, count + 1),
            jax.random.bernoulli(key, 0.2 + 0.6 * action)[None],
            done,
        )

    space = jt.Space(["L", "R"], ["bit"], one_hot=(), real=(), states=0, options=())
    world = jt.custom_world(space, lambda key: jnp.int32(0), step, policy=[0.5, 0.5])
    question = jt.function_question(
        space, ["p", "q"], lambda o, y: jnp.stack([o[0], y[0]]), lambda a, y: jnp.stack([a, 1])
    )
    answer = jt.function_answer(
        lambda key: jax.random.normal(key, (2, 2)), lambda w, a, o, y: jnp.tanh(w @ (y + o[0]))
    )

    def average(mean, experience, numbers):
        _, observation, _, first, _, _ = experience
        error = observation[0] - mean
        mean = jnp.where(first, 0, mean + numbers["rate"] * error)
        return mean, jt.Info(mean, error, jnp.ones(2))

    own = jt.custom_learner(question, lambda key: jnp.zeros(2), average, {"rate": 0.1})
    _, experience = jt.sample(world, jax.random.key(4), 20)
    action, observation, _, first, _, _ = experience
    assert len(experience) == 6
    return [
        [action, observation, first],
        ran(world, jt.td(question, answer), alpha=0.1),
        ran(world, jt.td_lambda(jt.tree(space, 2)), alpha=0.5, lam=0.5),
        ran(world, own),
    ]


def by_hand(folder):
    world = jt.random_walk(show_state=True)
    question, answer = jt.tree(world.space, 2), jt.linear_answer(["state"], output="identity")
    start, experience = jt.sample(world, jax.random.key(5), 40)
    learner = jt.td(question, answer)
    state = learner.init(jax.random.key(0), start)
    replayed = jt.replay(learner, experience, state, bin=20, truth=np.zeros((40, 6)), alpha=0.3)
    one = jt.Experience(jnp.int32(1), jnp.ones(1), jnp.int32(4))
    state, (prediction, error, condition) = learner.step(replayed.state, one, {"alpha": 0.3})
    try:
        jt.run(world, learner, jax.random.key(0), steps=0, alpha=1)
    except jt.InputError as refusal:
        refused = isinstance(refusal, ValueError)
    return [
        [replayed.rmse, state.weights, state.y, prediction, error, condition, refused],
        [question.index("bit|L.R"), question.target(jnp.ones(1), state.y)],
        [question.condition(jnp.int32(0), state.y), learner.hyperparameters == {"alpha": None}],
        jt.batch_td(question, answer, experience, start),
        jt.batch_monte_carlo(question, answer, experience, start_state=start),
    ]


def files(folder):
    log = Path(__file__).parent.parent / "data" / "ring.csv"
    spec = {"data": {"action": "action", "observations": ["bit"]}, "learner": {"alpha": 0.1}}
    rows, nodes, *errors = jt.fit(log, spec, folder / "fit", resume=None)
    predicted = jt.predict(log, folder / "fit", folder / "predicted", decimal=None, encoding=None)
    swept = {"steps": 60, "bin": 30, "seeds": 2, "world": {"kind": "ring"}}
    results = jt.sweep(swept | {"sweep": {"learner.alpha": [0.1, 0.2]}}, scheduler=None, workers=1)
    return [rows, len(nodes), errors, predicted[2:], results.rmse.values]


def with_gymnax(folder):
    world = jt.gymnax_world("CartPole-v1", {"max_steps_in_episode": 5}, reward=True, policy=None)
    _, (action, observation, _, first, _, _) = jt.sample(world, jax.random.key(6), 12)
    return [action, observation, first]


PARTS = [rules, worlds, options, own_parts, by_hand, files, with_gymnax]


def numbers(part, folder):
    with jax.enable_x64(part is not with_gymnax):
        leaves = jax.tree.leaves(part(folder))
    return np.concatenate([np.ravel(leaf).astype(float) for leaf in leaves]).tolist()


def interface(thing):
    """The arguments or fields of an exported name: each one's name, kind and default."""
    if inspect.isclass(thing) and not (
        dataclasses.is_dataclass(thing) or hasattr(thing, "_fields")
    ):
        return []
    return [
        [
            name,
            parameter.kind.name,
            None if parameter.default is parameter.empty else repr(parameter.default),
        ]
        for name, parameter in inspect.signature(thing).parameters.items()
    ]
