"""Running a learner on a world, or on experience that is already recorded."""

import operator
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jtdnet.agents.base import Agent
from jtdnet.chunks.streams import RunState, check_stream, seed_key
from jtdnet.chunks.types import Learned, Sums
from jtdnet.common import checks
from jtdnet.common.arrays import PyTree, Table, in_precision, is_traced, is_transformed
from jtdnet.common.checks import InputError
from jtdnet.learners.custom import CustomLearner
from jtdnet.learners.parts.base import Hyperparameters, Learner, checked_hyperparameters
from jtdnet.learners.parts.off_policy import warn_if_unused
from jtdnet.network.intake import checked_experience
from jtdnet.network.space import Experience
from jtdnet.running import programs
from jtdnet.running.bins import add_to_bins
from jtdnet.running.forms import expected_state, form_of, load_of, sized
from jtdnet.running.pairing import Problem, problem_of
from jtdnet.running.result import Result, result_of
from jtdnet.running.runs import RecordedRun, Runs, WorldRuns
from jtdnet.running.sharding import on_any_mesh
from jtdnet.running.traced import Plan, whole_replay, whole_run
from jtdnet.worlds.base import World

DEFAULT_BIN = 1000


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
