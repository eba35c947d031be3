"""The logistic function, spelt out since JAX's own does not vectorise on the CPU."""

import math

import jax
import jax.numpy as jnp

ROUNDING = 2.0**23 + 127  # adding this rounds to a whole number, and gives it an exponent's bias


def logistic(s: jax.Array) -> jax.Array:
    """`jax.nn.sigmoid` to within rounding, in few float32 operations and no call to exp."""
    if s.dtype != jnp.float32:
        return jax.nn.sigmoid(s)
    s = jnp.where(s > 87, 87.0, s)
    s = jnp.where(s < -87, -87.0, s)
    rounded = s * -math.log2(math.e) + ROUNDING
    power = ROUNDING - rounded
    rest = s - power * 0.693359375 + power * 2.12194440e-4  # ln 2 in two parts, the first exact
    # exp(-s) = 2^-power exp(-rest), where exp(rest) = above / below is Padé's fraction of order 3.
    even = rest * rest + 10
    above = even + rest * (even * (1 / 12) + 25 / 6)
    below = 2 * even - above
    scale = jax.lax.bitcast_convert_type(rounded, jnp.int32) << 23
    return above / (above + below * jax.lax.bitcast_convert_type(scale, jnp.float32))
