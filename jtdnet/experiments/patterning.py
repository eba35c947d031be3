"""Trace patterning: predicting a signal that comes some 30 steps after its cue."""

import functools
from typing import Any

import jax
import numpy as np
import optax

import jtdnet as jt
from jtdnet.chunks.streams import Source, draw_steps
from jtdnet.display.progress import progress_bar
from jtdnet.display.tables import Section, with_error
from jtdnet.experiments.common import Request, mean_and_error
from jtdnet.formats.output import make_folder, write_csv
from jtdnet.running.faster import faster

LIFETIME, SCORED, PARTS = 10_000_000, 100_000, 9
UNITS, TRUNCATION, UPDATE_EVERY = 16, 64, 32
# Read from Figure 4 of Javed, Shah, Sutton & White (2023), at about 4,000 operations a step.
PUBLISHED = {"columnar-constructive network": 0.0023, "LSTM with truncated BPTT": 0.0045}
BUDGET = 4000


def learner_for(space: jt.Space) -> jt.Learner:
    question = jt.linear_question(space, [jt.Node("soon", {"signal": 1.0, "soon": 0.9})])
    return jt.bptt(
        question,
        jt.gru_answer(UNITS, ["bias", "observation"]),
        truncation=TRUNCATION,
        interval=UPDATE_EVERY,
        optimizer=optax.adam(optax.cosine_decay_schedule(0.005, LIFETIME // UPDATE_EVERY)),
    )


def operations(space: jt.Space) -> int:
    """Multiplications and additions a step. A backward pass counts as two forward ones."""
    weights = 3 * UNITS * (UNITS + 1 + len(space.observations)) + UNITS
    return round(2 * weights * (1 + 3 * (TRUNCATION + 1) / UPDATE_EVERY))


def best_possible(observations: np.ndarray, returns: np.ndarray) -> np.ndarray:
    """The mean return of the steps that are alike in all that can be known of the signal."""
    cued, signal = observations[:, :6].any(1), observations[:, 6]
    trial, time = cued.cumsum(), np.arange(len(cued))
    began = np.maximum.accumulate(np.where(cued, time, 0))
    to_come = np.bincount(trial, signal)[trial] - (signal.cumsum() - signal.cumsum()[began])
    alike = (2 * (time - began) + to_come).astype(int)
    return (np.bincount(alike, returns) / np.maximum(np.bincount(alike), 1))[alike]


def reproduce_patterning(request: Request) -> Section:
    world, seeds = jt.trace_patterning(), request.seeds(4)
    learner = learner_for(world.space)
    run = functools.partial(jt.run_many, world, learner, lam=0.99, bin=SCORED)
    state: Any = jax.vmap(jax.random.key)(np.array(seeds))
    with progress_bar("patterning", PARTS) as advance:
        for _ in range(PARTS):
            state = run(state, steps=(LIFETIME - SCORED) // PARTS).state
            advance(1)
    predictions = run(state, steps=SCORED, record=True).predictions
    assert predictions is not None
    # A little longer, to settle the last returns.
    draw = jax.jit(lambda stream: faster(draw_steps)(Source(world), stream, steps=SCORED + 200)[1])
    errors = []
    for index, y in enumerate(np.asarray(predictions)[..., 0]):
        seen = draw(jax.tree.map(lambda leaf, index=index: leaf[index], state.world))
        actual = np.asarray(jt.returns(learner.question, seen))[:SCORED, 0]
        floor = best_possible(np.asarray(seen.observation[:SCORED]), actual)
        errors.append([((guess - actual) ** 2).mean() for guess in (y, floor, actual.mean())])

    make_folder(folder := request.out / "patterning")
    table = ([seed, *found] for seed, found in zip(seeds, errors, strict=True))
    write_csv(folder / "errors.csv", ["seed", "gru", "floor", "mean"], table)
    ours, floor_text, mean = (with_error(*mean_and_error(e), 5) for e in np.transpose(errors))
    return Section(
        "Trace patterning (Javed, Shah, Sutton & White, 2023)",
        f"Squared error against the actual return, over the last {SCORED:,} of {LIFETIME:,} steps. "
        f"{len(seeds):,} runs; ± is one standard error. Ours is not held to their budget.",
        ["predictor", "squared error", "operations a step"],
        [
            [f"ours: a GRU of {UNITS} units", ours, f"{operations(world.space):,}"],
            *([f"published: {name}", error, f"{BUDGET:,}"] for name, error in PUBLISHED.items()),
            ["the floor, from not knowing the delay", floor_text, ""],
            ["always the mean", mean, ""],
        ],
    )
