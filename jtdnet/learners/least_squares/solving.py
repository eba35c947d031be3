"""The weights that the sums call for: two regressions for each node, and its guesses' shares."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jtdnet.common.arrays import take
from jtdnet.learners.least_squares.regression import best_shares, ridge
from jtdnet.network.questions import LinearQuestion
from jtdnet.network.roots import Roots

# Stored states go on under these numbers, so another value needs a setting of its own.
OWN_PRIORS, JOINT_PRIORS = (1.0, 50.0), (0.1, 200.0)  # in steps; a guess for each
LEAST_FADING = 1e-3  # a step, so that a discount of 1 has a horizon too
# Before so many horizons and so many steps a feature, a fit's targets are mostly its own guesses.
READY_HORIZONS, READY_STEPS = 5, 4

Kinds = tuple[tuple[int, ...], ...]
"""Groups of nodes with the same conditions and discount, which share a matrix to invert."""


class PerFit(NamedTuple):
    """One array for each of the three fits. The last axis is over nodes."""

    own: Array
    joint: Array
    shares: Array


def kinds_of(question: LinearQuestion, roots: Roots) -> Kinds:
    kinds: dict[tuple, list[int]] = {}
    for node, key in enumerate(zip(roots.discounts, *np.asarray(question.conditions), strict=True)):
        kinds.setdefault(key, []).append(node)
    return tuple(map(tuple, kinds.values()))


def node_horizons(roots: Roots) -> Array:
    """Returns that overlap tell less than as many separate steps would, by this factor."""
    return 1 / jnp.maximum(1 - jnp.abs(jnp.asarray(roots.discounts, float)), LEAST_FADING)


def best_weights(
    question: LinearQuestion,
    roots: Roots,
    kinds: Kinds,
    grams: PerFit,
    products: PerFit,
    shares: Array,
) -> PerFit:
    """All kinds and priors go through each fit together, so that it is compiled once."""
    conditions, horizon = jnp.asarray(question.conditions, float), node_horizons(roots)
    table = np.array([np.resize(nodes, max(map(len, kinds))) for nodes in kinds])
    kind, place = np.divmod(np.unique(table, return_index=True)[1], table.shape[1])
    own, joint = (jnp.tensordot(conditions[:, table[:, 0]].T, gram, 1) for gram in grams[:2])

    own = take(own.reshape(-1, *own.shape[2:]), kind * own.shape[1] + roots.columns)
    # The level is always free: the further ahead, the more surely it returns to its mean.
    priors = np.where(np.arange(len(products.own)) == 0, 1, np.array(OWN_PRIORS)[:, None])
    own = jax.vmap(
        lambda p: ridge(own, products.own.T[..., None], jnp.outer(horizon, p), own[:, 1, 1:2])
    )(jnp.asarray(priors, float))

    def of_kind(gram: Array, b: Array, horizon: Array) -> Array:
        return jax.vmap(lambda p: ridge(gram, b, p[None] * horizon))(jnp.array(JOINT_PRIORS))

    joint = jax.vmap(of_kind, (0, 1, 0))(joint, products.joint[:, table], horizon[table[:, 0]])

    seen = conditions.T @ grams.joint[:, -1, -1]
    ready = [seen > READY_HORIZONS * horizon + READY_STEPS * len(b) for b in products[:2]]
    allowed = [seen > horizon] * 2 + ready[:1] * len(OWN_PRIORS) + ready[1:] * len(JOINT_PRIORS)
    allowed += [jnp.array(roots.chances)] * (len(shares) - len(allowed))  # the advice, if any
    shares = best_shares(grams.shares, products.shares, shares, jnp.stack(allowed))
    return PerFit(own[..., 0].mT, joint[kind, :, :, place].T, shares)
