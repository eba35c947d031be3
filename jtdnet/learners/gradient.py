"""Gradient TD networks: the GTD and TDC rules of Silver (2012).

The 2004 rule takes the last predictions as given, although they too depend on the weights theta.
These rules descend the projected Bellman error of the whole recurrent network,

    J = E[Phi^T C delta]^T  E[Phi^T C Phi]^-1  E[Phi^T C delta]

where delta = z - y, C holds the conditions, and row i of Phi is dy(i)/dtheta through all earlier
steps. A second vector w learns the last two factors, so that Phi w estimates delta:

    w     += beta Phi^T C (delta - Phi w)
    psi    = sum_i c(i) (delta - Phi w)(i) Hessian(y(i)) w
    theta += alpha (Phi^T C Phi w - (Q Phi~)^T C Phi w - psi)                        GTD
    theta += alpha (Phi^T C delta - (Q Phi~)^T C Phi w - psi)                        TDC

Once w has settled, either change is -alpha/2 dJ/dtheta on average. Phi and the Hessians times w are
carried forward by real-time recurrent learning, which is exact while theta and w stand still. The
order of a step is that of td.py, and episodes and gaps are as in episodes.py.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import chex
import jax
import jax.numpy as jnp
from jax import Array
from jax.flatten_util import ravel_pytree

from jtdnet.common.arrays import PyTree, pytree, select, static
from jtdnet.common.checks import InputError
from jtdnet.learners.parts.base import NOT_ENDED, Hyperparameters, Info, Learner, checked
from jtdnet.learners.parts.episodes import held, split_reset, unless_terminal
from jtdnet.learners.parts.off_policy import nothing_seen
from jtdnet.learners.parts.online import OnlineRule
from jtdnet.learners.parts.optimizers import (
    Optimizer,
    Transformation,
    checked_optimizer,
    init_optimizer,
    squared,
    update,
)
from jtdnet.network.answers import MAX_WEIGHTS, Answer, LinearAnswer, checked_answer, forget
from jtdnet.network.gvfs import GVFQuestion
from jtdnet.network.questions import Question, require_linear
from jtdnet.network.space import Experience

MAX_DERIVATIVES = MAX_WEIGHTS // 8  # a step holds several copies of each


class Carried(NamedTuple):
    """The predictions, their input, and their derivatives as `[nodes, weights]`."""

    x: PyTree
    y: Array
    phi: Array
    hessian_w: Array


class GradientState(NamedTuple):
    weights: PyTree
    w: Array
    carried: Carried
    optimizer: PyTree
    ended: Array = NOT_ENDED
    seen: Array | None = None

    @property
    def y(self) -> Array:
        return self.carried.y


@pytree
class GradientTD(OnlineRule):
    question: Question
    answer: Answer
    optimizer: Transformation
    rule: str = static()

    step_sizes = ("alpha", "beta")

    @property
    def hyperparameters(self) -> dict[str, float | None]:
        return super().hyperparameters | {"beta": None}

    @property
    def passes(self) -> float:
        return len(self.question)

    def init(self, key: Array, start_state: Array | None = None) -> GradientState:
        weights, x, y = self.answer.init(self.question, key, start_state)
        theta, unflatten = _raveled(weights)
        phi = jax.jacrev(lambda theta: self.answer.predict(unflatten(theta), x))(theta)
        carried = Carried(x, y, phi, jnp.zeros_like(phi))
        optimizer = init_optimizer(self.optimizer, weights)
        return GradientState(
            weights, jnp.zeros_like(theta), carried, optimizer, seen=nothing_seen(self.question)
        )

    @checked
    def step(
        self, state: GradientState, experience: Experience, hyperparameters: Hyperparameters
    ) -> tuple[GradientState, Info]:
        weights, w, now = state.weights, state.w, state.carried
        if experience.start is not None:
            seen, reset, experience = split_reset(experience)
            now = select(seen, self.advance(weights, w, now, reset), now)

        y, phi = forget(now.y, experience), now.phi
        c = held(self.question, experience, y)
        tilde = self.advance(weights, w, now, experience)
        z, q_transposed = jax.vjp(
            lambda y: self.question.target(experience.observation, unless_terminal(y, experience)),
            tilde.y,
        )
        delta, estimate = z - y, phi @ w
        chex.assert_equal_shape([y, c, delta, estimate])

        psi = (c * (delta - estimate)) @ now.hessian_w
        correction = q_transposed(c * estimate)[0] @ tilde.phi
        change = (c * (delta if self.rule == "TDC" else estimate)) @ phi - correction - psi
        w_next = w + hyperparameters["beta"] * (c * (delta - estimate)) @ phi

        def rule(base: PyTree, alpha: Array | float) -> PyTree:
            flat, unflatten = _raveled(base)
            return unflatten(flat + alpha * change)

        weights, optimizer = update(
            self, rule, hyperparameters["alpha"], state, experience, squared(delta, c)
        )
        after = self.advance(weights, w_next, now, experience)
        return GradientState(weights, w_next, after, optimizer), Info(after.y, delta, c)

    def advance(self, weights: PyTree, w: Array, now: Carried, experience: Experience) -> Carried:
        """The next predictions and their derivatives, by the chain rule through the last ones."""
        theta, unflatten = _raveled(weights)
        y, phi, hessian_w = (forget(part, experience) for part in (now.y, now.phi, now.hessian_w))

        def encode(y: Array) -> PyTree:
            return self.answer.encode(self.question, now.x, experience, y)

        def predict(theta: Array, y: Array) -> Array:
            return self.answer.predict(unflatten(theta), encode(y))

        def next_phi(theta: Array, y: Array, phi: Array) -> Array:
            by_theta, by_y = jax.jacrev(predict, (0, 1))(theta, y)
            return by_theta + by_y @ phi

        # The Hessians times w are how Phi changes as theta moves along w.
        derivatives = jax.jvp(next_phi, (theta, y, phi), (w, phi @ w, hessian_w))
        return Carried(encode(y), predict(theta, y), *derivatives)


def _raveled(weights: PyTree) -> tuple[Array, Callable[[Array], PyTree]]:
    """The weights as one vector in today's precision, and the way back to their own."""
    theta, unravel = ravel_pytree(jax.tree.map(lambda leaf: jnp.asarray(leaf, float), weights))
    return theta, lambda flat: jax.tree.map(
        lambda new, old: new.astype(jnp.result_type(old)), unravel(flat), weights
    )


