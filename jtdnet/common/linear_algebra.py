"""Solving linear systems, one matrix at a time however deep the `vmap`.

LAPACK takes a batch on XLA's threads. On jax 0.10.2, two large batches in one program each wait for
those threads, and neither ever ends.
"""

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_batching import sequential_vmap


def solve(system: Array, right: Array, positive_definite: bool = False) -> Array:
    """x, such that `system @ x == right`."""
    method = _by_cholesky if positive_definite else _by_pivoting
    return lax.custom_linear_solve(
        lambda x: system @ x,
        jnp.asarray(right, float),
        lambda _, b: method(system, b),
        lambda _, b: method(system.T, b),
    )


@sequential_vmap
def _by_cholesky(system: Array, right: Array) -> Array:
    return jax.scipy.linalg.cho_solve((jnp.linalg.cholesky(system), True), right)


@sequential_vmap
def _by_pivoting(system: Array, right: Array) -> Array:
    return jnp.linalg.solve(system, right)


@jax.custom_jvp
def pseudo_inverse(symmetric: Array) -> Array:
    return sequential_vmap(lambda matrix: jnp.linalg.pinv(matrix, hermitian=True))(symmetric)


@pseudo_inverse.defjvp
def _derivative(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    """At constant rank. JAX cannot take `grad` through a rule for `vmap`."""
    (matrix,), (change,) = primals, tangents
    inverse = pseudo_inverse(matrix)
    outside = inverse @ inverse @ change @ (jnp.eye(len(matrix)) - matrix @ inverse)
    return inverse, outside + outside.T - inverse @ change @ inverse
