"""What the rules that move an answer network's weights at every step share.

`td.py` spells the whole step out. The others differ from it only in the change of weights.
"""

import chex
from jax import Array

from jtdnet.common.arrays import PyTree
from jtdnet.learners.parts.base import Learner, LearnerState
from jtdnet.learners.parts.episodes import held, unless_terminal
from jtdnet.learners.parts.off_policy import nothing_seen
from jtdnet.learners.parts.optimizers import Transformation, default_alpha, init_optimizer
from jtdnet.network.answers import Answer, forget
from jtdnet.network.space import Experience


class OnlineRule(Learner):
    answer: Answer
    optimizer: Transformation

    @property
    def hyperparameters(self) -> dict[str, float | None]:
        return {"alpha": default_alpha(self.optimizer)}

    @property
    def bounded(self) -> bool:
        return self.answer.bounded

    def init(self, key: Array, start_state: Array | None = None) -> PyTree:
        w, x, y = self.answer.init(self.question, key, start_state)
        state = LearnerState(w, x, y, init_optimizer(self.optimizer, w), self.no_memory(w, x, y))
        return state._replace(seen=nothing_seen(self.question))

    def no_memory(self, w: PyTree, x: PyTree, y: Array) -> PyTree:
        """What the rule keeps of earlier steps, before there are any."""
        return ()

    def condition(self, experience: Experience, y: Array) -> Array:
        return held(self.question, experience, y)

    def until_target(
        self, state: LearnerState, experience: Experience
    ) -> tuple[Array, Array, PyTree, Array]:
        """y, c, the next x and z: equation (8) up to the change of weights."""
        y = forget(state.y, experience)
        c = self.condition(experience, y)
        x_next = self.answer.encode(self.question, state.x, experience, y)
        y_tilde = unless_terminal(self.answer.predict(state.weights, x_next), experience)
        z = self.question.target(experience.observation, y_tilde)
        chex.assert_equal_shape([y, c, y_tilde, z])
        return y, c, x_next, z
