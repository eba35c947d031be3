"""Tables 1 to 3 of Sutton & Tanner (2004): TD against Monte Carlo, with the walk's state shown.

Compiling is nearly all of the cost. So the tables share one program that samples, and each has one
that learns.
"""

import functools
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

import jtdnet as jt
from jtdnet.chunks.choices import compile_briefly
from jtdnet.common.intervals import half_interval
from jtdnet.display.tables import Claim, Section, with_error
from jtdnet.experiments import published
from jtdnet.experiments.common import Request, mean_and_error, values_agree
from jtdnet.formats.output import write_csv
from jtdnet.running.faster import faster

RUNS = 100
WRONG_BY = 1e-3  # more than rounding: true values are 0 or 1
WORLD = jt.random_walk(7, show_state=True)
BATCH = {"MC": jt.batch_monte_carlo, "TD": jt.batch_td}
ONLINE = {"MC": jt.monte_carlo, "TD": jt.td}
BATCH_STEPS, ONLINE_STEPS = (50, 100, 150, 200), (100, 200, 300, 400, 500)

Cells = dict[tuple[int, Any, str], tuple[float, float]]
WeightsByMethod = dict[str, Array]
"""For each method, `[numbers of steps, nodes, states]`."""
Errors = Iterator[tuple[int, str, np.ndarray]]
"""A number of steps, a method, and its errors `[runs, nodes, states]`."""


class PaperTable(NamedTuple):
    name: str
    title: str
    notes: str
    cells: Cells
    digits: int = 3


def table1(request: Request) -> PaperTable:
    question = jt.chain(WORLD.space, 25)
    cells: Cells = {}
    for steps, method, errors in _batch_errors(request, question, initial_weight=0.0):
        rmse = np.sqrt((errors**2).mean(-1))
        for horizon in 1, 2, 5, 10, 25:
            cells[steps, horizon, method] = mean_and_error(
                rmse[:, question.index(f"bit|+{horizon}")]
            )
    notes = "RMSE over the seven states after batch updating, by how far ahead the node predicts."
    return PaperTable("table1", "Table 1: n-step prediction", notes, cells)


def table2(request: Request) -> PaperTable:
    cells: Cells = {}
    for steps, method, errors in _online_errors(request, jt.tree(WORLD.space, 4)):
        for depth in 1, 2, 3, 4:
            mean, se = mean_and_error((errors[:, : 2 ** (depth + 1) - 2] ** 2).mean((1, 2)))
            # The standard error of a root, to first order.
            cells[steps, depth, method] = mean**0.5, se / (2 * mean**0.5) if mean else se
    notes = (
        "RMSE of all predictions up to each depth, with online updating. The paper leaves out "
        "details of this protocol, and this is the closest reading found."
    )
    return PaperTable("table2", "Table 2: action-conditional prediction", notes, cells)


def table3(request: Request) -> PaperTable:
    # From 0.5, a prediction that the data has not settled is wrong whatever its true value.
    errors = _batch_errors(request, jt.tree(WORLD.space, 4), initial_weight=0.5)
    cells: Cells = {
        (steps, "all", method): mean_and_error(100 * (np.abs(error) > WRONG_BY).mean((1, 2)))
        for steps, method, error in errors
    }
    notes = "Per cent of the action-conditional predictions that are wrong after batch updating."
    return PaperTable("table3", "Table 3: incorrect predictions", notes, cells, digits=2)


def _batch_errors(request: Request, question: jt.Question, initial_weight: float) -> Errors:
    answer = jt.linear_answer(["state"], output="identity", initial_weight=initial_weight)
    longest = max(BATCH_STEPS)

    def learn(start: Array, experience: jt.Experience) -> WeightsByMethod:
        experience = jax.tree.map(lambda column: column[:longest], experience)

        def solve(steps: Array) -> WeightsByMethod:
            # Nothing is learned from an episode's first step, so one program serves every length.
            cut = experience._replace(first=jnp.arange(longest) >= steps)
            return {name: rule(question, answer, cut, start) for name, rule in BATCH.items()}

        return jax.lax.map(solve, np.array(BATCH_STEPS))

    return _errors_of_runs(request, question, learn, BATCH_STEPS)


