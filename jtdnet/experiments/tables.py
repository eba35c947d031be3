"""Tables 1 to 3 of Sutton & Tanner (2004): TD against Monte Carlo, with the walk's state shown."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import jtdnet as jt
from jtdnet.display.tables import Section, with_error
from jtdnet.experiments import published
from jtdnet.experiments.common import Request
from jtdnet.formats.output import write_csv

RUNS = 100
WORLD = jt.random_walk(7, show_state=True)
BATCH = {"MC": jt.batch_monte_carlo, "TD": jt.batch_td}
ONLINE = {"MC": jt.monte_carlo, "TD": jt.td}

Cells = dict[tuple[int, Any, str], tuple[float, float]]


def table1(request: Request) -> Section:
    question = jt.chain(WORLD.space, 25)
    cells: Cells = {}
    for (steps, method), errors in _batch_errors(request, question, initial_weight=0.0).items():
        rmse = np.sqrt((errors**2).mean(-1))
        for horizon in 1, 2, 5, 10, 25:
            cells[steps, horizon, method] = _mean(rmse[:, question.index(f"bit|+{horizon}")])
    notes = "RMSE over the seven states after batch updating, by how far ahead the node predicts."
    return _section(request, "table1", "Table 1: n-step prediction", notes, cells)


def table2(request: Request) -> Section:
    question = jt.tree(WORLD.space, 4)
    answer = jt.linear_answer(["state"], output="identity")
    truth = jt.true_values(WORLD, question).T
    cells: Cells = {}
    for method, rule in ONLINE.items():
        learner = rule(question, answer)

        def hundred_steps(start: Any, learner: jt.Learner = learner) -> Any:
            return jt.run(WORLD, learner, start, steps=100, alpha=1.0).state

        state, advance = _keys(request), jax.jit(jax.vmap(hundred_steps))
        for steps in range(100, 501, 100):
            state = advance(state)
            squared = (np.array(state.learner.weights) - truth) ** 2
            for depth in 1, 2, 3, 4:
                mean, se = _mean(squared[:, : 2 ** (depth + 1) - 2].mean((1, 2)))
                # The standard error of a root, to first order.
                cells[steps, depth, method] = mean**0.5, se / (2 * mean**0.5) if mean else se
    notes = (
        "RMSE of all predictions up to each depth, with online updating. The paper leaves out "
        "details of this protocol, and this closest reading differs from it in the 100-step row."
    )
    return _section(request, "table2", "Table 2: action-conditional prediction", notes, cells)


def table3(request: Request) -> Section:
    # From 0.5, a prediction that the data has not settled is wrong whatever its true value.
    errors = _batch_errors(request, jt.tree(WORLD.space, 4), initial_weight=0.5)
    cells: Cells = {
        (steps, "all", method): _mean(100 * (np.abs(error) > 1e-3).mean((1, 2)))
        for (steps, method), error in errors.items()
    }
    notes = "Per cent of the action-conditional predictions that are wrong after batch updating."
    return _section(request, "table3", "Table 3: incorrect predictions", notes, cells, digits=2)


def _batch_errors(
    request: Request, question: jt.Question, initial_weight: float
) -> dict[tuple[int, str], np.ndarray]:
    """`[runs, nodes, states]` for each length of sequence and each method."""
    answer = jt.linear_answer(["state"], output="identity", initial_weight=initial_weight)
    truth = jt.true_values(WORLD, question).T

    @jax.jit
    def weights(keys: jax.Array, steps: int) -> dict[str, jax.Array]:
        def solve(key: jax.Array) -> dict[str, jax.Array]:
            start, experience = jt.sample(WORLD, key, 200)
            # Nothing is learned from an episode's first step, so one program serves every length.
            experience = experience._replace(first=jnp.arange(200) >= steps)
            return {name: rule(question, answer, experience, start) for name, rule in BATCH.items()}

        return jax.lax.map(solve, keys)

    return {
        (steps, method): np.array(solved) - truth
        for steps in (50, 100, 150, 200)
        for method, solved in weights(_keys(request), steps).items()
    }


def _keys(request: Request) -> jax.Array:
    return jax.vmap(jax.random.key)(np.array(request.seeds(RUNS)))


def _mean(values: np.ndarray) -> tuple[float, float]:
    se = values.std(ddof=1) / len(values) ** 0.5 if len(values) > 1 else np.nan
    return float(values.mean()), float(se)


def _section(
    request: Request, name: str, title: str, notes: str, cells: Cells, digits: int = 3
) -> Section:
    paper = published.TABLES[name]
    header = ["steps", "horizon", "method", "value", "se", "published"]
    write_csv(request.out / f"{name}.csv", header, [(*k, *cells[k], v) for k, v in paper.items()])

    def pair(*key: Any) -> list[str]:
        return [with_error(*cells[key], digits), f"{paper[key]:.{digits}f}"]

    rows = [[*key[:2], *pair(*key), *pair(*key[:2], "TD")] for key in paper if key[2] == "MC"]
    notes += f" {len(request.seeds(RUNS)):,} runs; ± is one standard error."
    return Section(title, notes, ["steps", "horizon", "MC", "published", "TD", "published"], rows)
