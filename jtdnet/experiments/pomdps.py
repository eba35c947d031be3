"""On each .pomdp file of a folder: the default beside what a user could do instead."""

import time
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import xarray

import jtdnet as jt
from jtdnet.display.tables import Section, with_error
from jtdnet.experiments import baum_welch
from jtdnet.experiments.common import Request, compare, for_each_pomdp, mean_and_error
from jtdnet.formats.output import make_folder, write_csv
from jtdnet.worlds.finite import FiniteWorld

STEPS, BIN = 100_000, 10_000
MOST_TABLE_ENTRIES = 2**21  # far more than the steps could fill
ALPHAS = (0.05, 0.5)


class Measured(NamedTuple):
    one_step: np.ndarray
    """RMSE, `[seeds, bins]`."""
    deeper: np.ndarray
    seconds: float
    """For one run, without compilation."""


def history_table(question: jt.Question, k: int) -> jt.Learner:
    """Counts what followed each action after each run of k (action, observation) pairs."""
    actions, symbols = len(question.space.actions), len(question.space.observations)
    pairs = actions * symbols

    def init(key: jax.Array) -> Any:
        # One observation's worth of prior, spread evenly. Nodes go by observation, then action.
        prior = jnp.full(pairs, 1 / symbols)
        return jnp.tile(prior, (pairs**k, 1)), jnp.int32(0), prior

    def predict(counts: jax.Array) -> jax.Array:
        counts = counts.reshape(symbols, actions)
        return (counts / counts.sum(0, keepdims=True)).ravel()

    def step(state: Any, experience: jt.Experience, numbers: Any) -> tuple[Any, jt.Info]:
        # The current row rides along: reading it before the write would make XLA copy the table.
        counts, history, row = state
        y = predict(row)
        c, z = question.condition(experience.action, y), question.target(experience.observation, y)
        counts = jax.lax.dynamic_update_index_in_dim(counts, row + c * z, history, 0)
        history = history % pairs ** (k - 1) * pairs + jnp.argmax(c * z).astype(jnp.int32)
        row = counts[history]
        return (counts, history, row), jt.Info(predict(row), z - y, c)

    return jt.custom_learner(question, init, step, {})


def measured(world: jt.World, learner: jt.Learner, seeds: list[int], **numbers: Any) -> Measured:
    def errors(key: jax.Array) -> Any:
        return jt.run(world, learner, key, steps=STEPS, bin=BIN, **numbers).node_rmse

    return _timed(errors, seeds, world)


def best_table(world: jt.World, seeds: list[int]) -> Measured:
    question = jt.tree(world.space, 1)
    lengths = [k for k in range(1, 7) if k == 1 or len(question) ** (k + 1) <= MOST_TABLE_ENTRIES]
    return _best([measured(world, history_table(question, k), seeds) for k in lengths])


def fitted_offline(world: FiniteWorld, seeds: list[int]) -> Measured:
    """Baum-Welch on all but the last bin. It alone is told the number of states."""
    question, states = jt.tree(world.space, 1), int(np.clip(2 * len(world.start), 16, 64))

    def errors(key: jax.Array) -> Any:
        _, seen = jt.sample(world, key, STEPS - BIN)
        starts = jax.random.split(jax.random.fold_in(key, 1), 1 if states == 64 else 2)
        model = baum_welch.likeliest(starts, world.space, seen, states)
        learner = baum_welch.predictor(question, model)
        found = jt.run(world, learner, key, steps=STEPS, bin=BIN).node_rmse
        return jnp.asarray(found).at[:-1].set(jnp.nan)  # it was fitted to those

    return _timed(errors, seeds, world)


def methods(world: FiniteWorld, seeds: list[int]) -> dict[str, Measured]:
    question = jt.tree(world.space, 2)
    return {
        "default": measured(world, jt.belief_td(question), seeds),
        "2004 rule": _best([measured(world, jt.td(question), seeds, alpha=a) for a in ALPHAS]),
        "table": best_table(world, seeds),
        "Baum-Welch": fitted_offline(world, seeds),
    }


def reproduce_pomdps(request: Request) -> Section:
    folder, seeds = request.out / "pomdps", request.seeds(3)
    found, refused = for_each_pomdp(
        request, "pomdps", lambda path: methods(jt.pomdp_world(path), seeds)
    )
    panels = {
        file: {name: _as_curve(m) for name, m in each.items()} for file, each in found.items()
    }
    figures: list[Any] = [
        (file, name, *map(float, mean_and_error(panels[file][name].isel(step=-1))), m.seconds)
        for file, each in found.items()
        for name, m in each.items()
    ]
    make_folder(folder)
    write_csv(folder / "errors.csv", ["file", "method", "rmse", "se", "seconds"], figures)
    rows: dict[str, list] = {file: [file] for file in found}
    for file, _, mean, se, seconds in figures:
        rows[file].append(f"{with_error(mean, se, 4)} ({seconds:.1f} s)")
    return Section(
        "One-step prediction in POMDPs",
        f"RMSE of the one-step nodes against the exact belief-state prediction, in the last "
        f"{BIN:,} of {STEPS:,} steps, and the time of a run without compilation. The 2004 rule is "
        f"at its better step size, and the table of the last k steps at its best k. "
        f"{len(seeds):,} runs; ± is one standard error.{refused}",
        ["file", *next(iter(found.values()))],
        list(rows.values()),
        [compare(folder / "comparison.png", panels)],
    )


def _timed(errors: Callable, seeds: list[int], world: jt.World) -> Measured:
    errors = jax.jit(errors).lower(jax.random.key(0)).compile()
    start = time.perf_counter()
    squared = np.stack([np.asarray(errors(jax.random.key(seed))) for seed in seeds]) ** 2
    seconds = (time.perf_counter() - start) / len(seeds)
    parts = np.split(squared, [len(world.space.actions) * len(world.space.observations)], -1)
    one_step, deeper = (np.sqrt(part.sum(-1) / max(part.shape[-1], 1)) for part in parts)
    return Measured(one_step, deeper, seconds)


def _best(tried: list[Measured]) -> Measured:
    return min(tried, key=lambda found: found.one_step[:, -1].mean())


def _as_curve(found: Measured) -> xarray.DataArray:
    steps = {"step": np.arange(BIN, STEPS + 1, BIN)}
    return xarray.DataArray(found.one_step, steps, ("seed", "step"), name="one_step_rmse")
