"""The default for bits and categories, on worlds that its settings were not chosen on.

The settings were chosen on members 0 to 2 of each family; this reports members 10 and 11.
"""

import argparse
import functools
from pathlib import Path

import jax
import numpy as np
from harness import header, row, seconds

import jtdnet as jt
from jtdnet.experiments import pomdps
from jtdnet.spec.defaults import first_method
from jtdnet.spec.sections import build_method


def slippery_loop(rng):
    states, symbols = rng.integers(5, 13), rng.integers(2, 4)
    slip, noise = rng.uniform(0.03, 0.2), rng.uniform(0.02, 0.15)
    moves = [(1 - slip) * np.roll(np.eye(states), d, 1) + slip * np.eye(states) for d in (-1, 1)]
    others = rng.integers(0, symbols, states - symbols) * (rng.random(states - symbols) < 0.6)
    shown = np.eye(symbols)[rng.permutation(np.r_[np.arange(symbols), others])]
    return moves, (1 - noise) * shown + noise * (1 - shown) / (symbols - 1)


def sparse_random(rng):
    states, actions, symbols = rng.integers(6, 25), rng.integers(2, 5), rng.integers(3, 8)
    moves = np.zeros((actions, states, states))
    for each in moves.reshape(-1, states):
        each[rng.choice(states, 2, replace=False)] = rng.dirichlet([1, 1])
    return moves, rng.dirichlet(np.full(symbols, 0.3), states)


def sticky(rng):
    states, actions, symbols = rng.integers(3, 9), rng.integers(1, 4), rng.integers(2, 6)
    leaving = 10 ** rng.uniform(-2.3, -1.2)
    jumps = rng.dirichlet(np.full(states, 0.5), (actions, states))
    return (1 - leaving) * np.eye(states) + leaving * jumps, rng.dirichlet(np.ones(symbols), states)


FAMILIES = slippery_loop, sparse_random, sticky


def member(family, index):
    moves, shown = family(np.random.default_rng([FAMILIES.index(family) + 1, index]))
    actions, symbols = ([str(i) for i in range(n)] for n in (len(moves), shown.shape[1]))
    return jt.finite_world(moves, shown, actions=actions, symbols=[f"o{s}" for s in symbols])


def compared(name, world, seeds, offline):
    ours = pomdps.measured(world, jt.belief_td(jt.tree(world.space, 2)), seeds)
    first = build_method({}, world.space, first_method)
    released = pomdps.measured(world, first.learner, seeds, **first.hyperparameters)
    others = [pomdps.best_table(world, seeds), *([pomdps.fitted_offline(world, seeds)] * offline)]
    errors = [m.one_step for m in (ours, released, *others)] + [ours.deeper, released.deeper]
    row(name, *(f"{each[:, -1].mean():.4f}" for each in errors), f"{ours.seconds:.1f}")
    jax.clear_caches()


def head(offline):
    others = "default of 0.1", "table", *["Baum-Welch"] * offline
    header("world", "default", *others, "deeper nodes", "deeper, 0.1", "seconds")


def families(seeds, paths):
    head(offline=True)
    for family in FAMILIES:
        for index in 10, 11:
            compared(f"{family.__name__} {index}", member(family, index), seeds, offline=True)


def files(seeds, paths):
    head(offline=False)
    for path in paths:
        try:
            compared(path.name, jt.pomdp_world(path), seeds, offline=False)
        except jt.InputError:
            row(path.name, "refused")


def deterministic(seeds, paths):
    header("world", "depth", "mean RMSE", "worst of 10 seeds")
    keys = jax.vmap(jax.random.key)(np.arange(10) + seeds[0])
    worlds = {"walk": jt.random_walk(), "ring of 5": jt.ring(5), "ring of 8": jt.ring(8)}
    for (name, world), depth in zip(
        [*worlds.items(), ("cycle", jt.cycle())], (3, 2, 3, 5), strict=True
    ):
        learner = jt.belief_td(jt.tree(world.space, depth))
        last = jt.run_many(world, learner, keys, steps=100_000).rmse[:, -1]
        row(name, depth, f"{last.mean():.4f}", f"{last.max():.4f}")


def long_runs(seeds, paths):
    header("world", "RMSE at 100,000 steps", "at 300,000", "at 1,000,000")
    for family in FAMILIES:
        world = member(family, 10)
        learner, key = jt.belief_td(jt.tree(world.space, 1)), jax.random.key(seeds[0])
        errors = jt.run(world, learner, key, steps=10**6, bin=10_000).rmse
        row(f"{family.__name__} 10", *(f"{errors[i]:.4f}" for i in (9, 29, 99)))


def with_reward_as_symbol(path):
    paid = jt.pomdp_world(path, reward=True)
    symbols = [f"o{index}" for index in range(paid.emission.shape[-1])]
    names = {"actions": paid.space.actions, "symbols": symbols}
    return jt.finite_world(paid.transition, paid.emission, start=paid.start, **names)


def long_memory(seeds, paths):
    """The first file has its reward among its symbols, and the others show none."""
    header("world", "long_memory", "seconds", "RMSE at 100,000 steps", "at 200,000, by seed")
    keys = jax.vmap(jax.random.key)(np.array(seeds))
    for path in paths:
        world = with_reward_as_symbol(path) if path == paths[0] else jt.pomdp_world(path)
        for long in False, True:
            learner = jt.belief_td(jt.tree(world.space, 1), long_memory=long)
            run = functools.partial(jt.run_many, world, learner, keys, bin=10_000)
            run(steps=10_000)  # compiles
            taken, result = seconds(functools.partial(run, steps=200_000))
            each = ", ".join(f"{error:.4f}" for error in result.rmse[:, -1])
            row(path.name, long, f"{taken:.1f}", f"{result.rmse[:, 9].mean():.4f}", each)


if __name__ == "__main__":
    parts = families, files, deterministic, long_runs, long_memory
    parts = {part.__name__: part for part in parts}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("part", choices=parts)
    parser.add_argument("paths", nargs="*", type=Path, help=".pomdp files, for two of the parts")
    parser.add_argument("--seeds", type=int, nargs="+", default=[0, 1, 2])
    given = parser.parse_args()
    parts[given.part](given.seeds, given.paths)
