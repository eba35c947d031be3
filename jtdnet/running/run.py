"""Running a learner on a world, or on experience that is already recorded."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jtdnet.chunks.streams import same_draws, seed_key
from jtdnet.chunks.types import Learned
from jtdnet.common import checks, printing
from jtdnet.common.arrays import PyTree, Table, in_precision
from jtdnet.common.checks import InputError
from jtdnet.learners.custom import CustomLearner
from jtdnet.learners.parts.base import Hyperparameters, Learner, checked_hyperparameters
from jtdnet.network.space import Experience, checked_experience
from jtdnet.running.advance import Plan, RunState, advance_replay, advance_run, bin_ends, start_run
from jtdnet.running.pairing import check_pairing, truth_table
from jtdnet.running.sharding import on_any_mesh
from jtdnet.worlds.base import World

DEFAULT_BIN = 1000


class Result(NamedTuple):
    """The errors of a run in each bin, and its last state.

    Attributes:
        rmse: `[bins]`, over all nodes, against the true values; None where there are none.
        node_rmse: `[bins, n]`, the same for each node.
        empirical_rmse: `[bins]`, of the one-step nodes against what happened; NaN in a bin where
            no condition held.
        step: `[bins]`, the last step of each bin, counted from this call's first.
        state: All that is needed to go on. After `run`, the learner's own is `state.learner`.
        predictions: `[steps, n]`, if asked for with `record=True`.
    """

    rmse: Array | None
    node_rmse: Array | None
    empirical_rmse: Array
    step: Array
    state: PyTree
    predictions: Array | None

    def __repr__(self) -> str:
        title, steps = "Result", printing.known(self.step)
        if shape := getattr(self.step, "shape", ()):
            runs = " x ".join(f"{size:,}" for size in shape[:-1])
            title += f" of {runs} runs" if runs else " of one run"
            if steps is not None and steps.size:
                title += f", to step {steps.max():,}"
            title += f", in {printing.counted(shape[-1], 'bin')}"
        others = printing.settings(self, "node_rmse", "step", "predictions")
        return printing.lines(
            title,
            _curve("rmse", self.rmse),
            _curve("empirical_rmse", self.empirical_rmse),
            f"also: {', '.join([*others, 'state'])}",
        )


def _curve(name: str, errors: Array | None) -> str:
    values = printing.known(errors)
    if values is None or not values.ndim or not values.size:
        return f"{name}: {printing.brief(errors)}"
    ends = values.reshape(-1, values.shape[-1])[:, [0, -1]].astype(float)
    first, last = ends.mean(0)
    text = f"{first:.4g} in the first bin, " * (values.shape[-1] > 1) + f"{last:.4g} in the last"
    if len(ends) > 1:
        lost = (~np.isfinite(ends[:, 1])).sum()
        spread = (
            f"{lost:,} not finite" if lost else f"{ends[:, 1].min():.4g} to {ends[:, 1].max():.4g}"
        )
        text += f" (means; at the end, {spread})"
    return f"{name}: {text}"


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
    """Lets a learner learn from a world, and scores its predictions. A pure function.

    Args:
        world: Where the experience comes from.
        learner: The networks and their rule.
        start: One random key, which alone decides the experience; or the `state` of an earlier
            result, to go on from.
        steps: How many steps to take. It is static, like the next four.
        bin: The steps in each bin of errors. The last bin may be shorter.
        record: Whether to keep every prediction.
        truth: Whether to score against the true values, where the world has them.
        tuned: False takes the plain path: a scan of `world.step` and `learner.step` as written.
        **hyperparameters: The learner's numbers, such as `alpha`. `vmap` and `grad` work on them.

    Returns:
        A `Result`, with a row for each bin.

    Example:
        >>> world = jt.random_walk()
        >>> learner = jt.td(jt.tree(world.space, 2))
        >>> result = jt.run(world, learner, jax.random.key(0), steps=3000, alpha=0.5)
        >>> result.node_rmse.shape, bool(result.rmse[-1] < result.rmse[0])
        ((3, 6), True)
    """
    plan = Plan(checks.whole("steps", steps), checks.whole("bin", bin), record, tuned)
    check_pairing(world, learner)
    values = _numbers(learner, hyperparameters)
    table = truth_table(world, learner) if truth else None
    world, learner, table = in_precision((world, learner, table))
    if isinstance(start, RunState):
        check_state(start, expected_state(world, learner))

    def whole(
        world: World, learner: Learner, table: PyTree, start: PyTree, values: PyTree
    ) -> Result:
        if not isinstance(start, RunState):
            start = start_run(world, learner, start, tuned)
        return result_of(plan, advance_run(world, learner, table, start, values, 0, plan))

    return on_any_mesh(whole, world, learner, table, start, values)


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
    """Lets a learner learn from recorded experience. A pure function.

    Args:
        learner: The networks and their rule.
        experience: Arrays with time on the first axis, and then the learner's streams, if any.
        state: From `learner.init` or an earlier result; by default, a new one.
        bin: The steps in each bin of errors.
        record: Whether to keep every prediction.
        truth: `[steps, n]`, the right predictions after each step, if you know them.
        tuned: False takes the plain path: a scan of `learner.step` as written.
        **hyperparameters: The learner's numbers, such as `alpha`.

    Returns:
        A `Result`, with a row for each bin.

    Example:
        >>> learner = jt.td(jt.chain(jt.Space(["go"], ["bit"]), 2))
        >>> experience = jt.Experience(np.zeros(50, int), np.ones((50, 1)))
        >>> jt.replay(learner, experience, alpha=0.5, record=True).predictions.shape
        (50, 2)
    """
    if np.ndim(experience.action) == 0:
        raise InputError("the experience must have time on its first axis")
    steps = checks.whole("the number of steps", len(experience.action))
    plan = Plan(steps, checks.whole("bin", bin), record, tuned)
    lead = (steps, *learner.stream_shape)
    if truth is not None:
        checks.shaped("truth", truth, (*lead, len(learner.question)))
        truth = jnp.asarray(truth, float)
    values = _numbers(learner, hyperparameters)
    learner, key = in_precision(learner), seed_key(0)
    if state is None:
        state = same_draws(learner.init)(key)
    check_state(state, jax.eval_shape(learner.init, key, jnp.zeros(lead[1:], jnp.int32)))
    ended = False if isinstance(learner, CustomLearner) else getattr(state, "ended", False)
    experience = checked_experience(learner.question.space, experience, lead, ended)

    def whole(*arguments: PyTree) -> Result:
        return result_of(plan, advance_replay(*arguments, 0, plan))

    return on_any_mesh(whole, learner, experience, truth, state, values)


def result_of(plan: Plan, learned: Learned) -> Result:
    (state, sums, predictions), ends = learned, bin_ends(plan.steps, plan.bin)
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


def expected_state(world: World, learner: Learner) -> RunState:
    start = functools.partial(start_run, tuned=False)
    return jax.eval_shape(start, *in_precision((world, learner)), jax.random.key(0))


def check_state(given: PyTree, expected: PyTree, lead: tuple[int, ...] = ()) -> None:
    if jax.tree.structure(given) != jax.tree.structure(expected):  # type: ignore[operator]
        raise InputError("this state is from another kind of learner or world")
    for (path, a), b in zip(
        jax.tree.leaves_with_path(given), jax.tree.leaves(expected), strict=True
    ):
        checks.shaped(f"state{jax.tree_util.keystr(path)}", a, lead + b.shape)
