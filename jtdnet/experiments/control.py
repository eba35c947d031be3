"""On each .pomdp file of a folder: the default agent, beside what a user could do instead."""

from typing import Any

import jax
import numpy as np
import xarray

import jtdnet as jt
from jtdnet.agents.base import DEFAULT_EXPLORE_STEPS
from jtdnet.display.tables import Section, with_error
from jtdnet.experiments.common import Request, compare, for_each_pomdp, mean_and_error
from jtdnet.experiments.control_baselines import LastSteps, informed
from jtdnet.formats.output import make_folder, write_csv

STEPS, BIN = 120_000, 5000
GREEDY = slice(DEFAULT_EXPLORE_STEPS // BIN, None)
LENGTHS, ALPHAS = [1, 2, 3, 4, 6, 8], [0.01, 0.05, 0.2]
UNIFORM, TABLE, AGENT, REFERENCE = "uniform", "last k steps", "default agent", "true model"


def rewards(world: Any, request: Request) -> dict[str, np.ndarray]:
    """Each method's mean reward, `[seeds, bins]`."""

    def curves(agent: jt.Agent, seeds: list[int], **numbers: Any) -> np.ndarray:
        keys: Any = np.array([(0, seed) for seed in seeds], np.uint32)
        return np.asarray(jt.run_many(world, agent, keys, steps=STEPS, bin=BIN, **numbers).reward)

    seeds, default = request.seeds(5), jt.planning_agent(world.space)
    table = jt.q_agent(LastSteps(jt.action_values(world.space)))
    trials = curves(table, request.tuning_seeds(2), k=LENGTHS, alpha=ALPHAS)[..., GREEDY]
    k, alpha = np.unravel_index(trials.mean((0, -1)).argmax(), trials.shape[1:3])
    seen = [jt.sample(world, jax.random.key(seed), STEPS)[1].observation for seed in seeds]
    return {
        UNIFORM: np.array(seen)[..., -1].reshape(len(seeds), -1, BIN).mean(-1),
        TABLE: curves(table, seeds, k=LENGTHS[k], alpha=ALPHAS[alpha]),
        REFERENCE: curves(informed(world), seeds),
        AGENT: curves(default, seeds),
    }


def reproduce_control(request: Request) -> Section:
    found, refused = for_each_pomdp(
        request, "control", lambda path: rewards(jt.pomdp_world(path, reward=True), request)
    )
    rows, table, panels = [], [], {}
    steps = {"step": np.arange(BIN, STEPS + 1, BIN)}
    for file, curves in found.items():
        greedy = {name: curve[:, GREEDY].mean(1) for name, curve in curves.items()}
        low, high = curves[UNIFORM].mean(), greedy[REFERENCE].mean()
        # Where no way of acting is better than another, there is nothing to score.
        scores = {name: (each - low) / (high - low or np.nan) for name, each in greedy.items()}
        ours = scores[AGENT]
        shares = f"{ours.mean():.2f} ({np.median(ours):.2f}, {ours.min():.2f})"
        means = (with_error(*mean_and_error(each), 4) for each in greedy.values())
        rows.append([file, *means, f"{scores[TABLE].mean():.2f}", shares])
        for name in curves:
            runs = zip(request.seeds(5), greedy[name], scores[name], strict=True)
            table += [[file, name, *run] for run in runs]
        panels[file] = {
            name: xarray.DataArray(curve, steps, ("seed", "step"), "reward")
            for name, curve in curves.items()
        }
    make_folder(folder := request.out / "control")
    write_csv(folder / "rewards.csv", ["file", "method", "seed", "reward", "score"], table)
    return Section(
        "Control in POMDPs",
        f"The mean reward a step after step {DEFAULT_EXPLORE_STEPS:,}, when exploring is over. A "
        "score is the share of the way from the uniform policy to planning in the true model. "
        "Q-learning on the last k steps has the k and step size that did best on other seeds. "
        f"{len(request.seeds(5)):,} runs; ± is one standard error.{refused}",
        ["file", *curves, "score: last k steps", "default agent (median, worst)"],
        rows,
        [compare(folder / "comparison.png", panels)],
    )