def _online_errors(request: Request, question: jt.Question) -> Errors:
    answer = jt.linear_answer(["state"], output="identity")

    def weights(learner: jt.Learner, start: Array, experience: jt.Experience) -> Array:
        def step(state: Any, row: jt.Experience) -> tuple[Any, Array]:
            state, _ = learner.step(state, row, {"alpha": 1.0})
            return state, state.weights

        _, after_each = jax.lax.scan(step, learner.init(jax.random.key(0), start), experience)
        return after_each[np.array(ONLINE_STEPS) - 1]

    def learn(start: Array, experience: jt.Experience) -> WeightsByMethod:
        return {
            name: weights(rule(question, answer), start, experience)
            for name, rule in ONLINE.items()
        }

    return _errors_of_runs(request, question, learn, ONLINE_STEPS)


def _errors_of_runs(
    request: Request,
    question: jt.Question,
    learn: Callable[[Array, jt.Experience], WeightsByMethod],
    lengths: tuple[int, ...],
) -> Errors:
    seeds, truth = request.seeds(RUNS), jt.true_values(WORLD, question).T
    program = faster(compile_briefly)(jax.jit(learn).lower(*_sampler()(np.int32(0))))
    runs = [jax.device_get(program(*_sampler()(np.int32(seed)))) for seed in seeds]
    for index, steps in enumerate(lengths):
        for method in runs[0]:
            yield steps, method, np.stack([run[method][index] for run in runs]) - truth


@functools.cache
def _sampler() -> Callable[[Any], tuple[Array, jt.Experience]]:
    def sample(seed: Array) -> tuple[Array, jt.Experience]:
        return jt.sample(WORLD, jax.random.key(seed), max(ONLINE_STEPS))

    return faster(compile_briefly)(jax.jit(sample).lower(np.int32(0)))


def write_table(table: PaperTable, request: Request) -> Section:
    paper, cells = published.TABLES[table.name], table.cells
    header = ["steps", "horizon", "method", "value", "se", "published"]
    lines = [(*key, *cells[key], value) for key, value in paper.items()]
    write_csv(request.out / f"{table.name}.csv", header, lines)

    def pair(*key: Any) -> list[str]:
        return [with_error(*cells[key], table.digits), f"{paper[key]:.{table.digits}f}"]

    rows = [
        [steps, horizon, *pair(steps, horizon, "MC"), *pair(steps, horizon, "TD")]
        for steps, horizon, method in paper
        if method == "MC"
    ]
    notes = f"{table.notes} {len(request.seeds(RUNS)):,} runs; ± is one standard error."
    columns = ["steps", "horizon", "MC", "published", "TD", "published"]
    return Section(table.title, notes, columns, rows, claims=_claims(table, request))


def _claims(table: PaperTable, request: Request) -> list[Claim]:
    paper, cells, runs = published.TABLES[table.name], table.cells, len(request.seeds(RUNS))
    named = {
        f"{method} at {steps} steps" + f", horizon {horizon}" * (horizon != "all"): (
            *cells[steps, horizon, method],
            value,
        )
        for (steps, horizon, method), value in paper.items()
    }
    ahead = [key[:2] for key in paper if key[2] == "TD" and paper[key] < paper[*key[:2], "MC"]]
    td, mc = (np.array([cells[*key, method] for key in ahead]).T for method in ("TD", "MC"))
    wins, losses = td[0] < mc[0], td[0] - mc[0] > half_interval(np.hypot(td[1], mc[1]), runs)
    ours = f"wins in {wins.sum()}, clearly loses in {losses.sum()}"
    agrees = True if wins.all() else False if losses.any() else None
    return [
        values_agree("values", named, runs, RUNS, table.digits),
        Claim(f"TD beats Monte Carlo in {len(ahead)} cells", ours, agrees),
    ]
