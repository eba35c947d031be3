"""The online TD rule of Sutton & Tanner (2004)."""

from jax import Array

from jtdnet.arrays import PyTree, pytree
from jtdnet.learners.base import Learner, NetworkLearner, Optimizer, Step, as_optimizer
from jtdnet.network.answers import Answer, checked_answer
from jtdnet.network.questions import Question, refuse_options


@pytree
class TD(NetworkLearner):
    def add_update(self, base: PyTree, alpha: Array | float, step: Step) -> tuple[PyTree, PyTree]:
        """Equation (7)."""
        weights, x, y = step.state[:3]
        return self.answer.add_gradient(base, weights, x, y, alpha * step.error * step.c), ()


def td(question: Question, answer: Answer | None = None, *, optimizer: Optimizer = None) -> Learner:
    """The 2004 rule. It takes `alpha`, which is optional beside an optax `optimizer`."""
    refuse_options(question)
    return TD(question, checked_answer(question, answer), as_optimizer(optimizer))
