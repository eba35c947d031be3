"""General value functions as a question network (Schlegel et al., 2021).

    z[t] = cumulant(o[t+1], y~[t+1]) + discount(o[t+1]) y~[t+1]
    c[t] = policy(o[t])[a[t]] / probability[t]

The second line needs more than a question's `condition` is given; see parts/off_policy.py.
"""

import functools
import numbers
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
    evaluated,
    is_traced,
    over_runs,
    pytree,
    static,
    take,
)
from jtdnet.common.checks import InputError
from jtdnet.network.dependence import dependence
from jtdnet.network.lookup import by_symbol, examples, has_rows
from jtdnet.network.questions import LinearQuestion, Node, Question, linear_question
from jtdnet.network.space import Space


@dataclass(frozen=True)
class GVF:
    """A general value function: the expected discounted sum of a signal, under a policy.

    A table has a row for each symbol, as a list or a dict by name.

    Args:
        name: What cumulants and results call it.
        cumulant: The signal: `cumulant(o, y)`, of the next observation and predictions; a number;
            the name of an observation or GVF, or {name: weight}; or a list by symbol.
        discount: `discount(o)`, of the next observation; a number; or a table. Within [0, 1].
        policy: The target policy: `policy(o)`, the chances of the actions; fixed chances, as a
            list, a dict or one action's name; or a table of those. None means the behaviour's.
    """

    name: str
    cumulant: Any
    discount: Any
    policy: Any = None


@pytree
class UserFunction:
    function: Callable[..., Any] = static()

    def __call__(self, *arguments: Array) -> Array:
        return jnp.asarray(self.function(*arguments), float)


@pytree
class PerNode:
    """A cumulant, discount or policy for each node. A function that several share runs once."""

    constants: Table
    functions: tuple[Callable[..., Array], ...]
    chosen: tuple[int, ...] = static()
    """Each node's place in `functions`, or -1 for its constant."""

    def __call__(self, *arguments: Array) -> Array:
        constants = jnp.asarray(self.constants, float)
        if not self.functions:
            return constants
        computed = jnp.stack([f(*arguments).reshape(constants.shape[1:]) for f in self.functions])
        rows = np.where(self.varies, self.chosen, len(computed) + np.arange(len(constants)))
        return take(jnp.concatenate([computed, constants]), rows)

    @property
    def varies(self) -> np.ndarray:
        return np.array(self.chosen) >= 0


@pytree
class GVFQuestion(Question):
    space: Space = static()
    names: tuple[str, ...] = static()
    weighted: LinearQuestion
    """The cumulants that are given as weights."""
    is_weighted: tuple[bool, ...] = static()
    other_cumulants: PerNode
    discounts: PerNode
    policies: PerNode
    has_policy: tuple[bool, ...] = static()

    @property
    def off_policy(self) -> bool:
        return any(self.has_policy)

    def cumulants(self, observation: Array, y: Array) -> Array:
        others = self.other_cumulants(observation, y)
        return jnp.where(np.array(self.is_weighted), self.weighted.target(observation, y), others)

    def target(self, observation: Array, y_tilde: Array) -> Array:
        def one(o: Array, y: Array) -> Array:
            return self.cumulants(o, y) + self.discounts(o) * y

        return over_runs(one, y_tilde.ndim - 1)(observation, y_tilde)

    def condition(self, action: Array, y: Array) -> Array:
        return jnp.ones_like(y)

    def outline(self) -> LinearQuestion:
        """What each target reads. A weight that is not a constant is NaN."""
        count, nodes = len(self.space.observations), []
        read = dependence(
            lambda both: self.other_cumulants(both[:count], both[count:]),
            np.eye(count + len(self), dtype=bool),
        )
        discounts = np.where(self.discounts.varies, np.nan, self.discounts.constants)
        for node in range(len(self)):
            terms = dict.fromkeys(np.flatnonzero(read[:, node]).tolist(), np.nan)
            if self.is_weighted[node]:
                weights = np.asarray(self.weighted.weights)[:, node]
                terms = dict(zip(self.weighted.sources[node], weights, strict=False))
            if discounts[node] or not terms:
                terms[count + node] = terms.get(count + node, 0.0) + discounts[node]
            nodes.append(terms)
        most = max(map(len, nodes))
        weights = np.array([[*terms.values(), *[0] * (most - len(terms))] for terms in nodes]).T
        sources = tuple(tuple(terms) for terms in nodes)
        return LinearQuestion(self.space, self.names, sources, weights, self.weighted.conditions)


