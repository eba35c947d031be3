"""Exact answers to questions about finite worlds (equation 9)."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jtdnet.common.arrays import Table, is_traced
from jtdnet.common.checks import InputError
from jtdnet.common.linear_algebra import solve
from jtdnet.network.graph import components, fades
from jtdnet.network.gvfs import GVFQuestion
from jtdnet.network.questions import (
    FunctionQuestion,
    LinearQuestion,
    OptionQuestion,
    Question,
    require_linear,
)
from jtdnet.network.space import Space
from jtdnet.worlds.base import World, ready_for
from jtdnet.worlds.finite import FiniteWorld
from jtdnet.worlds.gvf_truth import gvf_values
from jtdnet.worlds.policies import Reactive
from jtdnet.worlds.situations import NoTruthError, Situations, behaviour, looks

UNDER_OPTIONS = "under a policy with options the next action depends on more than the state"
NEVER_MET = "somewhere the policy never takes an action that meets its condition"


class Dynamics(NamedTuple):
    """One step of the world, or one whole option, given that a node's condition holds."""

    transition: Table
    """`[state, next state]`."""
    observation: Table
    """`[state, observations]`, the expected next observation."""


def true_values(world: World, question: Question) -> Table:
    """The right prediction of each node in each state: the solution of equation (9).

        y*[t] = E{(1 - c[t]) y*[t] + c[t] z(o[t+1], y*[t+1])}

    Args:
        world: A finite world. The expectation is under its policy.
        question: GVFs, or a linear question network with or without options, on its space.

    Returns:
        `[states, nodes]`, in NumPy's float64 unless an argument is traced. Where a policy looks at
        a noisy observation, the last symbol matters too, and it is `[symbols, states, nodes]`. A
        node with no true value, beside others that have one, is NaN.

    Example:
        >>> world = jt.cycle(3)
        >>> jt.true_values(world, jt.chain(world.space, 2)).tolist()
        [[0.0, 0.0], [0.0, 1.0], [1.0, 0.0]]
    """
    return values_and_reason(ready_for(world, len(question)), question)[0]


def values_and_reason(world: World, question: Question) -> tuple[Table, str | None]:
    """`true_values`, and why some node has none. If none has any, a `NoTruthError` says why."""
    if not isinstance(world, FiniteWorld):
        raise NoTruthError("true values need a finite world")
    if isinstance(question, FunctionQuestion):
        raise NoTruthError("a true value needs a linear question network or GVFs, not functions")
    check_same_space(world.space, question.space)
    try:
        if isinstance(question, GVFQuestion):
            return _of_gvfs(world, question)
        return _of_linear(world, question)
    except jax.errors.TracerArrayConversionError:
        raise NoTruthError("the policy or a GVF holds traced values") from None


def _of_gvfs(world: FiniteWorld, question: GVFQuestion) -> tuple[Table, str | None]:
    situations = Situations.of(world, pairs=True)
    chances, lacking = _acting(world, situations, np.logical_not(question.has_policy))
    values, unsolved = gvf_values(world, question, situations, np.asarray(chances))
    return _without(unsolved | lacking, question.outline(), situations.by_state(values))


def _of_linear(world: FiniteWorld, question: Question) -> tuple[Table, str | None]:
    options = (-1,) * len(question)
    if isinstance(question, OptionQuestion):
        options, question = question.options, question.outcome
    question = require_linear(question, "a true value")
    lacking: dict[int, str] = {}
    if not isinstance(world.policy, Reactive):
        situations = Situations.of(world, pairs=False)
        chances = _of_actions(world.space, world.policy[None])
        _check_conditions(world, question, options, chances[0])
    else:
        conditions = np.asarray(question.conditions)
        unnamed = ((conditions > 0).sum(0) != 1) & (np.array(options) < 0)
        situations = Situations.of(world, pairs=looks(world) and bool(unnamed.any()))
        chances, lacking = _acting(world, situations, unnamed)
        never = np.flatnonzero(unnamed & ~(chances @ conditions).all(0))
        lacking = dict.fromkeys(never.tolist(), NEVER_MET) | lacking
    values = _solved(world, situations, question, options, chances)
    return _without(lacking, question, situations.by_state(values))


def _acting(
    world: FiniteWorld, situations: Situations, needing: np.ndarray
) -> tuple[Table, dict[int, str]]:
    """The behaviour's chances of the actions; or a stand-in, and why some nodes then go without."""
    actions = len(world.space.actions)
    try:
        if needing.any():
            chances = np.asarray(behaviour(world, situations))
            if chances[:, actions:].any():
                raise NoTruthError(UNDER_OPTIONS)
            return chances[:, :actions], {}
        lacking = {}
    except NoTruthError as error:
        lacking = dict.fromkeys(np.flatnonzero(needing).tolist(), str(error))
    return np.full((1, actions), 1 / actions), lacking


def _of_actions(space: Space, choices: Table) -> Table:
    return choices @ np.vstack([np.eye(len(space.actions)), space.option_policies()])