def gtd(
    question: Question, answer: Answer | None = None, *, optimizer: Optimizer = None
) -> Learner:
    """The GTD network of Silver (2012), which descends the projected Bellman error.

        w     += beta Phi^T C (delta - Phi w)
        theta += alpha ((Phi - Q Phi~)^T C Phi w - psi)

    Phi is dy/dtheta through all earlier steps, delta is z - y, and psi is a term in the second
    derivatives of y. A step costs about `nodes ** 2 * weights` operations.

    Args:
        question: A linear question network without options, or GVFs.
        answer: A linear or function answer network; `linear_answer()` by default. Its output may
            not be clipped, and its loss is the squared error.
        optimizer: An optax transformation or schedule for theta. `alpha` then scales its updates,
            and is 1 by default.

    Returns:
        A `Learner` that takes `alpha` and `beta`. Its state has `weights` (theta), `w` and `y`.

    Example:
        >>> list(jt.gtd(jt.chain(jt.cycle().space, 6)).hyperparameters)
        ['alpha', 'beta']
    """
    return _checked("GTD", question, answer, optimizer)


def tdc(
    question: Question, answer: Answer | None = None, *, optimizer: Optimizer = None
) -> Learner:
    """The TDC network of Silver (2012): the TD update, corrected so that it follows a gradient.

        w     += beta Phi^T C (delta - Phi w)
        theta += alpha (Phi^T C delta - (Q Phi~)^T C Phi w - psi)

    The symbols and the cost are those of `gtd`, and so is the mean update once w has settled.

    Args:
        question: A linear question network without options, or GVFs.
        answer: A linear or function answer network; `linear_answer()` by default. Its output may
            not be clipped, and its loss is the squared error.
        optimizer: An optax transformation or schedule for theta. `alpha` then scales its updates,
            and is 1 by default.

    Returns:
        A `Learner` that takes `alpha` and `beta`. Its state has `weights` (theta), `w` and `y`.
    """
    return _checked("TDC", question, answer, optimizer)


def _checked(rule: str, question: Question, answer: Answer | None, optimizer: Optimizer) -> Learner:
    if not isinstance(question, GVFQuestion):
        require_linear(question, rule)
    network = checked_answer(question, answer)
    if isinstance(network, LinearAnswer) and (
        network.output == "clipped" or network.loss != "squared"
    ):
        raise InputError(
            f"{rule} follows the true gradient of a squared error, so it needs loss='squared', "
            "and output='logistic' or 'identity'"
        )
    weights = jax.eval_shape(lambda: network.weights(question, jax.random.key(0)))
    count = len(question) * sum(math.prod(leaf.shape) for leaf in jax.tree.leaves(weights))
    if count > MAX_DERIVATIVES:
        raise InputError(
            f"{rule} keeps nodes x weights = {count:,} derivatives, past the limit of "
            f"{MAX_DERIVATIVES:,}; use fewer nodes or features, or the learner bptt"
        )
    return GradientTD(question, network, checked_optimizer(optimizer, question, network), rule)
