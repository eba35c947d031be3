"""Running a learner on a world, or on experience that is already recorded."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jtdnet import checks
from jtdnet.arrays import PyTree, Table, in_precision
from jtdnet.checks import InputError
from jtdnet.learners.base import Hyperparameters, Learner, checked_hyperparameters
from jtdnet.running.advance import Plan, RunState, advance_replay, advance_run, bin_ends, start_run
from jtdnet.running.chunk import Sums
from jtdnet.running.pairing import check_pairing, truth_table
from jtdnet.space import Experience, checked_experience
from jtdnet.worlds.base import World

DEFAULT_BIN = 1000


class Result(NamedTuple):
    """The errors in each bin. Those against the true values are None where there are none."""

    rmse: Array | None
    node_rmse: Array | None
    """`[bins, n]`."""
    empirical_rmse: Array
    step: Array
    """The last step of each bin, counted from this call's first."""
    state: PyTree
    predictions: Array | None
    """`[steps, n]`, if asked for with `record=True`."""


def run(
    world: World,
    learner: Learner,
    start: Array | RunState,
    *,
    steps: int,
    bin: int = DEFAULT_BIN,
    record: bool = False,
    truth: bool = True,
    tuned: bool = True,
    **hyperparameters: Any,
) -> Result:
    """Runs from a random key, or on from the `state` of an earlier result.

    `truth=False` skips the true values. `tuned=False` takes the plain path, a scan of
    `learner.step`. Other keywords, such as `alpha`, go to the learner.
    """
    plan = Plan(checks.whole("steps", steps), checks.whole("bin", bin), record, tuned)
    check_pairing(world, learner)
    values = _numbers(learner, hyperparameters)
    table = truth_table(world, learner) if truth else None
    world, learner, table = in_precision((world, learner, table))
    if isinstance(start, RunState):
        _check_state(start, jax.eval_shape(start_run, world, learner, jax.random.key(0)))
    else:
        start = start_run(world, learner, start)
    return _result(plan, *advance_run(world, learner, table, start, values, 0, plan))


def replay(
    learner: Learner,
    experience: Experience,
    state: PyTree = None,
    *,
    bin: int = DEFAULT_BIN,
    record: bool = False,
    truth: Table | None = None,
    tuned: bool = True,
    **hyperparameters: Any,
) -> Result:
    """Learns from given arrays, starting from `learner.init` or from an earlier `state`.

    `truth`, of shape `[steps, n]`, holds the right predictions after each step, if you know them.
    """
    if np.ndim(experience.action) == 0:
        raise InputError("the experience must have time on its first axis")
    steps = checks.whole("the number of steps", len(experience.action))
    plan = Plan(steps, checks.whole("bin", bin), record, tuned)
    lead = (steps, *learner.stream_shape)
    experience = checked_experience(learner.question.space, experience, lead)
    if truth is not None:
        checks.shaped("truth", truth, (*lead, len(learner.question)))
        truth = jnp.asarray(truth, float)
    values = _numbers(learner, hyperparameters)
    learner, key = in_precision(learner), jax.random.key(0)
    if state is None:
        state = learner.init(key)
    _check_state(state, jax.eval_shape(learner.init, key, jnp.zeros(lead[1:], jnp.int32)))
    return _result(plan, *advance_replay(learner, experience, truth, state, values, 0, plan))


def _result(plan: Plan, state: PyTree, sums: Sums, predictions: Array | None) -> Result:
    ends = bin_ends(plan.steps, plan.bin)
    squared, empirical, weight = (rows[: len(ends)] for rows in sums)
    # A bin in which no condition held has no error to report, and must not spoil a gradient.
    held = weight > 0
    empirical_rmse = jnp.where(held, jnp.sqrt(empirical / jnp.where(held, weight, 1)), jnp.nan)
    if not squared.size:
        return Result(None, None, empirical_rmse, jnp.asarray(ends), state, predictions)
    mean = squared / np.diff(ends, prepend=0)[:, None].astype(float)
    rmse = jnp.sqrt(mean.mean(1))
    return Result(rmse, jnp.sqrt(mean), empirical_rmse, jnp.asarray(ends), state, predictions)


def _numbers(learner: Learner, given: Hyperparameters) -> dict[str, Array]:
    return {k: jnp.asarray(v, float) for k, v in checked_hyperparameters(learner, given).items()}


def _check_state(given: PyTree, expected: PyTree) -> None:
    if jax.tree.structure(given) != jax.tree.structure(expected):  # type: ignore[operator]
        raise InputError("this state is from another kind of learner or world")
    for (path, a), b in zip(
        jax.tree.leaves_with_path(given), jax.tree.leaves(expected), strict=True
    ):
        checks.shaped(f"state{jax.tree_util.keystr(path)}", a, b.shape)
