"""Tables with a row for each symbol, as policies and general value functions can be given."""

import itertools
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jtdnet.common import checks
from jtdnet.common.arrays import Table, pytree, static, take
from jtdnet.common.checks import InputError
from jtdnet.network.space import Space


@pytree
class BySymbol:
    """A function of the observation. A symbol is one combination of its bits and categories."""

    space: Space = static()
    rows: Table

    def __call__(self, observation: Array, *_: Any) -> Array:
        row = take(self.rows, self.space.pair_index(jnp.int32(0), observation)).astype(float)
        if not self.space.groups:
            return row
        # Before anything is seen, no category is lit.
        lit = observation[np.array(self.space.groups[0])].max() > 0.5
        return jnp.where(lit, row, jnp.mean(self.rows, 0))


def by_symbol(what: str, given: Any, space: Space, row: Callable[[str, Any], Any]) -> BySymbol:
    if space.rewards:
        raise InputError(f"with a reward among the observations, give {what} as a function")
    count, names = space.pair_count(f"a table for {what}") // len(space.actions), None
    if len(space.singles) + len(space.groups) == 1:
        names = space.one_hot[0] if space.groups else ("0", "1")
    return BySymbol(space, table_rows(what, given, "symbol", count, names, row))


def table_rows(
    what: str,
    given: Any,
    kind: str,
    count: int,
    names: Sequence[str] | None,
    row: Callable[[str, Any], Any],
) -> np.ndarray:
    """From a list of rows or a dict of them by name, each read by `row(what, given)`."""
    if isinstance(given, Mapping):
        if names is None:
            raise InputError(f"these {kind}s have no names, so {what} must be a list of rows")
        given = {str(name): value for name, value in given.items()}
        for name in given:
            checks.position(f"{kind} in {what}", name, names)
        if absent := [name for name in names if name not in given]:
            raise InputError(f"{what} has no row for the {kind} {absent[0]!r}")
        given = [given[name] for name in names]
    if len(given) != count:
        raise InputError(f"{what} needs a row for each of the {count} {kind}s, not {len(given)}")
    labels = zip(names or range(count), given, strict=True)
    return np.array([row(f"{what} for {kind} {label!r}", value) for label, value in labels], float)


def has_rows(chances: Any) -> bool:
    """Whether these are chances for each symbol or state, and not one set for all."""
    values = chances.values() if isinstance(chances, Mapping) else chances
    if chances is None or isinstance(chances, str) or np.isscalar(chances):
        return False
    return any(isinstance(v, str | Mapping | Sequence) or np.ndim(v) for v in values)


def examples(space: Space, most: int = 256) -> np.ndarray:
    """Observations to try a user's function on: the first symbols, with each real number at 0."""
    parts: list[Any] = [
        [()] if space.observations[i] in space.real else [(), (i,)] for i in space.singles
    ]
    parts += [[(i,) for i in group] for group in space.groups]
    lit = itertools.islice(itertools.product(*parts), most)
    return np.array([np.isin(range(len(space.observations)), sum(on, ())) for on in lit], float)
