"""A user's program, written against release 0.2. It uses every name that the release added.

tests/data/release_0_2/program.json holds what the release itself gave. Change neither file.
"""

import jax
import jax.numpy as jnp
import numpy as np
import optax

import jtdnet as jt


def ran(world, learner, steps=60, **numbers):
    result = jt.run(world, learner, jax.random.key(1), steps=steps, bin=25, record=True, **numbers)
    exact = [] if result.rmse is None else [result.rmse[-2:]]
    sizes = [np.abs(w).sum() for w in jax.tree.leaves(result.state.learner.weights)]
    return [*exact, result.empirical_rmse[-2:], result.predictions[-1], *sizes]


def gradients(folder):
    world = jt.cycle(3)
    chain = jt.chain(world.space, 2)
    return [
        ran(world, jt.gtd(chain), alpha=0.3, beta=0.2),
        ran(world, jt.tdc(chain, optimizer=optax.adam(0.05)), beta=0.2),
    ]


def beliefs(folder):
    world = jt.gridworld("S.", slip=0.1, noise=0.1)
    learner = jt.belief_td(jt.tree(world.space, 2), jt.belief_answer([3, 5]), memory=500)
    return ran(world, learner, steps=2600)


def filters(folder):
    rng, space = np.random.default_rng(0), jt.Space(["a", "b"], ["x", "bit"], real=["x"])
    seen = np.column_stack([rng.normal(size=400).cumsum(), np.arange(400) % 3 == 0])
    first = np.arange(400) % 50 == 0
    experience = jt.Experience(
        rng.integers(2, size=400),
        seen,
        first=first,
        terminal=np.roll(first, -1),
        start=np.where(first[:, None], seen[::-1], np.nan),
        missing=rng.random(seen.shape) < 0.05,
    )
    question = jt.discounted(space, [0, 0.5])
    learner = jt.least_squares_td(question, jt.filter_answer(period=16, units=3), memory=1000)
    result = jt.replay(learner, experience, bin=100, record=True)
    returns = np.nan_to_num(jt.returns(question, experience), nan=-1)
    return [result.empirical_rmse, result.predictions[-3:], returns[::40]]


def many(folder):
    world, keys = jt.random_walk(), jax.random.split(jax.random.key(0), 9)
    learner, numbers = jt.td_lambda(jt.tree(world.space, 2)), {"alpha": [0.1, 0.5], "lam": 0.5}
    head = jt.run_many(world, learner, keys, steps=50, bin=20, workers=2, **numbers)
    tail = jt.run_many(world, learner, head.state, steps=50, bin=20, record=True, **numbers)
    return [head.rmse, head.step[0, 0], tail.empirical_rmse, tail.predictions[0, :, -1]]


def episodes(folder):
    def step(key, count, action):
        over = jax.random.bernoulli(key, 0.2)
        seen = (count + action) % 2
        return jnp.where(over, 0, count + 1), seen[None], over & (action == 0), over & (action == 1)

    space = jt.Space(["L", "R"], ["bit"])
    world = jt.custom_world(space, lambda key: 0, step, first_observation=lambda _: jnp.ones(1))
    _, patterns = jt.sample(jt.trace_patterning(), jax.random.key(0), 200)
    learner = jt.td_lambda(jt.tree(space, 2))
    return [ran(world, learner, alpha=0.5, lam=0.5), patterns.observation.sum(0)]


def discovery(folder):
    world = jt.ring(3)
    found = jt.discover(world.space, jt.sample(world, jax.random.key(0), 5000)[1], units=4)
    jt.draw(found.question, folder / "questions.svg")
    return [len(found.question), found.stopped == "complete", (folder / "questions.svg").exists()]


PARTS = [gradients, beliefs, filters, many, episodes, discovery]
