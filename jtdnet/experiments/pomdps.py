"""On each .pomdp file of a folder: the default network, the best one, and a table of histories."""

from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp

import jtdnet as jt
from jtdnet.display.tables import Section, with_error
from jtdnet.experiments.common import Request, compare, mean_and_error

STEPS, BIN = 100_000, 10_000
MOST_TABLE_ENTRIES = 2**21
BEST: dict[str, Any] = {
    "answer": {"kind": "gru", "units": 32},
    "learner": {
        "kind": "bptt",
        "truncation": 32,
        "interval": 16,
        "lambda": 0.9,
        "alpha": 0.01,
        "clip": 1.0,
        "decay_steps": STEPS,
    },
}


def history_table(question: jt.Question, answer: jt.Answer, k: int) -> jt.Learner:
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


def pomdps(request: Request) -> Section:
    folder, seeds = request.out / "pomdps", request.seeds(3)
    rows, refused, panels = [], [], {}
    for path in _files(request.source):
        try:
            curves = _curves(path, seeds, folder / path.name)
        except Unusable as error:
            refused.append(f" Refused: {error}.".replace(str(path), path.name))
            continue
        finals = [with_error(*mean_and_error(c.isel(step=-1)), 4) for c in curves.values()]
        rows.append([path.name, *finals, str(int(curves["table"]["learner.k"]))])
        panels[path.name] = curves
    if not panels:
        raise jt.InputError(f"no file in {request.source} can be used.{refused[0]}")
    return Section(
        "One-step prediction in POMDPs",
        f"RMSE of the one-step nodes against the exact belief-state prediction, in the last "
        f"{BIN:,} of {STEPS:,} steps; 0 is optimal. The table of the last k steps is at its "
        f"best k. {len(seeds):,} runs; ± is one standard error." + "".join(refused),
        ["file", "default", "GRU", "table", "k"],
        rows,
        [compare(folder / "comparison.png", panels)],
    )


class Unusable(Exception):
    """A file that cannot be run, which should not stop the others."""


def _files(source: Path | None) -> list[Path]:
    found = sorted(source.glob("*")) if source and source.is_dir() else []
    if not (files := [path for path in found if path.suffix.lower() == ".pomdp"]):
        raise jt.InputError(f"{source} is not a folder with .pomdp files")
    return files


def _curves(path: Path, seeds: list[int], folder: Path) -> dict[str, Any]:
    try:
        space = jt.pomdp_world(path).space
        jt.td(jt.tree(space, 2))
    except jt.InputError as error:
        raise Unusable(error) from None
    pairs = len(space.actions) * len(space.observations)
    lengths = [k for k in range(1, 7) if k == 1 or pairs ** (k + 1) <= MOST_TABLE_ENTRIES]
    counting: dict[str, Any] = {
        "question": {"depth": 1},
        "learner": history_table,
        "sweep": {"learner.k": lengths},
    }
    problem = {"steps": STEPS, "bin": BIN, "seeds": seeds, "world": {"kind": "pomdp", "path": path}}
    default, best, tables = (
        jt.sweep(problem | method, folder / name).one_step_rmse
        for name, method in {"default": {}, "gru": BEST, "table": counting}.items()
    )
    table = min(tables, key=lambda curve: float(curve[:, -1].mean()))
    return {"default": default, "GRU": best, "table": table}
