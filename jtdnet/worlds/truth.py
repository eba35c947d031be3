"""Exact answers to linear questions about finite worlds (equation 9)."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

from jtdnet.common.arrays import Table, is_traced
from jtdnet.common.checks import InputError
from jtdnet.common.linear_algebra import solve
from jtdnet.network.graph import components, fades
from jtdnet.network.questions import LinearQuestion, OptionQuestion, Question, require_linear
from jtdnet.network.space import Space
from jtdnet.worlds.base import World
from jtdnet.worlds.finite import FiniteWorld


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
        question: A linear question network on its space, with or without options.

    Returns:
        `[states, nodes]`, in NumPy's float64 unless an argument is traced.

    Example:
        >>> world = jt.cycle(3)
        >>> jt.true_values(world, jt.chain(world.space, 2)).tolist()
        [[0.0, 0.0], [0.0, 1.0], [1.0, 0.0]]
    """
    if not isinstance(world, FiniteWorld):
        raise InputError("true values need a finite world")
    options = (-1,) * len(question)
    if isinstance(question, OptionQuestion):
        options, question = question.options, question.outcome
    question = require_linear(question, "a true value")
    check_same_space(world.space, question.space)
    traced = is_traced((world, question))
    xp: Any = jnp if traced else np
    states = len(world.start)
    known: dict[Any, Dynamics] = {}
    values: dict[int, Table] = {}

    def dynamics(node: int) -> Dynamics:
        c = question.conditions[:, node]
        label = node if is_traced(c) else (np.asarray(c).tobytes(), options[node])
        if label not in known:
            known[label] = _dynamics(xp, world, question, node, options[node])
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
    xp: Any, world: FiniteWorld, question: LinearQuestion, node: int, option: int
) -> Dynamics:
    name, c, space = question.names[node], question.conditions[:, node], world.space
    if option >= 0:
        chances, beta = c, space.terminations(world.codes.T)[option]
    else:
        policies = np.vstack([np.eye(len(space.actions)), space.option_policies()])
        chances, beta = c * (world.policy @ policies), np.ones(len(world.codes))
        if not is_traced(chances):
            _check_condition(name, np.asarray(chances), np.any(world.policy[len(c) :]))
    moves = (chances / chances.sum())[:, None, None] * world.transition
    ending = world.emission * beta[None, None]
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


def _check_condition(name: str, chances: np.ndarray, follows_options: Any) -> None:
    if not chances.any():
        raise InputError(
            f"node {name!r} has no true value: "
            "the policy never takes an action that meets its condition"
        )
    if follows_options and np.count_nonzero(chances) > 1:
        raise InputError(
            f"node {name!r} has no true value: under a policy with options the next action "
            "depends on more than the state, so make the node conditional on an action or option"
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
