"""The logistic function, spelt out so that it vectorises on the CPU."""

import math

import jax
import jax.numpy as jnp


def logistic(s: jax.Array) -> jax.Array:
    """`jax.nn.sigmoid` to within rounding, spelt out in float32.

    LLVM unrolls a short loop around a call to exp, and then computes each element alone. Around
    this longer body it vectorises the loop.
    """
    if s.dtype != jnp.float32:
        return jax.nn.sigmoid(s)
    x = jnp.where(s > 87, -87.0, -s)
    x = jnp.where(x > 87, 87.0, x)
    power = jnp.rint(x * math.log2(math.e))
    rest = x - power * 0.693359375 + power * 2.12194440e-4  # ln 2 in two parts, the first exact
    series = jnp.full_like(rest, 1 / math.factorial(7))
    for k in reversed(range(7)):
        series = series * rest + 1 / math.factorial(k)
    scale = jax.lax.bitcast_convert_type(power + (2.0**23 + 127), jnp.int32) << 23
    return 1 / (1 + series * jax.lax.bitcast_convert_type(scale, jnp.float32))
