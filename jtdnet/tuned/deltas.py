"""The deltas of `bptt` for a window, node by node, so that each is one long vector."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jtdnet.common.arrays import PyTree, pairwise_sum, scan, take
from jtdnet.learners.bptt import BPTT
from jtdnet.learners.parts.episodes import unless_terminal
from jtdnet.network.answers import forget
from jtdnet.network.questions import LinearQuestion
from jtdnet.network.space import Experience
from jtdnet.tuned import xla


def deltas(learner: BPTT, y: Array, later: Experience, lam: Array) -> Array:
    """`[n, steps x streams]`, for predictions `[steps + 1, streams, n]` and the steps between."""
    question = learner.question
    if isinstance(question, LinearQuestion) and all(
        parent < node for node, row in enumerate(question.parents) for parent in row
    ):
        return _node_by_node(question, y, later, lam)
    lam = jnp.broadcast_to(lam, (learner.truncation, 1))

    def of_stream(y: Array, later: Experience) -> Array:
        return learner.deltas(y[:-1], y[1:], later, lam)

    if learner.streams == 1:
        return xla.one_kernel(of_stream, *jax.tree.map(lambda x: x[:, 0], (y, later))).T
    return by_node(jax.vmap(of_stream, 1, 1)(y, later))


def by_node(rows: Array) -> Array:
    """With the steps and the streams as one last axis."""
    return rows.reshape(-1, *rows.shape[2:]).T


def _node_by_node(question: LinearQuestion, y: Array, later: Experience, lam: Array) -> Array:
    """Where parents come first, a node's deltas for the whole window are one long vector."""
    _, streams, nodes = y.shape
    sources = np.zeros(question.weights.shape[::-1], np.int32)
    for node, terms in enumerate(question.sources):
        sources[node, : len(terms)] = terms
    y, later = jax.tree.map(by_node, (y, later))
    observations = len(later.observation)

    def loop(y: Array, later: Experience, lam: Array, rows: PyTree) -> Array:
        def step(values: Array, row: PyTree) -> tuple[Array, Array]:
            node, sources, weights, conditions = row
            own = take(y, node)
            z = pairwise_sum(w * take(values, k) for w, k in zip(weights, sources, strict=True))
            c = pairwise_sum(jnp.where(later.action == a, c, 0) for a, c in enumerate(conditions))
            delta = xla.apart(forget)(c * (z - own[:-streams]), later)
            owed = xla.apart(lambda delta: jnp.pad(delta[streams:], (0, streams)))(delta)
            value = unless_terminal(own[streams:] + lam * owed, later)
            return lax.dynamic_update_index_in_dim(values, value, observations + node, 0), delta

        return scan(step, jnp.pad(later.observation, [(0, nodes), (0, 0)]), rows)[1]

    rows = jnp.arange(nodes, dtype=jnp.int32), sources, question.weights.T, question.conditions.T
    return xla.one_kernel(loop, y, later, lam, rows)
