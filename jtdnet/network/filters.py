"""An answer network for real observations: persistence, corrected by filters of recent changes.

    y[t] = B o[t] + sum_k share[k] W[k] x[k][t]

B o is each node's value if nothing ever changed again. Every feature is a difference, so neither
a column's offset nor its scale matters. Several guesses k are mixed for each node: no correction,
the long-run mean, and regressions on the node's own column and on all columns.
"""

from collections.abc import Sequence
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jtdnet.common import checks, printing
from jtdnet.common.arrays import one_hot, pytree, static
from jtdnet.network.belief import DEFAULT_UNITS, BeliefAnswer, belief_answer
from jtdnet.network.gauges import Gauge, Screen
from jtdnet.network.space import Space

DEFAULT_PERIOD, SHORTEST_PERIOD, MOST_LAGGED = 512, 4, 2**14  # shorter cycles are in the changes
# Stored states go on under these numbers, so another value needs a setting of its own.
DECAYS = np.array([0.5, 0.75, 0.9, 0.97, 0.99])  # moving averages over 2 to 100 steps
RECENT = 3  # changes that are features by themselves
MOST_JOINT = 128  # features, about, since a solution's cost grows with their cube
MEAN_MEMORY = 1e4  # samples, so that it follows a drift
FEW = 5  # samples, too few to know a column's usual size by
FAR = 30  # root mean squares from the mean; a nearer jump may well drift back
SIGNIFICANT = 3  # standard errors, by which a peak must stand out of the noise
SHARPNESS, FAINTEST = 4, 1e-3  # the highest peaks take nearly all, and a faint one little


class ColumnStatistics(NamedTuple):
    """What has been learned of each column, apart from any question."""

    changes: Gauge
    levels: Gauge
    mean: Array
    samples: Array
    cycle: Array
    """`[columns, lags]`: weights on the lags at which its changes repeat."""
    home: Array | None = None
    """If the network is robust: the mean, or where it was before a wild jump carried it off."""


class Filters(NamedTuple):
    """Each column's recent past."""

    last: Array
    seen: Array
    changes: Array
    """`[columns, lags]`, the newest first."""
    rises: Array
    """`[columns, decays]`: how far it is above each of its moving averages."""
    level: Array
    """How far it is above its mean."""
    small: Array
    """`[columns, 2]`: the last change and a rise, cut to the usual size. Noise often reverts where
    large moves go on, or the other way round."""
    foreseen: Array
    """`[columns, 3]`: the cycle's guess at the next change, and at the two before."""
    action: Array
    screen: Screen | None = None
    unit: Array | None = None
    """If the network is scaled: the size of a usual change, or 0 until there has been one."""


