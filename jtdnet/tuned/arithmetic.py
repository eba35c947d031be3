"""Two of JAX's functions, spelt out so that they vectorise on the CPU."""

import math
from typing import Any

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


def fold_in(key: Any, data: jax.Array) -> tuple[jax.Array, jax.Array]:
    """The two words of `jax.random.fold_in`, element-wise (Threefry-2x32, 20 rounds).

    On the CPU, JAX keeps the rounds in a loop that passes over the whole array each time.
    """
    schedule = key[0], key[1], key[0] ^ key[1] ^ jnp.uint32(0x1BD11BDA)
    a, b = schedule[0], data.astype(jnp.uint32) + schedule[1]
    for group in range(1, 6):
        for bits in (13, 15, 26, 6) if group % 2 else (17, 29, 16, 24):
            a = a + b
            b = a ^ (b << bits | b >> 32 - bits)
        a, b = a + schedule[group % 3], b + schedule[(group + 1) % 3] + group
    return a, b
