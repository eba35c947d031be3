"""The two fits that least-squares TD makes from its sums. Neither depends on any unit."""

import itertools

import jax
import jax.numpy as jnp
from jax import Array, lax

from jtdnet.common.linear_algebra import solve

JITTER = 1e3  # epsilons added to the diagonal, which keep a system positive definite
DAMPING = 1.001  # see `best_shares`


def ridge(gram: Array, products: Array, prior: Array, least: Array | float = 0) -> Array:
    """Solves `gram w = products`, as if each feature had also been seen to have no effect.

    `gram` is `[..., d, d]`, with at most one leading axis, and its corner counts the steps, since
    the last feature is a bias. `products` is `[..., d, targets]`, and `prior`, `[..., d]`, is for
    how many steps. A feature counts as having a sum of squares of at least `least`, so that one
    which has hardly moved gets little weight. One whose sums overflowed gets none.
    """
    diagonal = jnp.diagonal(gram, axis1=-2, axis2=-1)
    size = jnp.maximum(diagonal, least).at[..., -1].set(diagonal[..., -1])
    usable = (size > 0) & jnp.isfinite(size)
    unit = jnp.where(usable, lax.rsqrt(jnp.where(usable, size, 1)), 0)[..., None]
    gram, products = (jnp.where(jnp.isfinite(sums), sums, 0) for sums in (gram, products))
    rounding = JITTER * jnp.finfo(gram.dtype).eps
    extra = (prior / jnp.maximum(diagonal[..., -1:], 1) + rounding)[..., None]
    system = unit * gram * unit.mT + extra * jnp.broadcast_to(jnp.eye(gram.shape[-1]), gram.shape)
    solved = unit * _solve_definite(system, unit * products)
    return jnp.where(jnp.isfinite(solved), solved, 0)


def _solve_definite(system: Array, right: Array) -> Array:
    """Positive definite systems need no pivoting."""
    if system.ndim == 2:
        return solve(system, right, positive_definite=True)

    # Many small systems are quicker side by side than in turn.
    def eliminated(index: Array, both: Array) -> Array:
        row = both[index] / both[index, index][None]
        return (both - both[:, index][:, None] * row[None]).at[index].set(row)

    size, both = system.shape[-1], jnp.concatenate([system, right], -1).transpose(1, 2, 0)
    return lax.fori_loop(0, size, eliminated, both)[:, size:].transpose(2, 0, 1)


def best_shares(gram: Array, products: Array, shares: Array, allowed: Array) -> Array:
    """Moves `shares`, `[guesses, nodes]`, towards the mixture of least squared error.

    Each two guesses in turn trade weight as far as helps. The fixed order and a little damping keep
    rounding from deciding anything where guesses are alike.
    """

    def traded(shares: Array, pair: Array) -> tuple[Array, None]:
        i, j = pair
        way = (jax.nn.one_hot(i, len(shares)) - jax.nn.one_hot(j, len(shares)))[:, None]
        slope = ((gram[i] - gram[j]) * shares).sum(0) - products[i] + products[j]
        curvature = DAMPING * (gram[i, i] + gram[j, j]) - 2 * gram[i, j]
        far = -slope / jnp.where(allowed[i] & allowed[j] & (curvature > 0), curvature, jnp.inf)
        far = jnp.where(jnp.isfinite(far), far, 0)
        return shares + way * jnp.clip(far, -shares[i], shares[j])[None], None

    pairs = jnp.array(list(itertools.combinations(range(len(shares)), 2)), jnp.int32)
    return lax.scan(traded, shares, pairs)[0]
