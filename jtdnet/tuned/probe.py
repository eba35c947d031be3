"""Finding out whether this JAX still does what `xla.py` relies on."""

import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jtdnet.tuned import compiling, xla

NEWEST_TESTED = 0, 12, 1
TRIAL = "from jtdnet.tuned import probe; probe.trial()"


def check(trusting: bool) -> None:
    """Raises if the tuned path cannot be used."""
    # XLA reports some faults by aborting, so a release that we have not seen goes first in a child.
    if not trusting and jax.__version_info__ > NEWEST_TESTED:
        child = subprocess.run([sys.executable, "-c", TRIAL], capture_output=True, timeout=600)
        if child.returncode:
            raise RuntimeError(f"a trial in another process ended with code {child.returncode}")
    program = jax.jit(_halvings, compiler_options=compiling.OPTIONS).lower(np.ones(2, np.float32))
    if xla.ONE_KERNEL not in program.as_text() or " call(" not in (
        program.compile().as_text() or ""
    ):
        raise RuntimeError(f"the attribute {xla.ONE_KERNEL} has no effect")


def _halvings(start: Array) -> Array:
    halve = xla.apart(lambda x: x / 2)
    return xla.one_kernel(lambda x: jax.lax.fori_loop(0, 3, lambda _, x: halve(x), x), start)


def trial() -> None:
    """Each layout of the tuned path against the plain one, through the public functions."""
    import os

    import jtdnet as jt

    os.environ["JTDNET_TUNED"] = "1"
    world = jt.random_walk()
    learner = jt.td(jt.tree(world.space, 2))
    keys = jax.random.split(jax.random.key(0), 16)

    def errors(tuned: bool) -> Array:
        def one(key: Array) -> Array:
            return jt.run(world, learner, key, steps=20, alpha=0.5, tuned=tuned).empirical_rmse

        return jax.jit(lambda keys: jnp.append(jax.vmap(one)(keys), one(keys[0])))(keys)

    np.testing.assert_allclose(errors(True), errors(False), atol=1e-5)
