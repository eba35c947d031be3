"""The gradient of a belief network's one-step cross-entropy, by a forward and a backward pass.

It is the expected count, in hindsight, of each move and each emission. Written out, it takes one
product for a whole window where `jax.grad` would take one for each step.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array

from jtdnet.common.arrays import scan
from jtdnet.learners.belief.store import Steps
from jtdnet.network.belief import Model, rows, through, weighed

EachWindow = Callable[[Callable], Callable]


def expected_counts(
    log: Model, steps: Steps, weight: Array, resets: bool, each_window: EachWindow = jax.vmap
) -> tuple[Model, Array]:
    """The derivative of the windows' log-likelihood by each entry of `log`; and each step's own.

    `steps` and `weight`, which is how much each step's counts matter, are `[windows, time]`. A
    window that begins within an episode starts from a uniform belief. Unless `resets`, no reset
    shows anything.
    """
    units, actions, _ = log.transition.shape
    transition = jnp.exp(log.transition)
    reverse = transition.transpose(2, 1, 0)
    seen = rows(log.emission, steps.action, steps.symbols).sum(-2)
    likelihood = jnp.exp(seen - seen.max(-1, keepdims=True))
    reset, begun = jnp.full_like(steps.action, actions), jnp.exp(log.start)[None, None]
    if resets:
        begun, _ = weighed(begun, rows(log.emission, reset, steps.start).sum(-2))
    begun = jnp.broadcast_to(begun, seen.shape)

    def forward(h: Array, step: tuple[Array, ...]) -> tuple[Array, tuple[Array, Array]]:
        action, first, likelihood, begun = step
        h = jnp.where(first, begun, h)
        joint = through(transition, h, action) * likelihood
        return _normalised(joint), (h, joint)

    def backward(later: Array, step: tuple[Array, ...]) -> tuple[Array, tuple[Array, Array]]:
        action, first, likelihood, _ = step
        earlier = through(reverse, later * likelihood, action)
        return jnp.where(first, 1, _normalised(earlier)), (later, earlier)

    def passes(window: tuple[Array, ...]) -> tuple[Array, ...]:
        uniform = jnp.full(units, 1 / units, float)
        return *scan(forward, uniform, window)[1], *scan(backward, uniform, window, reverse=True)[1]

    h, joint, later, earlier = each_window(passes)((steps.action, steps.first, likelihood, begun))
    later *= weight[..., None] / (joint * later).sum(-1, keepdims=True)
    taken = (
        steps.action[..., None, None] == jnp.arange(actions, dtype=jnp.int32)[None, None, :, None]
    )
    arrived = jnp.where(taken, (later * likelihood)[..., None, :], 0).reshape(-1, actions * units)
    moves = (h.reshape(-1, units).T @ arrived).reshape(transition.shape) * transition
    began = jnp.where(steps.first[..., None], weight[..., None] * _normalised(h * earlier), 0)
    emitted = _added(jnp.zeros_like(log.emission), steps.action, steps.symbols, joint * later)
    if resets:
        emitted = _added(emitted, reset, steps.start, began)
    return Model(moves, emitted, began.sum((0, 1))), jnp.log(joint.sum(-1)) + seen.max(-1)


def _added(counts: Array, action: Array, symbols: Array, posterior: Array) -> Array:
    return counts.at[action[..., None], symbols].add(posterior[..., None, :])


def _normalised(values: Array) -> Array:
    return values / values.sum(-1, keepdims=True)
