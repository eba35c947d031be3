"""The usual size of a signal, and which of a column's readings are too wild to learn from."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

# Stored states go on under these numbers, so another value needs a setting of its own.
OUTLIER = 8  # root mean squares
SLACK_DECAY = 0.9995  # slow enough to outlast the time between pulses
GAUGE_MEMORY = 1000  # samples, so that it follows a drift
EARLY = 7  # values, whose median is sound though one stray reading spoils three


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
    """Finds wild readings: those much further from their prediction than others have lately been."""

    largest: Array
    """`[RANK, columns]`: the largest surprises, in falling order. They fade."""
    samples: Array
    doubt: Array
    """The last surprise, if it was wild. The next reading may undo it."""
    negative: Array
    """Whether a reading that was not wild has been negative."""

    def after(self, reading: Array, surprise: Array, judged: Array) -> tuple["Screen", Array]:
        """Also the part of the `surprise` that is not to be believed."""
        undone = jnp.abs(surprise + self.doubt) < jnp.abs(surprise)
        rest = jnp.where(undone, surprise + self.doubt, surprise)
        size = jnp.where(judged, jnp.abs(rest), 0)
        wild = size > K["wild"] * jnp.where(K["rank"]==2, self.largest[1], self.largest[2])
        wild &= (self.samples >= K['lo']) & (self.samples < K['hi'])
        samples = jnp.minimum(self.samples + judged.astype(float), K["mem"])
        faded = self.largest * (1 - judged.astype(float) * K["c"] / (samples + 10))[None]
        above = jnp.concatenate([size[None], jnp.minimum(faded[:-1], size[None])])
        doubt = jnp.where(judged, jnp.where(wild, rest, 0), self.doubt)
        negative = self.negative | (judged & ~wild & (reading < 0))
        excess = jnp.where(judged, surprise - jnp.where(wild, 0, rest), 0)
        return Screen(jnp.maximum(faded, above), samples, doubt, negative), excess


K = dict(wild=3.,rank=2,mem=2000.,c=.5,sc=1,sl=1,lo=0,hi=1e9,feed=5,far=4.,early=5.,reach=1e9)
RANK = 3
