"""Running a learner on a world, or on experience that is already recorded."""

import operator
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jtdnet.agents.base import Agent, mean_gains
from jtdnet.chunks.streams import RunState, check_stream, seed_key
from jtdnet.chunks.types import Learned, Sums
from jtdnet.common import checks, printing
from jtdnet.common.arrays import PyTree, Table, in_precision, is_traced, is_transformed
from jtdnet.common.checks import InputError
from jtdnet.common.tuples import WithExtras
from jtdnet.learners.custom import CustomLearner
from jtdnet.learners.parts.base import Hyperparameters, Learner, checked_hyperparameters
from jtdnet.learners.parts.off_policy import warn_if_unused
from jtdnet.network.space import Experience, checked_experience
from jtdnet.running import programs
from jtdnet.running.bins import add_to_bins, bin_ends
from jtdnet.running.forms import expected_state, form_of, load_of, sized
from jtdnet.running.pairing import Problem, problem_of
from jtdnet.running.runs import RecordedRun, Runs, WorldRuns
from jtdnet.running.sharding import on_any_mesh
from jtdnet.running.traced import Plan, whole_replay, whole_run
from jtdnet.worlds.base import World

DEFAULT_BIN = 1000


class _Outcome(NamedTuple):
    rmse: Array | None
    node_rmse: Array | None
    empirical_rmse: Array
    step: Array
    state: PyTree
    predictions: Array | None


class Result(WithExtras, _Outcome):  # type: ignore[misc]
    """The errors of a run in each bin, and its last state.

    Attributes:
        rmse: `[bins]`, over all nodes, against the true values; None where there are none.
        node_rmse: `[bins, n]`, the same for each node.
        empirical_rmse: `[bins]`, of the one-step nodes against what happened; NaN in a bin where
            no condition held.
        step: `[bins]`, the last step of each bin, counted from this call's first.
        state: All that is needed to go on. After `run`, the learner's own is `state.learner`.
        predictions: `[steps, n]`, if asked for with `record=True`.
        why_no_truth: Why a run has no true values, or some nodes have none. Those are then NaN in
            `node_rmse`, and `rmse` covers the rest. It is read by name, and not unpacked.
        reward: `[bins]`, an agent's mean reward a step. It too is read by name.
        episode_return: `[bins]`, a bin's total reward over the episodes that began in it, or NaN.
    """

    _extras = "why_no_truth", "reward", "episode_return"
    why_no_truth: str | None = None
    reward: Array | None = None
    episode_return: Array | None = None

    def __new__(
        cls,
        rmse: Any,
        node_rmse: Any,
        empirical_rmse: Any,
        step: Any,
        state: Any,
        predictions: Any,
        *,
        why_no_truth: str | None = None,
        reward: Any = None,
        episode_return: Any = None,
    ) -> "Result":
        self = super().__new__(cls, rmse, node_rmse, empirical_rmse, step, state, predictions)
        self.why_no_truth, self.reward, self.episode_return = why_no_truth, reward, episode_return
        return self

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
            "" if self.reward is None else _curve("reward", self.reward),
            _curve("rmse", self.rmse) + f" ({self.why_no_truth})" * bool(self.why_no_truth),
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
        steps: How many steps to take. Under `jit` it is static, like the next four.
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
    problem, numbers = problem_of(world, learner, truth), _numbers(learner, hyperparameters)
    if isinstance(start, RunState):
        check_state(start, expected_state(problem))
    if not _host_can_drive((problem, start, numbers)):
        learned = _as_one_program(whole_run, plan, in_precision(problem), start, numbers)
        check_stream(learned.state.world)
        return result_of(plan, learned, jnp, problem)
    runs = WorldRuns(problem, sized(problem, 1, *plan[1:])[0], [start], [numbers])
    return _only_result(runs, plan, problem)._replace(state=runs.states[0])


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
    numbers, learner = _numbers(learner, hyperparameters), in_precision(learner)
    by_host = _host_can_drive((learner, experience, state, truth, numbers))
    xp = np if by_host else jnp
    if truth is not None:
        checks.shaped("truth", truth, (*lead, len(learner.question)))
        truth = xp.asarray(truth, float)
    if state is None:
        state = first_state(learner, 0)
    check_state(state, _init.eval_shape(learner, seed_key(0), np.zeros(lead[1:], np.int32)))
    ended = False if isinstance(learner, CustomLearner) else getattr(state, "ended", False)
    experience = checked_experience(learner.question.space, experience, lead, ended, xp)
    if experience.probability is not None and not isinstance(learner, CustomLearner | Agent):
        warn_if_unused(learner.question, "the experience's `probability`")
    if not by_host:
        learned = _as_one_program(whole_replay, plan, learner, experience, truth, state, numbers)
        return result_of(plan, learned, jnp)
    form = form_of(learner, load_of(learner, state), 1, plan.bin, record, tuned)
    recorded = RecordedRun(learner, form, state, numbers).given(experience, truth)
    return _only_result(recorded, plan)._replace(state=recorded.state)