def gvf_question(space: Space, gvfs: Sequence[GVF]) -> Question:
    """A question network of general value functions, learned off-policy where they have a policy.

        z[t] = cumulant(o[t+1], y~[t+1]) + discount(o[t+1]) y~[t+1]
        c[t] = policy(o[t])[a[t]] / probability[t]

    Args:
        space: The actions and observations, such as `world.space`.
        gvfs: A `GVF` for each node.

    Returns:
        A `Question` for `td`, `td_lambda`, `gtd`, `tdc` and `bptt`, with the nodes in that order.

    Example:
        >>> world = jt.ring(3)
        >>> steps_home = jt.GVF("steps", 1.0, lambda o: 1 - o[0], policy="R")
        >>> jt.true_values(world, jt.gvf_question(world.space, [steps_home])).round(6).tolist()
        [[3.0], [2.0], [1.0]]
    """
    if not isinstance(gvfs, Sequence) or not all(isinstance(gvf, GVF) for gvf in gvfs):
        raise InputError("gvfs must be a list of jt.GVF(name, cumulant, discount, policy)")
    terms = [{g.cumulant: 1.0} if isinstance(g.cumulant, str) else g.cumulant for g in gvfs]
    is_weighted = tuple(isinstance(each, Mapping) for each in terms)
    nothing = {space.observations[0]: 0.0}
    nodes = [
        Node(g.name, t if w else nothing) for g, t, w in zip(gvfs, terms, is_weighted, strict=True)
    ]
    weighted = linear_question(space, nodes)
    assert isinstance(weighted, LinearQuestion)

    def per_node(part: str, given: list[Any], read: Callable[[str, Any], Any]) -> PerNode:
        functions: dict[int, Any] = {}
        constants, chosen = [], []
        for gvf, value in zip(gvfs, given, strict=True):
            what = f"the {part} of {gvf.name!r}"
            if id(value) not in functions and callable(value):
                functions[id(value)] = _tried(
                    what, value, space, len(gvfs), read, part == "cumulant"
                )
            elif id(value) not in functions and _is_table(part, value):
                functions[id(value)] = by_symbol(what, value, space, read)
            varies = id(value) in functions
            chosen.append(list(functions).index(id(value)) if varies else -1)
            constants.append(read(what, (None if part == "policy" else 0) if varies else value))
        table = jnp.array(constants, float) if is_traced(constants) else np.array(constants, float)
        return PerNode(table, tuple(functions.values()), tuple(chosen))

    chances = functools.partial(checks.distribution, names=space.actions)
    return GVFQuestion(
        space,
        weighted.names,
        weighted,
        is_weighted,
        per_node(
            "cumulant", [0 if w else t for t, w in zip(terms, is_weighted, strict=True)], _finite
        ),
        per_node("discount", [gvf.discount for gvf in gvfs], _discount),
        per_node("policy", [gvf.policy for gvf in gvfs], chances),
        tuple(gvf.policy is not None for gvf in gvfs),
    )


def _is_table(part: str, value: Any) -> bool:
    return has_rows(value) if part == "policy" else isinstance(value, Mapping) or np.ndim(value) > 0


def _finite(what: str, value: Any) -> Any:
    value = _as_number(what, value)
    if not is_traced(value) and not (isinstance(value, numbers.Real) and np.isfinite(float(value))):
        raise InputError(f"{what} must be a finite number, not {value!r:.60}")
    return value


def _discount(what: str, value: Any) -> Any:
    return value if is_traced(value) else checks.fraction(what, _as_number(what, value))


def _as_number(what: str, value: Any) -> Any:
    if not hasattr(value, "dtype") or is_traced(value):
        return value
    if value.size != 1:
        raise InputError(f"{what} must be one number, not shape {value.shape}")
    return float(value.item())


def _tried(
    what: str, given: Callable, space: Space, nodes: int, read: Callable, takes_y: bool
) -> UserFunction:
    """The function, once its results on some observations have passed as constants would."""
    function, seen = UserFunction(given), examples(space)
    arguments = (seen, np.zeros((len(seen), nodes))) if takes_y else (seen,)
    try:
        results = evaluated(jax.vmap(function), *arguments)
    except jax.errors.TracerArrayConversionError:
        jax.eval_shape(
            jax.vmap(function), *arguments
        )  # raises again, unless it holds traced values
        return function
    except (TypeError, IndexError) as error:
        call = "f(o, y)" if takes_y else "f(o)"
        raise InputError(f"{what} must be a JAX function {call}: {printing.line(error)}") from error
    for o, result in zip(seen, results, strict=True):
        if np.isfinite(result).all():  # a real 0 may never occur
            read(f"{what} at o = {o.tolist()}", result)
    return function
