"""Question networks: the targets z and conditions c of equations (2) and (4)."""

import abc
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jtdnet.common import checks, printing
from jtdnet.common.arrays import (
    Table,
    is_traced,
    over_runs,
    pairwise_sum,
    pytree,
    spread,
    static,
    take,
)
from jtdnet.common.checks import InputError
from jtdnet.network.dependence import dependence
from jtdnet.network.space import Space

MAX_NODES = 2**16


class Question(abc.ABC):
    """A question network: what each node predicts, by equations (2) and (4).

        z[t] = target(o[t+1], y~[t+1])        c[t] = condition(a[t], y[t])

    Both are `[nodes]`, and both functions also take trailing run axes. `len()` counts the nodes.

    Attributes:
        space: The actions and observations that it asks about.
        names: The nodes, in the order of every vector of predictions.
    """

    space: Space
    names: tuple[str, ...]

    def __len__(self) -> int:
        return len(self.names)

    def __repr__(self) -> str:
        return printing.lines(
            type(self).__name__, printing.named("node", self.names), *self.space.described()
        )

    def index(self, name: str) -> int:
        """The position of a node in every vector of predictions."""
        return checks.position("node", name, self.names)

    @abc.abstractmethod
    def target(self, observation: Array, y_tilde: Array) -> Array:
        """z, from the next observation and the next predictions under the old weights."""

    @abc.abstractmethod
    def condition(self, action: Array, y: Array) -> Array:
        """c: how far each node is held to its target after this action."""

    @property
    def scored(self) -> tuple[int, ...]:
        """The nodes that the empirical error covers."""
        return tuple(range(len(self)))

    @property
    def off_policy(self) -> bool:
        """Whether some node has a target policy, and so needs the behaviour's probabilities."""
        return False

    def reads(self, observations: Array, predictions: bool = False) -> Array:
        """Which nodes' targets can depend on these observations, or on any prediction."""
        count = len(observations)
        sources = np.eye(count + 1, dtype=bool)[:, [*range(count), *[count] * len(self)]]
        table = dependence(lambda both: self.target(both[:count], both[count:]), sources)
        return (jnp.append(observations, predictions)[:, None] & table).any(0)


@pytree
class FunctionQuestion(Question):
    space: Space = static()
    names: tuple[str, ...] = static()
    target_function: Callable[[Array, Array], Array] = static()
    condition_function: Callable[[Array, Array], Array] | None = static()

    def target(self, observation: Array, y_tilde: Array) -> Array:
        z = over_runs(self.target_function, y_tilde.ndim - 1)(observation, y_tilde)
        return z.astype(float)

    def condition(self, action: Array, y: Array) -> Array:
        if self.condition_function is None:
            return jnp.ones_like(y)
        return over_runs(self.condition_function, y.ndim - 1)(action, y).astype(float)


@pytree
class LinearQuestion(Question):
    """z = P o + Q y~, stored as a short list of terms for each node."""

    space: Space = static()
    names: tuple[str, ...] = static()
    sources: tuple[tuple[int, ...], ...] = static()
    """Each node's terms, as positions in the observations followed by the nodes."""
    weights: Table
    """`[terms, n]`, zero past a node's last term."""
    conditions: Table
    """`[actions, n]`."""

    @property
    def source_rows(self) -> np.ndarray:
        """`sources` in the shape of `weights`."""
        rows = np.zeros(self.weights.shape, np.int32)
        for node, terms in enumerate(self.sources):
            rows[: len(terms), node] = terms
        return rows

    def target(self, observation: Array, y_tilde: Array) -> Array:
        values = jnp.concatenate([observation, y_tilde])
        weights = spread(self.weights, y_tilde.ndim - 1)
        return pairwise_sum(
            weights[k] * take(values, row) for k, row in enumerate(self.source_rows)
        )

    def condition(self, action: Array, y: Array) -> Array:
        if y.ndim == 1:
            return take(self.conditions, action)
        rows = spread(self.conditions, y.ndim - 1)
        return pairwise_sum(jnp.where(action[None] == a, row, 0) for a, row in enumerate(rows))

    def reads(self, observations: Array, predictions: bool = False) -> Array:
        chosen = jnp.concatenate([observations, jnp.full(len(self), predictions)])
        return (take(chosen, self.source_rows) & (self.weights != 0)).any(0)

    def terms(self, node: int) -> tuple[dict[int, Any], dict[int, Any]]:
        """A node's rows of P and of Q, each as {position: weight}."""
        first = len(self.space.observations)
        terms = [(source, self.weights[k, node]) for k, source in enumerate(self.sources[node])]
        return {s: w for s, w in terms if s < first}, {s - first: w for s, w in terms if s >= first}

    @property
    def parents(self) -> list[list[int]]:
        """For each node, the nodes in its target."""
        first = len(self.space.observations)
        return [[source - first for source in terms if source >= first] for terms in self.sources]

    @property
    def scored(self) -> tuple[int, ...]:
        """The one-step nodes, whose targets are data alone; every node if there are none."""
        one_step = tuple(node for node, parents in enumerate(self.parents) if not parents)
        return one_step or tuple(range(len(self)))