_init = jax.jit(lambda learner, *arguments: learner.init(*arguments))  # to remember its shapes


def first_state(learner: Learner, seed: int) -> PyTree:
    arguments = learner, seed_key(seed)
    if is_transformed():
        return programs.start_learner(*arguments)
    start = programs.program(programs.start_learner, "start")
    programs.compile_together([(start, arguments)])
    return start(*arguments)


def _host_can_drive(arguments: PyTree) -> bool:
    """Not inside a transformation, nor with arrays that the caller has placed on devices."""
    if is_transformed() or is_traced(arguments) or not jax.sharding.get_abstract_mesh().empty:
        return False
    placed = any(getattr(leaf, "committed", False) for leaf in jax.tree.leaves(arguments))
    return not placed and not jax.config.jax_disable_jit


def _as_one_program(whole: Callable[..., Learned], plan: Plan, *arguments: PyTree) -> Learned:
    return on_any_mesh(lambda *given: whole(*given, plan), *arguments)


def _only_result(runs: Runs, plan: Plan, problem: Problem | None = None) -> Result:
    learned = jax.tree.map(operator.itemgetter(0), to_the_end(runs, plan))
    return jax.device_put(result_of(plan, learned, np, problem))


def to_the_end(runs: Runs, plan: Plan, stopping: Callable[[], bool] = bool) -> Learned:
    """The sums of each bin and the predictions, with a first axis of runs, but no state."""
    totals: np.ndarray = np.empty(0)
    predictions: list[np.ndarray] = []
    for ends, sums, y in runs.go_on(plan.steps, plan.bin):
        if not predictions:
            totals = np.zeros((len(sums), -(-plan.steps // plan.bin), sums.shape[-1]), sums.dtype)
        add_to_bins(totals, sums, ends, plan.bin)
        predictions.append(y)
        if stopping():
            break
    binned: Any = totals[..., :-2], totals[..., -2], totals[..., -1]
    recorded: Any = np.concatenate(predictions, 1) if plan.record else None
    return Learned(None, Sums(*binned), recorded)


def result_of(plan: Plan, learned: Learned, xp: Any, problem: Problem | None = None) -> Result:
    """`xp` is NumPy on the host, where the arrays may have leading axes, and otherwise `jnp`."""
    (state, (by_column, empirical, weight), predictions), ends = learned, bin_ends(*plan[:2])
    step, held = xp.broadcast_to(ends, weight.shape), weight > 0
    with np.errstate(all="ignore"):
        # A bin in which no condition held has no error to report, and must not spoil a gradient.
        empirical_rmse = xp.where(held, xp.sqrt(empirical / xp.where(held, weight, 1)), np.nan)
        rmse = node_rmse = reward = paid = None
        lengths = np.diff(ends, prepend=0)[:, None].astype(by_column.dtype)
        mean = by_column / np.broadcast_to(lengths, by_column.shape)
        if problem is not None and problem.rewarded:
            reward, paid = mean_gains(mean, xp)
        elif mean.size:
            rmse, node_rmse = xp.sqrt(mean.mean(-1)), xp.sqrt(mean)
        if problem is not None and (known := problem.known) is not None:
            rmse = xp.sqrt(mean[..., known].mean(-1))
            node_rmse = xp.where(np.broadcast_to(known, mean.shape), node_rmse, np.nan)
    why = None if problem is None else problem.why_no_truth
    curves = rmse, node_rmse, empirical_rmse
    return Result(
        *curves, step, state, predictions, why_no_truth=why, reward=reward, episode_return=paid
    )


def _numbers(learner: Learner, given: Hyperparameters) -> dict[str, Any]:
    values = checked_hyperparameters(learner, given)
    xp = jnp if is_traced(values) else np
    return in_precision({name: xp.asarray(value, float) for name, value in values.items()})


def check_state(given: PyTree, expected: PyTree, lead: tuple[int, ...] = ()) -> None:
    if jax.tree.structure(given) != jax.tree.structure(expected):  # type: ignore[operator]
        raise InputError("this state is from another kind of learner or world")
    for (path, a), b in zip(
        jax.tree.leaves_with_path(given), jax.tree.leaves(expected), strict=True
    ):
        checks.shaped(f"state{jax.tree_util.keystr(path)}", a, lead + b.shape)
