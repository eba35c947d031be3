"""How a rule's change reaches the weights: directly, or through an optax optimizer."""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeAlias

import chex
import jax
import jax.numpy as jnp
import optax
from jax import Array
from jax.tree_util import Partial

from jtdnet.common import printing
from jtdnet.common.arrays import PyTree, select
from jtdnet.common.checks import InputError
from jtdnet.learners.parts.episodes import idle_nodes
from jtdnet.network.answers import LinearAnswer
from jtdnet.network.questions import Question
from jtdnet.network.space import Experience

Optimizer: TypeAlias = optax.GradientTransformation | Callable[[Any], Any] | None
Transformation: TypeAlias = optax.GradientTransformation | None
Rule: TypeAlias = Callable[[PyTree, Array | float], PyTree]
"""`rule(w, alpha)` is `w` plus `alpha` times a step's change of weights."""


def checked_optimizer(optimizer: Optimizer, question: Question, network: Any) -> Transformation:
    """An optax transformation or schedule as a pytree, once it has taken a trial update."""
    if optimizer is None:
        return None
    transformation = _transformation(optimizer)
    weights = jax.eval_shape(lambda: network.weights(question, jax.random.key(0)))

    def trial(transformation: optax.GradientTransformation, w: PyTree) -> PyTree:
        state = _Tried(w, transformation.init(w))
        return descend(w, jnp.ones(()), transformation, state, jnp.ones(()))

    try:
        state = jax.eval_shape(transformation.init, weights)
        if isinstance(state, optax.LookaheadState):
            wrappers = Partial(_init_lookahead, transformation), Partial(_lookahead, transformation)
            transformation = optax.GradientTransformation(*wrappers)
        jax.eval_shape(trial, transformation, weights)
    except Exception as error:  # optax checks little, and fails in any way
        reason = printing.line(error)
        if "value_fn" in reason or "'grad'" in reason:
            reason = (
                "it evaluates a loss at other weights, as a line search does, and a TD update is "
                "not the gradient of any fixed loss"
            )
        raise InputError(f"this optimizer cannot take TD updates: {reason}") from error
    return transformation


def _transformation(optimizer: Any) -> optax.GradientTransformation:
    if isinstance(optimizer, optax.MultiSteps):
        optimizer = optax.GradientTransformationExtraArgs(optimizer.init, optimizer.update)
    if callable(optimizer):
        if not _is_schedule(optimizer):
            name = getattr(optimizer, "__name__", "optimizer")
            raise InputError(
                f"{name} is not a schedule from a count to a number; "
                f"if it makes an optimizer, call it, as in {name}(1.0)"
            )
        optimizer = optax.sgd(optimizer)
    if not isinstance(optimizer, optax.GradientTransformation):
        raise InputError(
            f"optimizer must be an optax transformation or schedule, not {optimizer!r}"
        )
    kind = optax.GradientTransformationExtraArgs
    kind = kind if isinstance(optimizer, kind) else optax.GradientTransformation
    return kind(_partial(optimizer.init), _partial(optimizer.update))


def _is_schedule(function: Callable) -> bool:
    try:
        return getattr(jax.eval_shape(function, jnp.int32(0)), "shape", None) == ()
    except Exception:
        return False


class _Tried(NamedTuple):
    weights: PyTree
    optimizer: PyTree


def _init_lookahead(inner: optax.GradientTransformation, weights: PyTree) -> PyTree:
    """The network answers with the fast weights, and the optimizer's state keeps the slow ones."""
    return inner.init(optax.LookaheadParams(weights, weights)), weights


def _lookahead(
    inner: optax.GradientTransformation, gradient: PyTree, state: PyTree, weights: PyTree
) -> tuple[PyTree, PyTree]:
    inner_state, slow = state
    changes, inner_state = inner.update(gradient, inner_state, optax.LookaheadParams(weights, slow))
    return changes.fast, (inner_state, optax.apply_updates(slow, changes.slow))


