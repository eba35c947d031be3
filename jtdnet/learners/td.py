"""The online TD rule of Sutton & Tanner (2004).

Each weight of node i changes by

    w[t+1] - w[t] = alpha (z[t] - y[t]) c[t] dy[t]/dw                                (7)

and the quantities are computed in the order

    y[t]  a[t]  c[t]  o[t+1]  x[t+1]  y~[t+1]  z[t]  W[t+1]  y[t+1]                  (8)

where y~ is the next prediction under the old weights. The paper has no episodes or gaps, and
without them `begun`, `forget` and `unless_terminal` change nothing; see episodes.py.
"""

import chex
from jax import Array

from jtdnet.common.arrays import PyTree, pytree
from jtdnet.learners.parts.base import Hyperparameters, Info, Learner, LearnerState, checked
from jtdnet.learners.parts.episodes import begun, held, unless_terminal
from jtdnet.learners.parts.online import OnlineRule
from jtdnet.learners.parts.optimizers import (
    Optimizer,
    Transformation,
    checked_optimizer,
    squared,
    update,
)
from jtdnet.network.answers import Answer, checked_answer, forget
from jtdnet.network.questions import Question, refuse_options
from jtdnet.network.space import Experience


@pytree
class TD(OnlineRule):
    question: Question
    answer: Answer
    optimizer: Transformation

    @checked
    def step(
        self, state: LearnerState, experience: Experience, hyperparameters: Hyperparameters
    ) -> tuple[LearnerState, Info]:
        question, answer = self.question, self.answer
        state, experience = begun(question, answer, state, experience)
        w, x = state.weights, state.x

        # Equation (8), from left to right.
        y = forget(state.y, experience)
        c = held(question, experience, y)  # (4), after the action
        o_next = experience.observation
        x_next = answer.encode(question, x, experience, y)  # (6)
        y_tilde = unless_terminal(answer.predict(w, x_next), experience)  # (3)
        z = question.target(o_next, y_tilde)  # (2)
        chex.assert_equal_shape([y, c, y_tilde, z])

        def rule(base: PyTree, alpha: Array | float) -> PyTree:
            """Equation (7): base + alpha (z - y) c dy/dw."""
            return answer.add_gradient(base, w, x, y, alpha * (z - y) * c)

        alpha, loss = hyperparameters["alpha"], squared(z - y, c)
        w_next, optimizer = update(self, rule, alpha, state, experience, loss)  # (7)
        y_next = answer.predict(w_next, x_next)  # (5)
        return LearnerState(w_next, x_next, y_next, optimizer, memory=()), Info(y_next, z - y, c)


def td(question: Question, answer: Answer | None = None, *, optimizer: Optimizer = None) -> Learner:
    """The TD network rule of Sutton & Tanner (2004), their equation (7).

        w[t+1] - w[t] = alpha (z[t] - y[t]) c[t] dy[t]/dw

    Args:
        question: Gives the targets z and the conditions c. It may not ask about options.
        answer: A linear or function answer network; `linear_answer()` by default.
        optimizer: An optax transformation or schedule. `alpha` then scales its updates, and is 1 by
            default.

    Returns:
        A `Learner` that takes `alpha`. Its state has `weights` and `y`.

    Example:
        With a bias alone, the prediction moves a fraction `alpha` of the way to its target.

        >>> answer = jt.linear_answer(["bias"], output="identity")
        >>> learner = jt.td(jt.chain(jt.ring().space, 1), answer)
        >>> state, step = learner.init(jax.random.key(0)), jax.jit(learner.step)
        >>> for _ in range(3):
        ...     state, info = step(state, jt.Experience(0, jnp.ones(1)), {"alpha": 0.5})
        ...     print(info.prediction)
        [0.]
        [0.5]
        [0.75]
    """
    refuse_options(question)
    answer = checked_answer(question, answer)
    return TD(question, answer, checked_optimizer(optimizer, question, answer))