@pytree
class FilterAnswer(printing.BySettings):
    period: int = static()
    belief: BeliefAnswer | None
    """One more guess, for the nodes about bits and categories."""
    robust: bool | None = static(None)
    scaled: bool | None = static(None)

    def blank(self, space: Space) -> tuple[ColumnStatistics, Filters]:
        columns = len(space.observations)
        lags = max(min(self.period, MOST_LAGGED // columns), SHORTEST_PERIOD) + 1
        zero, no, past = jnp.zeros(columns), jnp.zeros(columns, bool), jnp.zeros((columns, lags))
        gauge = Gauge(zero, zero, zero + 1, no)
        rises, foreseen = jnp.zeros((columns, len(DECAYS))), jnp.zeros((columns, 3))
        filters = Filters(
            zero, no, past, rises, zero, foreseen[:, :2], foreseen, jnp.zeros(len(space.actions))
        )
        habits = ColumnStatistics(gauge, gauge, zero, zero, past)
        if self.robust:
            screen = Screen(zero, zero, zero, zero, no)
            habits, filters = habits._replace(home=zero), filters._replace(screen=screen)
        return habits, filters._replace(unit=zero if self.scaled else None)


def filtered(
    habits: ColumnStatistics,
    before: Filters,
    action: Array,
    observation: Array,
    known: Array,
    first: Array,
    real: np.ndarray,
    expected: Array | None,
) -> tuple[ColumnStatistics, Filters]:
    """After an observation, of which only the `known` columns count.

    A robust network puts the `expected` change in place of a wild one, in `real` columns.
    """
    now = jnp.where(known, observation, before.last)
    change = jnp.where(before.seen & ~first, now - before.last, 0)
    screen, gauged, rises = before.screen, change, before.rises
    if screen is not None and expected is not None:
        judged = real & known & before.seen & ~first
        screen = screen._replace(doubt=jnp.where(first, 0, screen.doubt))
        screen, excess, cleared = screen.after(now, change - expected, judged)
        change, habits = change - excess, _carried(habits, now, excess)
        rises += cleared[:, None]
        # Lest it recur, a wild change still widens the gauge, once that has a size of its own.
        gauged = jnp.where(habits.changes.samples < FEW, change, gauged)
    level = jnp.where(habits.samples > 0, now - habits.mean, 0)
    seen = before.seen | known
    kept_change, kept_level = habits.changes.cut(change), habits.levels.cut(level)

    changes = jnp.concatenate([kept_change[:, None], before.changes[:, :-1]], 1)
    rises = jnp.asarray(DECAYS, float)[None] * (rises + kept_change[:, None])
    usual = jnp.sqrt(habits.changes.mean_square)[:, None]
    small = jnp.clip(jnp.stack([kept_change, rises[:, 1]], 1), -usual, usual)
    guess = (habits.cycle * changes).sum(1, keepdims=True)
    filters = Filters(
        now,
        seen,
        jnp.where(first & (jnp.arange(changes.shape[1]) < RECENT)[None], 0, changes),
        jnp.where(first, 0, rises),
        jnp.where(seen, kept_level, 0),
        jnp.where(first, 0, small),
        jnp.concatenate([guess, before.foreseen[:, :-1]], 1),
        jnp.where(first, 0, one_hot(action, len(before.action))),
        screen,
    )
    count = jnp.minimum(habits.samples + known.astype(float), MEAN_MEMORY)
    mean = habits.mean + jnp.where(known, kept_level / jnp.maximum(count, 1), 0)
    mean = jnp.where(habits.samples > 0, mean, now)
    gauges = habits.changes.after(gauged), habits.levels.after(jnp.where(known, level, 0))
    if before.unit is not None:
        filters = filters._replace(unit=jnp.where(real, jnp.sqrt(gauges[0].mean_square), 1))
    home = None if habits.home is None else jnp.where(habits.home == habits.mean, mean, habits.home)
    return ColumnStatistics(*gauges, mean, count, habits.cycle, home), filters


def _carried(habits: ColumnStatistics, now: Array, jump: Array) -> ColumnStatistics:
    """The mean goes along with a far jump, until the readings come back. A young one restarts."""
    assert habits.home is not None
    level, jumped = now - habits.mean, jump != 0
    back = jnp.abs(now - habits.home) < jnp.abs(level)
    afresh = jumped & (habits.levels.samples < FEW)
    far = jumped & ~back & ~afresh & (level**2 > FAR**2 * habits.levels.mean_square)
    mean = jnp.where(back, habits.home, jnp.where(far, habits.mean + jump, habits.mean))
    home = jnp.where(afresh, mean, jnp.where(far, habits.mean, habits.home))
    return habits._replace(mean=mean, home=home, samples=jnp.where(afresh, 0, habits.samples))


def per_unit(filters: Filters) -> Array:
    """What makes a scaled network's columns alike in size; 0 where that is not yet known."""
    assert filters.unit is not None
    return 1 / jnp.where(filters.unit > 0, filters.unit, jnp.inf)


def own_features(filters: Filters) -> Array:
    """`[columns, features]`. The first two are the level and the change, and the last a bias."""
    level = filters.level[:, None]
    parts = level, filters.changes[:, :RECENT], filters.rises, filters.small, filters.foreseen
    if filters.unit is not None:
        sized = jnp.concatenate(parts, 1) * per_unit(filters)[:, None]
        return jnp.concatenate([sized, (filters.unit > 0).astype(float)[:, None]], 1)
    return jnp.concatenate([*parts, jnp.ones_like(level)], 1)


def joint_features(filters: Filters) -> Array:
    """A few of every column, and fewer the more columns there are."""
    parts = [filters.level, filters.changes[:, 0], filters.rises[:, 1], filters.rises[:, 3]]
    if filters.unit is not None:
        parts = [part * per_unit(filters) for part in parts]
    parts += [parts[0] ** 2, parts[0] * parts[1]]  # such as nearing a wall
    kept = parts[: max(MOST_JOINT // len(filters.level), 1)]
    features = jnp.concatenate([*kept, filters.action[1:], jnp.ones(1)])
    return jnp.where(jnp.isfinite(features), features, 0)  # one huge column must spoil no other


def cycle_weights(products: Array, count: Array) -> Array:
    """From the summed products of changes at lags 0, 1, ...: weights on its clear peaks."""
    rho = products / jnp.where(products[:, :1] > 0, products[:, :1], 1)
    rho, below, above = rho[:, 1:], rho[:, :-1], jnp.roll(rho, -1, 1)[:, 1:]
    lag = jnp.arange(1, rho.shape[1] + 1)[None]
    peak = (rho >= below) & (rho >= above) & (lag >= SHORTEST_PERIOD)
    weights = jnp.where(peak, jnp.maximum(rho - SIGNIFICANT / jnp.sqrt(count), 0), 0)
    weights = (weights / (weights.max(1, keepdims=True) + FAINTEST)) ** SHARPNESS
    return weights / (weights.sum(1, keepdims=True) + FAINTEST)


def filter_answer(
    period: int = DEFAULT_PERIOD,
    units: int | Sequence[int] | None = DEFAULT_UNITS,
    *,
    robust: bool | None = None,
    scaled: bool | None = None,
) -> FilterAnswer:
    """An answer network for real observations: persistence, corrected by filters of the past.

        y[t] = B o[t] + sum_k share[k] W[k] x[k][t]

    B o is what each node would be worth if nothing changed again. The features x are each column's
    last changes, its distances from its moving averages, and its changes a cycle ago.

    Args:
        period: The longest cycle to look for, in steps.
        units: The sizes of a `belief_answer` that joins in on bits and categories, if the space
            has any. None or an empty list leaves it out.
        robust: Learn nothing from a wild reading or jump, even in the first steps, and predict
            nothing negative of columns that have not been. A spec's default sets it.
        scaled: Measure each real column in its own usual change, so that series of any sizes can
            share the weights.

    Returns:
        An answer network for `least_squares_td`.
    """
    none = units is None or (isinstance(units, Sequence) and not units)
    period = checks.whole("period", period, minimum=0, maximum=MOST_LAGGED)
    belief = None if none else belief_answer(units)  # type: ignore[arg-type]
    return FilterAnswer(period, belief, bool(robust) or None, bool(scaled) or None)
