"""How a rule's change reaches the weights: directly, or through an optax optimizer."""

from collections.abc import Callable
from typing import Any, TypeAlias

import chex
import jax
import jax.numpy as jnp
import optax
from jax import Array
from jax.tree_util import Partial

from jtdnet.arrays import PyTree
from jtdnet.checks import InputError

Optimizer: TypeAlias = optax.GradientTransformation | Callable[[Any], Any] | None
Transformation: TypeAlias = optax.GradientTransformation | None
Rule: TypeAlias = Callable[[PyTree, Array | float], PyTree]
"""`rule(w, alpha)` is `w` plus `alpha` times a step's change of weights."""


def as_optimizer(optimizer: Optimizer) -> Transformation:
    """An optax transformation or schedule, as a pytree."""
    if optimizer is None:
        return None
    if callable(optimizer):
        optimizer = optax.sgd(optimizer)
    if not isinstance(optimizer, optax.GradientTransformation):
        raise InputError(
            f"optimizer must be an optax transformation or schedule, not {optimizer!r}"
        )
    return optax.GradientTransformation(_partial(optimizer.init), _partial(optimizer.update))


def default_alpha(optimizer: Optimizer) -> float | None:
    """An optimizer has a step size of its own, so alpha is optional beside one."""
    return None if optimizer is None else 1.0


def init_optimizer(optimizer: Transformation, weights: PyTree) -> PyTree:
    return () if optimizer is None else optimizer.init(weights)


def update(
    rule: Rule, alpha: Array, optimizer: Transformation, state: PyTree
) -> tuple[PyTree, PyTree]:
    """The next `state.weights` and `state.optimizer`.

    With no optimizer the rule adds straight to the weights, so that a gated network touches only
    one weight set. An optimizer is given minus the rule's change as its gradient.
    """
    if optimizer is None:
        return rule(state.weights, alpha), state.optimizer
    gradient = rule(jax.tree.map(jnp.zeros_like, state.weights), -1.0)
    return descend(gradient, alpha, optimizer, state)


def descend(
    gradient: PyTree, alpha: Array, optimizer: optax.GradientTransformation, state: PyTree
) -> tuple[PyTree, PyTree]:
    """The next `state.weights` and `state.optimizer`. Alpha scales the optimizer's update."""
    chex.assert_trees_all_equal_shapes(gradient, state.weights)
    changes, optimizer_state = optimizer.update(gradient, state.optimizer, state.weights)
    scaled = jax.tree.map(lambda change: alpha.astype(change.dtype) * change, changes)
    return optax.apply_updates(state.weights, scaled), optimizer_state


def _partial(function: Callable) -> Partial:
    return function if isinstance(function, Partial) else Partial(function)
