"""The gradient of a belief network's one-step cross-entropy, by a forward and a backward pass.

It is the expected count, in hindsight, of each move and each emission. Written out, it takes one
product for a whole window where `jax.grad` would take one for each step.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array

from jtdnet.common.arrays import scan
from jtdnet.network.belief import Model, likelihood, through, weighed
from jtdnet.network.symbols import Steps

MapWindows = Callable[[Callable], Callable]


def expected_counts(
    model: Model,
    prior: Array,
    steps: Steps,
    weight: Array,
    resets: bool,
    map_windows: MapWindows = jax.vmap,
) -> tuple[Model, Array]:
    """The derivative of the windows' log-likelihood by each chance's logarithm; and each step's.

    `steps` and `weight`, which is how much each step's counts matter, are `[windows, time]`. A
    window that begins within an episode starts from `prior`. Unless `resets`, no reset shows
    anything.
    """
    units, actions, _ = model.transition.shape
    reverse = model.transition.transpose(2, 1, 0)
    seen, log_scale = likelihood(model.emission, steps.action, steps.symbols)
    reset, begun = jnp.full_like(steps.action, actions), None
    if resets:
        shown, _ = likelihood(model.emission, reset, steps.start)
        begun, _ = weighed(model.start[None, None], shown)

    def forward(h: Array, step: tuple[Array, ...]) -> tuple[Array, tuple[Array, ...]]:
        action, first, seen, begun = step
        h = jnp.where(first, begun if resets else model.start, h)
        h_next, chance = weighed(through(model.transition, h, action), seen)
        return h_next, (h, h_next, chance)

    def backward(later: Array, step: tuple[Array, ...]) -> tuple[Array, tuple[Array, ...]]:
        action, first, seen, _ = step
        earlier = through(reverse, later * seen, action)
        return jnp.where(first, 1, earlier / earlier.sum()), (later, earlier)

    def passes(window: tuple) -> tuple[Array, ...]:
        return *scan(forward, prior, window)[1], *scan(backward, prior, window, reverse=True)[1]

    windows = steps.action, steps.first, seen, begun
    h, h_next, chance, later, earlier = map_windows(passes)(windows)
    scale = (weight / (h_next * later).sum(-1))[..., None]
    posterior, scale = h_next * later * scale, scale / chance[..., None]
    taken = steps.action.reshape(1, -1) == jnp.arange(actions, dtype=jnp.int32)[:, None]
    left = jnp.where(taken[None], h.reshape(-1, units).T[:, None], 0).reshape(units * actions, -1)
    moves = (left @ (later * seen * scale).reshape(-1, units)).reshape(reverse.shape)
    began = jnp.where(steps.first[..., None], h * earlier * scale, 0)
    emitted = _counted(jnp.zeros_like(model.emission), steps.action, steps.symbols, posterior)
    if resets:
        emitted = _counted(emitted, reset, steps.start, began)
    return Model(moves * model.transition, emitted, began.sum((0, 1))), jnp.log(chance) + log_scale


def _counted(counts: Array, action: Array, symbols: Array, posterior: Array) -> Array:
    return counts.at[action[..., None], symbols].add(posterior[..., None, :])
