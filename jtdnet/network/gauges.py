"""The usual size of a signal, and which of a column's readings are too wild to learn from."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

# Stored states go on under these numbers, so another value needs a setting of its own.
OUTLIER = 8  # root mean squares
SLACK_DECAY = 0.9995  # slow enough to outlast the time between pulses
GAUGE_MEMORY = 1000  # samples, so that it follows a drift
WILD = 3  # times the second largest surprise, which one wild reading cannot raise
# Surprises fade as the root of the steps, so those from before the fit settled stop counting.
FADING, FADING_START, SCREEN_MEMORY = 0.5, 10, 2000  # a power; then steps, to outlast a long cycle
ROUNDING = 100  # epsilons, since a target sums several terms
UNSURE = 20  # steps, in which a surprise may seem wild only because so few have been seen


class Gauge(NamedTuple):
    """The usual size of a signal's non-zero values, by which outliers are cut down."""

    mean_square: Array
    samples: Array
    slack: Array
    """Doubles after each outlier and fades back to 1, so that regular pulses pass whole."""
    over: Array

    def limit(self) -> Array:
        return OUTLIER * self.slack * jnp.sqrt(self.mean_square)

    def cut(self, value: Array) -> Array:
        return jnp.where(self.samples > 0, jnp.clip(value, -self.limit(), self.limit()), value)

    def after(self, value: Array) -> "Gauge":
        kept, moved = self.cut(value), (value**2 > 0).astype(float)
        count, over = jnp.minimum(self.samples + moved, GAUGE_MEMORY), kept != value
        square = jnp.minimum(kept**2, jnp.finfo(kept.dtype).max / 2)
        mean_square = self.mean_square + moved * (square - self.mean_square) / jnp.maximum(count, 1)
        slack = jnp.where(self.over & ~over, 2 * self.slack, 1 + SLACK_DECAY * (self.slack - 1))
        return Gauge(mean_square, count, slack, over)


class Screen(NamedTuple):
    """Finds wild readings: those much further from their prediction than others have been."""

    largest: Array
    second: Array
    """The two largest surprises. So what keeps recurring is believed from its third time."""
    samples: Array
    doubt: Array
    """The last surprise, if it was wild. The next reading may undo it."""
    negative: Array
    """Whether a reading that was not wild has been negative."""

    def swamped(self) -> Array:
        """Whether the last reading was so wild that an error beside it is mostly rounding."""
        return ROUNDING * jnp.finfo(self.doubt.dtype).eps * jnp.abs(self.doubt) > self.second

    def after(self, value: Array, surprise: Array, judged: Array) -> tuple["Screen", Array, Array]:
        """Also the part of `surprise` not to believe, and a doubt that has been cleared."""
        undone = jnp.abs(surprise + self.doubt) < jnp.abs(surprise)
        rest = jnp.where(undone, surprise + self.doubt, surprise)
        size, step = jnp.where(judged, jnp.abs(rest), 0), judged.astype(float)
        wild, samples = size > WILD * self.second, jnp.minimum(self.samples + step, SCREEN_MEMORY)
        left = 1 - step * FADING / (samples + FADING_START)
        doubt = jnp.where(wild, rest, 0)
        screen = Screen(
            jnp.maximum(size, left * self.largest),
            jnp.clip(size, left * self.second, left * self.largest),
            samples,
            jnp.where(judged, doubt, self.doubt),
            self.negative | (judged & ~wild & (value < 0)),
        )
        cleared = ~undone & (samples <= UNSURE) & (jnp.abs(self.doubt) <= WILD * size)
        excess = jnp.where(judged, jnp.where(wild, surprise, surprise - rest), 0)
        return screen, excess, jnp.where(cleared, self.doubt, 0)