def squared(error: Array, c: Array) -> Array:
    """The `value` that some optimizers ask for: half the squared error, weighted by c."""
    return (c * error**2).sum() / 2


def default_alpha(optimizer: Optimizer) -> float | None:
    """An optimizer has a step size of its own, so alpha is optional beside one."""
    return None if optimizer is None else 1.0


def init_optimizer(optimizer: Transformation, weights: PyTree) -> PyTree:
    return () if optimizer is None else optimizer.init(weights)


def update(
    learner: Any, rule: Rule, alpha: Array, state: PyTree, experience: Experience, value: Array
) -> tuple[PyTree, PyTree]:
    """The next `state.weights` and `state.optimizer`.

    With no optimizer the rule adds straight to the weights, so that a gated network touches only
    one weight set. An optimizer is given minus the rule's change as its gradient.
    """
    if learner.optimizer is None:
        return rule(state.weights, alpha), state.optimizer
    gradient = rule(jax.tree.map(jnp.zeros_like, state.weights), -1.0)
    moved = descend(gradient, alpha, learner.optimizer, state, value)
    idle = idle_nodes(learner.question, experience)
    return unless_resting(moved, state, gradient, idle, isinstance(learner.answer, LinearAnswer))


def descend(
    gradient: PyTree,
    alpha: Array,
    optimizer: optax.GradientTransformation,
    state: PyTree,
    value: Array,
) -> tuple[PyTree, PyTree]:
    """The next `state.weights` and `state.optimizer`. Alpha scales the optimizer's update."""
    chex.assert_trees_all_equal_shapes(gradient, state.weights)
    extras = (
        {"value": value} if isinstance(optimizer, optax.GradientTransformationExtraArgs) else {}
    )
    changes, optimizer_state = optimizer.update(gradient, state.optimizer, state.weights, **extras)
    optimizer_state = jax.tree.map(  # some start in float32 whatever the precision
        lambda new, old: jnp.asarray(new, jnp.result_type(old)), optimizer_state, state.optimizer
    )
    scaled = jax.tree.map(lambda change: alpha.astype(change.dtype) * change, changes)
    return optax.apply_updates(state.weights, scaled), optimizer_state


def unless_resting(
    moved: tuple[PyTree, PyTree], state: PyTree, gradient: PyTree, idle: Array | None, by_row: bool
) -> tuple[PyTree, PyTree]:
    """Keeps momentum from moving what an episode's start or a gap left with nothing to learn.

    `idle` is `[..., nodes]`, over the steps that the gradient is from. An idle node's weights rest,
    and so does what the optimizer keeps for them. They are its row, or where nodes share weights,
    those without a gradient. If no weight has one, the optimizer's counts rest too.
    """
    if idle is None:
        return moved
    nodes, zero = idle.reshape(-1, idle.shape[-1]).all(0), jax.tree.map(lambda g: g == 0, gradient)
    if by_row:
        rows = nodes & zero.all(-1).reshape(-1, len(nodes)).all(0)
        resting = jnp.broadcast_to(rows[:, None], zero.shape)
    else:
        resting = jax.tree.map(lambda entries: entries & nodes.any(), zero)

    def like_weights(tree: PyTree) -> bool:
        return _shapes(tree) == _shapes(gradient)

    def kept(new: PyTree, old: PyTree) -> PyTree:
        return jax.tree.map(jnp.where, resting, old, new) if like_weights(new) else new

    before = state.weights, state.optimizer
    nothing = idle.any() & jnp.stack([entries.all() for entries in jax.tree.leaves(zero)]).all()
    return select(nothing, before, jax.tree.map(kept, moved, before, is_leaf=like_weights))


def _shapes(tree: PyTree) -> tuple:
    return jax.tree.structure(tree), [jnp.shape(leaf) for leaf in jax.tree.leaves(tree)]


def _partial(function: Callable) -> Partial:
    return function if isinstance(function, Partial) else Partial(function)
