"""Exact general value functions on a finite world.

    v(s) = sum_a policy(a | s) sum_s' P(s' | s, a) (cumulant(o', v(s')) + discount(o') v(s'))

Newton's method solves this, which takes one step unless a cumulant bends its own value.
"""

import jax
import numpy as np
from jax import Array

from jtdnet.common.arrays import evaluated
from jtdnet.network.graph import components, fades
from jtdnet.network.gvfs import GVFQuestion
from jtdnet.worlds.finite import FiniteWorld
from jtdnet.worlds.situations import NoTruthError, Situations

MOST_NEWTON_STEPS = 30
EXACT, CLOSE = 1e-11, 1e-5  # relative; a function that insists on float32 reaches only the second
NEVER_FADES = "its discounts never end the sum, or its cumulant feeds back too strongly"
BENT = "its cumulant is not linear in predictions about a state that stays uncertain"


def gvf_values(
    world: FiniteWorld, question: GVFQuestion, situations: Situations, behaviour: np.ndarray
) -> tuple[np.ndarray, dict[int, str]]:
    """`[situations, n]`; and why some nodes have none. `behaviour` has each action's chances."""
    seen = np.asarray(world.codes)[situations.symbol]
    policies = evaluated(jax.vmap(question.policies), seen)
    policies = np.where(np.array(question.has_policy)[:, None], policies, behaviour[:, None])
    values = np.zeros((len(seen), len(question)))
    lacking: dict[int, str] = {}
    for group in components(question.outline()):
        moves = np.einsum("pga,apq->gpq", policies[:, group], situations.transition)
        try:
            values[:, group] = _solved(question, seen, values.copy(), group, moves)
        except NoTruthError as error:
            lacking |= dict.fromkeys(group, str(error))
    if world.hidden_noise:
        spread = np.random.default_rng(0).normal(size=values.shape) * (1 + abs(values))
        low, middle, high = (
            evaluated(_targets, question, seen, values + k * spread, spread)[0] for k in (-1, 0, 1)
        )
        straight = np.isclose(low + high, 2 * middle, CLOSE, CLOSE).all(0)
        lacking = dict.fromkeys(np.flatnonzero(~straight).tolist(), BENT) | lacking
    return values, lacking


def _solved(
    question: GVFQuestion, seen: np.ndarray, values: np.ndarray, group: list[int], moves: np.ndarray
) -> np.ndarray:
    directions = [np.ones_like(values) * (np.arange(len(question)) == node) for node in group]
    size = len(group) * len(seen)
    for _ in range(MOST_NEWTON_STEPS):
        z, slopes = zip(
            *(evaluated(_targets, question, seen, values, d) for d in directions), strict=True
        )
        residual = np.einsum("gpq,qg->gp", moves, z[0][:, group]) - values[:, group].T
        loop = np.einsum("gpq,hqg->gphq", moves, np.array(slopes)[..., group]).reshape(size, size)
        if not (np.isfinite(loop).all() and np.isfinite(residual).all() and fades(loop)):
            raise NoTruthError(NEVER_FADES)
        if (error := abs(residual).max() / (1 + abs(values[:, group]).max())) < EXACT:
            break
        change = np.linalg.solve(np.eye(size) - loop, residual.ravel())
        values[:, group] += change.reshape(residual.shape).T
    if error > CLOSE:
        raise NoTruthError(NEVER_FADES)
    return values[:, group]


@jax.jit
def _targets(question: GVFQuestion, seen: Array, values: Array, direction: Array) -> tuple:
    """z in each situation, and how it changes as the values move in that direction."""
    return jax.jvp(lambda y: jax.vmap(question.target)(seen, y), (values,), (direction,))
