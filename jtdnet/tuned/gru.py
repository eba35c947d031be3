"""The GRU of `network/cells.py` over a window of steps, with its backward pass written out.

Only the recurrent product is left inside the loops. The input product, and each gradient of the
weights, is one product for the whole window. Arrays are `[steps, streams, ...]`.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jtdnet.common.arrays import PyTree, scan, take, varying_alike
from jtdnet.network.cells import GRU
from jtdnet.network.features import Sight
from jtdnet.network.questions import Question
from jtdnet.network.space import Experience
from jtdnet.tuned import gated, xla
from jtdnet.tuned.arithmetic import logistic


class Inputs(NamedTuple):
    x: Array
    products: Array
    """x times the input weights: for each step and stream, or for each value of a one-hot x."""
    row: Array | None
    """For a one-hot x, the position of its 1."""
    weight_set: Array
    first: Array


class Pass(NamedTuple):
    """What a forward pass leaves for the backward one."""

    h: Array
    """The state before each step, and after the last."""
    gates: Array
    """The reset gate and the update gate, side by side."""
    h_new: Array
    """The recurrent product's share of the candidate, before the reset gate."""
    candidate: Array


def inputs(cell: GRU, question: Question, w: PyTree, steps: Experience, history: Array) -> Inputs:
    parts = cell.answer.parts(question)
    hot = parts[0].hot if len(parts) == 1 else None

    def features(experience: Experience, history: Array) -> tuple[Array, Array | None]:
        sight = Sight(experience, jnp.zeros(len(question)), history)
        return jnp.concatenate([part.vector(sight) for part in parts]), hot(sight) if hot else None

    x, row = jax.vmap(jax.vmap(features))(steps, history)
    weight_set = steps.action if cell.gated else jnp.zeros_like(steps.action)
    products = w["input"] if hot else x @ w["input"]
    return Inputs(x, products, row, weight_set, jnp.asarray(steps.first))


def read(cell: GRU, w: PyTree, h: Array) -> Array:
    sigma = logistic if cell.answer.output == "logistic" else cell.answer.sigma
    return sigma(h @ w["output"] + w["output_bias"][None, None])


def blank_pass(h: Array) -> Pass:
    blank = jnp.zeros_like(h[1:])
    return Pass(h, jnp.tile(blank, 2), blank, blank)


def forward(w: PyTree, inputs: Inputs, known: Pass, start: Array, stop: Array | int) -> Pass:
    """`known`, with the steps from `start` up to `stop` computed anew."""
    _, streams, units = known.h.shape

    def loop(times: Callable, inputs: Inputs, known: Pass, start: Array, stop: Array) -> Pass:
        def step(t: Array, known: Pass) -> Pass:
            h, weight_set, first = (take(a, t) for a in (known.h, inputs.weight_set, inputs.first))
            x = take(inputs.products, t if inputs.row is None else take(inputs.row, t))
            h = xla.apart(jnp.where)(first[:, None], jnp.zeros((), h.dtype), h)
            product = times(h, weight_set)
            gates = logistic(x[:, :-units] + product[:, :-units])
            h_new = product[:, -units:]
            candidate = jnp.tanh(x[:, -units:] + gates[:, :units] * h_new)
            h = h + gates[:, units:] * (candidate - h)
            return Pass(
                _put(known.h, h, t + 1),
                _put(known.gates, gates, t),
                _put(known.h_new, h_new, t),
                _put(known.candidate, candidate, t),
            )

        return lax.fori_loop(start, stop, step, varying_alike(known, (inputs, known, start)))

    sets = w["recurrent"].reshape(-1, units, 3 * units)
    return gated.loop_with(loop, sets, streams, inputs, known, start, jnp.int32(stop))


def backward(w: PyTree, inputs: Inputs, known: Pass, d_s: Array) -> PyTree:
    """The gradient of the weights, from that of s after each step but the last: `[n, rows]`."""
    steps, (_, streams, units) = len(known.gates) - 1, known.h.shape

    def loop(times: Callable, direct: Array, inputs: Inputs, known: Pass) -> PyTree:
        def step(later: Array, t: Array) -> tuple[Array, PyTree]:
            h, gates, h_new, candidate = (take(rows, t) for rows in known)
            first, (reset, update) = take(inputs.first, t)[:, None], jnp.split(gates, 2, -1)
            h, d_h = jnp.where(first, 0, h), later + take(direct, t)
            d_new = d_h * update * (1 - candidate**2)
            d_reset = d_new * h_new * reset * (1 - reset)
            d_update = d_h * (candidate - h) * update * (1 - update)
            thirds = xla.apart(lambda *thirds: thirds)(d_reset, d_update, d_new * reset)
            d_product = jnp.concatenate(thirds, -1)
            earlier = d_h * (1 - update) + times(d_product, take(inputs.weight_set, t))
            return jnp.where(first, 0, earlier), (d_product, d_new)

        order = jnp.arange(steps, dtype=jnp.int32)
        return scan(step, jnp.zeros_like(direct[0]), order, reverse=True)[1]

    sets = w["recurrent"].reshape(-1, units, 3 * units)
    direct = (d_s.T @ w["output"].T).reshape(steps, streams, units)
    rows = gated.loop_with(loop, sets, streams, direct, inputs, known, transposed=True)
    h = jnp.where(inputs.first[..., None], 0, known.h[:-1])
    h, d_product, d_new, after, x, chosen = jax.tree.map(
        lambda rows: rows[:steps].reshape(steps * streams, *rows.shape[2:]),
        (h, *rows, known.h[1:], inputs.x, inputs.weight_set),
    )
    return {
        "input": jnp.concatenate([(x.T @ d_product)[:, :-units], x.T @ d_new], 1),
        "recurrent": gated.summed_outer(h, d_product, chosen, len(sets)),
        "output": lax.optimization_barrier(d_s @ after).T,
        "output_bias": d_s.sum(1),
    }


def _put(rows: Array, row: Array, t: Array) -> Array:
    return lax.dynamic_update_index_in_dim(rows, row, t, 0, allow_negative_indices=False)
