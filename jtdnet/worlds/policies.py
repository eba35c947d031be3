"""The behaviour: fixed chances of the actions, or chances that follow what has been seen."""

import dataclasses
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jtdnet.common import checks, printing
from jtdnet.common.arrays import Table, is_traced, pytree, static, take
from jtdnet.common.checks import InputError
from jtdnet.network.dependence import dependence
from jtdnet.network.lookup import BySymbol, by_symbol, has_rows, table_rows
from jtdnet.network.space import Space

Policy = Sequence[Any] | Mapping[Any, Any] | Callable[[Array, Array], Array] | None


@pytree
class Reactive:
    """A policy that is asked at every step. It has exactly one of the first three."""

    function: Callable[[Array, Any], Any] | None = static(default=None)
    by_symbol: BySymbol | None = None
    by_state: Table | None = None
    """One row stands for every state."""
    nodes: int | None = static(default=None)
    """The length of y, once there is a learner."""
    reads_predictions: bool = static(default=False)

    def __repr__(self) -> str:
        if self.function is not None:
            return f"the function {getattr(self.function, '__name__', 'given')}"
        return f"a table by {'state' if self.by_symbol is None else 'symbol'}"

    def __call__(self, o: Array, y: Array | None = None, state: Any = 0) -> Array:
        if self.by_state is not None:
            return take(self.by_state, state if len(self.by_state) > 1 else 0).astype(float)
        if y is None and self.nodes is not None:
            y = jnp.zeros(self.nodes)
        return jnp.asarray((self.function or self.by_symbol)(o, y), float)  # type: ignore[misc]

    def chances(self, space: Space, o: Array, y: Array | None, state: Any) -> Array:
        """Of each action and option."""
        given = self(o, y, state)
        if given.shape not in ((len(space.actions),), (len(space.choices),)):
            raise InputError(
                f"the policy must give a chance for each of {', '.join(space.choices)}, "
                f"but its result has shape {given.shape}"
            )
        return jnp.pad(given, (0, len(space.choices) - len(given)))

    def given(self, space: Space, nodes: int | None) -> "Reactive":
        """Ready for a learner with so many predictions, or for none."""
        if self.function is None:
            return self
        ready = dataclasses.replace(self, nodes=nodes, reads_predictions=False)
        count = len(space.observations)

        def chances(both: Array) -> Array:
            return ready.chances(space, both[:count], both[count:] if nodes else None, 0)

        try:
            read = dependence(chances, np.arange(count + (nodes or 0))[None] >= count)
        except InputError:
            raise
        except Exception as error:  # a user's function fails in any way
            if nodes:
                cause = "the policy must be a JAX function f(o, y)"
            else:
                cause = "sample has no predictions to give the policy; if it reads y, use run"
            raise InputError(f"{cause}: {printing.line(error)}") from error
        return dataclasses.replace(ready, reads_predictions=bool(read.any()))


Behaviour = Table | Reactive


def checked_policy(given: Policy | Behaviour, space: Space) -> Behaviour:
    def row(what: str, chances: Any) -> np.ndarray:
        return checks.distribution(what, chances, space.choices)

    if callable(given):
        return given if isinstance(given, Reactive) else Reactive(function=given)
    if not has_rows(given):
        return row("policy", given)
    if not space.states:
        return Reactive(by_symbol=by_symbol("policy", given, space, row))
    names = [str(state) for state in range(space.states)]
    return Reactive(by_state=table_rows("policy", given, "state", space.states, names, row))


def is_function(policy: Behaviour) -> bool:
    return isinstance(policy, Reactive) and policy.function is not None


def reads_predictions(policy: Behaviour) -> bool:
    return isinstance(policy, Reactive) and policy.reads_predictions


def are_chances(chances: Array) -> Array:
    """Along the last axis."""
    return (chances >= 0).all(-1) & (abs(chances.sum(-1) - 1) <= checks.SUM_TOLERANCE)


def check_chances(chances: Any) -> None:
    """Refuses what a policy gave. While it is traced that cannot be done."""
    if not is_traced(chances) and not (sound := are_chances(np.asarray(chances))).all():  # type: ignore[arg-type]
        raise InputError(
            f"the policy gave {np.asarray(chances)[~sound][0].astype(float).round(6).tolist()}, "
            "but chances may not be negative and must sum to 1; that holds too before anything is "
            "seen, when o and y are all 0"
        )