def _without(
    lacking: dict[int, str], question: LinearQuestion, values: Table
) -> tuple[Table, str | None]:
    """NaN for those nodes, and for all that rest on them."""
    if not lacking:
        return values, None
    lost, parents = np.isin(range(len(question)), list(lacking)), question.parents
    for group in components(question):
        lost[group] = any(lost[node] or lost[parents[node]].any() for node in group)
    node = min(lacking)
    more = f" and {lost.sum() - 1:,} more have" if lost.sum() > 1 else " has"
    reason = f"node {question.names[node]!r}{more} no true value: {lacking[node]}"
    if lost.all():
        raise NoTruthError(reason)
    return np.where(lost, np.nan, values), reason


def _solved(
    world: FiniteWorld,
    situations: Situations,
    question: LinearQuestion,
    options: tuple[int, ...],
    chances: Table,
) -> Table:
    traced = is_traced((world, question))
    xp: Any = jnp if traced else np
    states = len(situations.state)
    known: dict[Any, Dynamics] = {}
    values: dict[int, Table] = {}

    def dynamics(node: int) -> Dynamics:
        c = question.conditions[:, node]
        label = node if is_traced(c) else (np.asarray(c).tobytes(), options[node])
        if label not in known:
            taken = c[None] * (chances if options[node] < 0 else 1)
            # A node on one action has its value also where the behaviour does not take it.
            taken = xp.where(taken.any(1, keepdims=True), taken, c[None])
            known[label] = _dynamics(
                xp, world, situations, taken, options[node], question.names[node]
            )
        return known[label]

    for group in components(question):
        grounded, feedback = [], []
        for node in group:
            (data, links), step = question.terms(node), dynamics(node)
            total = sum((w * step.observation[:, k] for k, w in data.items()), xp.zeros(states))
            later = sum((w * values[j] for j, w in links.items() if j in values), xp.zeros(states))
            grounded.append(total + step.transition @ later)
            if len(group) > 1 or node in links:
                feedback.append([links.get(j, 0.0) * step.transition for j in group])
        solution = xp.concatenate(grounded)
        if feedback:
            loop = xp.block(feedback)
            if not traced and not fades(loop):
                raise InputError(
                    f"node {question.names[group[0]]!r} has no true value: its target leads back "
                    "to itself and never fades; the weights around a loop must multiply to under 1"
                )
            solution = _solve(xp.eye(len(loop)) - loop, solution)
        values.update(zip(group, solution.reshape(len(group), states), strict=True))
    return xp.stack([values[node] for node in range(len(question))], axis=1)


def _dynamics(
    xp: Any, world: FiniteWorld, situations: Situations, chances: Table, option: int, name: str
) -> Dynamics:
    beta = (
        world.space.terminations(world.codes.T)[option]
        if option >= 0
        else np.ones(len(world.codes))
    )
    moves = (chances.T / chances.sum(1)[None])[..., None] * situations.transition
    ending = situations.emission * beta[None, None]
    step = Dynamics(
        (moves * ending.sum(-1)[:, None]).sum(0), (moves @ (ending @ world.codes)).sum(0)
    )
    if option < 0:
        return step
    # The option goes on from wherever it did not end.
    going_on = moves.sum(0) - step.transition
    if not is_traced(going_on) and not fades(going_on):
        raise InputError(f"node {name!r} has no true value: from some state its option never ends")
    system = xp.eye(len(going_on)) - going_on
    return Dynamics(_solve(system, step.transition), _solve(system, step.observation))


def _check_conditions(
    world: FiniteWorld, question: LinearQuestion, options: tuple[int, ...], chances: Table
) -> None:
    """Under a fixed policy these are mistakes, since the node could never be learned either."""
    if is_traced((chances, question.conditions)):
        return
    met = np.count_nonzero(np.asarray(chances)[:, None] * np.asarray(question.conditions), axis=0)
    follows_options = np.asarray(world.policy)[len(chances) :].any()
    for name, option, count in zip(question.names, options, met, strict=True):
        if option < 0 and not count:
            raise InputError(
                f"node {name!r} has no true value: "
                "the policy never takes an action that meets its condition"
            )
        if option < 0 and follows_options and count > 1:
            raise InputError(
                f"node {name!r} has no true value: {UNDER_OPTIONS}, "
                "so make the node conditional on an action or option"
            )


def _solve(system: Table, right: Table) -> Table:
    on_host = isinstance(system, np.ndarray) and isinstance(right, np.ndarray)
    return (
        np.linalg.solve(system, right)
        if on_host
        else solve(jnp.asarray(system), jnp.asarray(right))
    )


def check_same_space(world: Space, question: Space) -> None:
    for field in ("actions", "observations", "one_hot", "real"):
        if getattr(world, field) != getattr(question, field):
            raise InputError(
                f"the question network has {field} {getattr(question, field)}, but the world has "
                f"{getattr(world, field)}; build the questions from world.space"
            )
    if question.options and question.options != world.options:
        raise InputError("the question network has other options; build it from world.space")
    if question.states not in (0, world.states):
        raise InputError(
            f"the question network expects to be shown one of {question.states} states, "
            "which this world does not do; build the questions from world.space"
        )
