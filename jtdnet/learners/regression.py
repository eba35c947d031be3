"""The two fits that least-squares TD makes from its sums. Neither depends on any unit."""

import jax
import jax.numpy as jnp
from jax import Array, lax

ROUNDS = 8


def ridge(gram: Array, products: Array, prior: Array, least: Array | float = 0) -> Array:
    """Solves `gram w = products`, as if each feature had also been seen to have no effect.

    `gram` is `[..., d, d]` with a bias last, so that its corner counts the steps. `products` is
    `[..., d, targets]`, and `prior`, `[..., d]`, is for how many steps. A feature counts as having
    a sum of squares of at least `least`, so that one which has hardly moved gets little weight.
    """
    diagonal = jnp.diagonal(gram, axis1=-2, axis2=-1)
    size = jnp.maximum(diagonal, least).at[..., -1].set(diagonal[..., -1])
    unit = jnp.where(size > 0, lax.rsqrt(jnp.where(size > 0, size, 1)), 0)[..., None]
    rounding = 1e3 * jnp.finfo(gram.dtype).eps
    extra = (prior / jnp.maximum(diagonal[..., -1:], 1) + rounding)[..., None]
    system = unit * gram * unit.mT + extra * jnp.broadcast_to(jnp.eye(gram.shape[-1]), gram.shape)
    solved = unit * jax.scipy.linalg.cho_solve((jnp.linalg.cholesky(system), True), unit * products)
    return jnp.where(jnp.isfinite(solved), solved, 0)


def best_shares(gram: Array, products: Array, shares: Array, allowed: Array) -> Array:
    """Moves `shares`, `[guesses, nodes]`, towards the mixture of least squared error.

    Each round shifts weight from the worst guess in use to the best, as far as helps.
    """

    def improved(shares: Array, _: None) -> tuple[Array, None]:
        slope = (gram * shares[None]).sum(1) - products
        best = jax.nn.one_hot(jnp.where(allowed, slope, jnp.inf).argmin(0), len(slope), axis=0)
        worst = jax.nn.one_hot(jnp.where(shares > 0, slope, -jnp.inf).argmax(0), len(slope), axis=0)
        way = best - worst
        curvature = (way[:, None] * gram * way[None]).sum((0, 1))
        far = -(slope * way).sum(0) / jnp.where(curvature > 0, curvature, jnp.inf)
        most = (worst * shares).sum(0) * allowed.any(0).astype(float)
        return shares + way * jnp.clip(far, 0, most)[None], None

    return lax.scan(improved, shares, length=ROUNDS)[0]