@pytree
class OptionQuestion(Question):
    """Linear questions, some of which ask about the end of an option instead of the next step."""

    space: Space = static()
    names: tuple[str, ...] = static()
    options: tuple[int, ...] = static()
    """Each node's position in `space.options`, or -1."""
    outcome: LinearQuestion
    """The targets at termination. An option node's conditions are its option's policy."""

    def termination(self, observation: Array) -> Array:
        chances = [*self.space.terminations(observation), jnp.ones_like(observation[0])]
        return take(jnp.stack(chances), np.array(self.options) % len(chances))

    def target(self, observation: Array, y_tilde: Array) -> Array:
        beta = self.termination(observation)
        return beta * self.outcome.target(observation, y_tilde) + (1 - beta) * y_tilde

    def condition(self, action: Array, y: Array) -> Array:
        return self.outcome.condition(action, y)

    def reads(self, observations: Array, predictions: bool = False) -> Array:
        """An option's end may rest on observations, and until then its node reads itself."""
        through = [
            (np.isin(self.space.observations, option.until) & observations).any() | predictions
            if option.stop < 1
            else False
            for option in self.space.options
        ]
        own = jnp.array([*through, False])[np.array(self.options)]
        return own | self.outcome.reads(observations, predictions)

    @property
    def scored(self) -> tuple[int, ...]:
        one_step = tuple(node for node in self.outcome.scored if self.options[node] < 0)
        return one_step or tuple(range(len(self)))


@dataclass(frozen=True)
class Node:
    """One question for `linear_question`.

    Args:
        name: What targets and results call it.
        target: The weight of each observation and node in its target, by name.
        action: Makes it conditional: on one action, or on several as {action: condition in [0, 1]}.
        option: Makes it predict its target at the step where this option of the space ends.
    """

    name: str
    target: Mapping[str, Any]
    action: str | Mapping[str, float] | None = None
    option: str | None = None


def linear_question(space: Space, nodes: Sequence[Node]) -> Question:
    """A question network from any linear mix of observations and nodes.

        z[t] = P o[t+1] + Q y~[t+1]

    Args:
        space: The actions and observations, such as `world.space`.
        nodes: A `Node` for each row of P and Q. Targets may form loops.

    Returns:
        A linear `Question`, with the nodes in the order given.

    Example:
        >>> nodes = [jt.Node("next", {"bit": 1}), jt.Node("half", {"next": 0.5}, action="L")]
        >>> question = jt.linear_question(jt.ring().space, nodes)
        >>> jax.jit(question.target)(np.array([1.0]), np.array([0.5, 0.0])).tolist()
        [1.0, 0.25]
    """
    checks.whole("the number of nodes", len(nodes), maximum=MAX_NODES)
    names = tuple(node.name for node in nodes)
    known = checks.distinct("observations and nodes", (*space.observations, *names))
    positions = {name: index for index, name in enumerate(known)}
    for node in nodes:
        if not node.target:
            raise InputError(f"node {node.name!r} has an empty target")
        for source, weight in node.target.items():
            if source not in positions:
                error = checks.unknown("observation or node", source, known)
                raise InputError(f"in the target of {node.name!r}: {error}")
            if not is_traced(weight) and not np.isfinite(weight):
                raise InputError(f"in the target of {node.name!r}: {source!r} has weight {weight}")

    width = max(len(node.target) for node in nodes)
    rows = [[*node.target.values(), *[0.0] * (width - len(node.target))] for node in nodes]
    weights: Table = jnp.array(rows, float) if is_traced(rows) else np.array(rows, float)
    linear = LinearQuestion(
        space,
        names,
        tuple(tuple(positions[source] for source in node.target) for node in nodes),
        weights.T,
        np.stack([_conditions(space, node) for node in nodes], axis=1),
    )
    options = tuple(_option(space, node) for node in nodes)
    return OptionQuestion(space, names, options, linear) if max(options) >= 0 else linear


def _option(space: Space, node: Node) -> int:
    if node.option is None:
        return -1
    if node.action is not None:
        raise InputError(f"node {node.name!r} has both an action and an option; keep one")
    return checks.position("option", node.option, [option.name for option in space.options])


def _conditions(space: Space, node: Node) -> np.ndarray:
    if node.option is not None:
        return space.option_policies()[_option(space, node)]
    if node.action is None:
        return np.ones(len(space.actions))
    conditions = np.zeros(len(space.actions))
    given = node.action if isinstance(node.action, Mapping) else {node.action: 1.0}
    for action, value in given.items():
        index = checks.position("action", action, space.actions)
        conditions[index] = checks.fraction(f"the condition of {node.name!r}", value)
    return conditions


def function_question(
    space: Space,
    names: Sequence[str],
    target: Callable[[Array, Array], Array],
    condition: Callable[[Array, Array], Array] | None = None,
) -> Question:
    """A question network from any JAX functions, as in equations (2) and (4).

    Args:
        space: The actions and observations, such as `world.space`.
        names: A name for each node.
        target: `target(o, y_tilde) -> z`, from `[observations]` and `[nodes]` to `[nodes]`.
        condition: `condition(a, y) -> c`, from `[]` and `[nodes]` to `[nodes]`; all ones by
            default.

    Returns:
        A `Question`. It has no true values, and traces and Monte Carlo do not take it.
    """
    names = checks.distinct("nodes", names)
    y = jnp.zeros(len(names))
    z = jax.eval_shape(target, jnp.zeros(len(space.observations)), y)
    checks.shaped("the result of target(o, y_tilde)", z, y.shape)
    if condition is not None:
        c = jax.eval_shape(condition, jnp.int32(0), y)
        checks.shaped("the result of condition(a, y)", c, y.shape)
    return FunctionQuestion(space, names, target, condition)


def refuse_options(question: Question) -> None:
    if isinstance(question, OptionQuestion):
        raise InputError("questions about options need the learner option_td")


def require_linear(question: Question, needed_by: str) -> LinearQuestion:
    refuse_options(question)
    if not isinstance(question, LinearQuestion):
        raise InputError(
            f"{needed_by} needs a linear question network, not one made of functions or GVFs"
        )
    return question
