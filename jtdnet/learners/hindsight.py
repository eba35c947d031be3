"""The gradient of a belief network's one-step cross-entropy, by a forward and a backward pass.

It is the expected count, in hindsight, of each move and each emission. Written out, it takes one
product for a whole window where `jax.grad` would take one for each step.
"""

import jax
import jax.numpy as jnp
from jax import Array

from jtdnet.arrays import scan
from jtdnet.learners.store import Steps
from jtdnet.network.belief import Model, rows, weighed


def expected_counts(log: Model, steps: Steps, weight: Array, resets: bool) -> Model:
    """The derivative of the windows' log-likelihood by each entry of `log`.

    `steps` and `weight`, which is how much each step's counts matter, are `[time, windows]`. A
    window that begins within an episode starts from a uniform belief. Unless `resets`, no reset
    shows anything.
    """
    units, actions, _ = log.transition.shape
    transition = jnp.exp(log.transition)
    taken, first = jax.nn.one_hot(steps.action, actions, dtype=float), steps.first[..., None]

    seen = rows(log.emission, steps.action, steps.symbols).sum(-2)
    likelihood = jnp.exp(seen - seen.max(-1, keepdims=True))
    reset, begun = jnp.full_like(steps.action, actions), jnp.exp(log.start)[None, None]
    if resets:
        begun, _ = weighed(begun, rows(log.emission, reset, steps.start).sum(-2))
    begun = jnp.broadcast_to(begun, seen.shape)

    def through(matrices: Array, vectors: Array, taken: Array) -> Array:
        """Each window's vector times its own action's matrix, from `[units, actions * units]`."""
        products = (vectors @ matrices).reshape(-1, actions, units)
        return (products * taken[..., None]).sum(1)

    ahead = transition.reshape(units, -1)
    behind = transition.transpose(2, 1, 0).reshape(units, -1)

    def forward(h: Array, step: tuple[Array, ...]) -> tuple[Array, tuple[Array, Array]]:
        taken, first, begun, likelihood = step
        h = jnp.where(first, begun, h)
        joint = through(ahead, h, taken) * likelihood
        return _normalised(joint), (h, joint)

    def backward(later: Array, step: tuple[Array, ...]) -> tuple[Array, tuple[Array, Array]]:
        taken, first, likelihood = step
        earlier = through(behind, later * likelihood, taken)
        return jnp.where(first, 1, _normalised(earlier)), (later, earlier)

    uniform = jnp.full(seen.shape[1:], 1 / units, float)
    _, (h, joint) = scan(forward, uniform, (taken, first, begun, likelihood))
    _, (later, earlier) = scan(backward, uniform, (taken, first, likelihood), reverse=True)

    later *= weight[..., None] / (joint * later).sum(-1, keepdims=True)
    arrived = (taken[..., None] * (later * likelihood)[..., None, :]).reshape(-1, actions * units)
    moves = (h.reshape(-1, units).T @ arrived).reshape(transition.shape) * transition
    began = jnp.where(first, weight[..., None] * _normalised(h * earlier), 0)
    emitted = _added(jnp.zeros_like(log.emission), steps.action, steps.symbols, joint * later)
    if resets:
        emitted = _added(emitted, reset, steps.start, began)
    return Model(moves, emitted, began.sum((0, 1)))


def _added(counts: Array, action: Array, symbols: Array, posterior: Array) -> Array:
    return counts.at[action[..., None], symbols].add(posterior[..., None, :])


def _normalised(values: Array) -> Array:
    return values / values.sum(-1, keepdims=True)
