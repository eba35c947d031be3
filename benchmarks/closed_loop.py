"""A policy that reads the predictions, beside a user's `jit(vmap(scan))` around `learner.step`."""

import functools

import jax
import jax.numpy as jnp
from harness import compiled, fastest, header, row

import jtdnet as jt

BIN, STEPS_OF_ALL_RUNS = 1000, 1_000_000


def towards_the_bit(o, y):
    return jax.nn.softmax(2 * y[:2])


def by_hand(world, learner, numbers, steps, key):
    """The empirical error in each bin, as `run` gives it."""

    def step(carry, key):
        place, state, o = carry
        choosing, moving = jax.random.split(key)
        action = jax.random.categorical(choosing, jnp.log(towards_the_bit(o, state.y)))
        place, o, _ = world.step(moving, place, action)
        state, info = learner.step(state, jt.Experience(action, o), numbers)
        c, error = info.condition[:2], info.error[:2]  # the one-step nodes
        return (place, state, o), ((c * error**2).sum(), c.sum())

    start = world.reset(key), learner.init(key), jnp.zeros(1)
    sums = jax.lax.scan(step, start, jax.random.split(key, steps))[1]
    squared, weight = (each.reshape(-1, BIN).sum(1) for each in sums)
    return jnp.sqrt(squared / weight)


def compare(name, make, numbers, runs):
    world = jt.random_walk(7, policy=towards_the_bit)
    learner, keys = make(world.space), jax.random.split(jax.random.key(0), runs)
    steps = STEPS_OF_ALL_RUNS // runs
    settings = {"steps": steps, "bin": BIN, "truth": False, **numbers}
    own = compiled(jax.vmap(functools.partial(by_hand, world, learner, numbers, steps)), keys)[1]
    mapped = compiled(jax.vmap(lambda key: jt.run(world, learner, key, **settings)), keys)[1]
    programs = own, mapped, lambda keys: jt.run_many(world, learner, keys, **settings)
    errors = own(keys)[:, -1].mean(), programs[2](keys).empirical_rmse[:, -1].mean()
    slow, *ours = fastest(programs, keys, repeats=3)
    row(name, runs, *(f"{slow / t:.1f}" for t in ours), "{:.3f}; {:.3f}".format(*errors))


LEARNERS = {
    "td, depth 2": (lambda space: jt.td(jt.tree(space, 2)), {"alpha": 0.1}),
    "td, depth 4": (lambda space: jt.td(jt.tree(space, 4)), {"alpha": 0.1}),
    "tdc, depth 2": (lambda space: jt.tdc(jt.tree(space, 2)), {"alpha": 0.1, "beta": 0.01}),
}

if __name__ == "__main__":
    header("learner", "runs", "speed-up: vmap of run", "run_many", "last error: by hand; ours")
    for name, method in LEARNERS.items():
        for runs in 1, 20, 250:
            compare(name, *method, runs)
