"""TD(lambda) for any linear question network, z = P o + Q y~, loops included.

Node i keeps a trace e(i, j), shaped like its weights, for each node j that its target leads to:

    e[t](i, i) = c[t](i) (lambda sum_l e[t-1](i, l) Q(l, i) + dy[t](i)/dw)
    e[t](i, j) = c[t](j)  lambda sum_l e[t-1](i, l) Q(l, j)

and row i of the weights changes by

    w[t+1] - w[t] = alpha sum_j (z[t] - y[t])(j) e[t](i, j)

The rest is in the order of td.py. On a chain or tree this is the rule of traces.py.
"""

import chex
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jtdnet.common.arrays import pytree
from jtdnet.learners.parts.base import Hyperparameters, Info, LearnerState, checked
from jtdnet.learners.parts.episodes import begun
from jtdnet.learners.parts.online import OnlineRule
from jtdnet.learners.parts.optimizers import Transformation, squared, update
from jtdnet.network.answers import Features, LinearAnswer
from jtdnet.network.graph import reachable
from jtdnet.network.questions import LinearQuestion
from jtdnet.network.space import Experience


@pytree
class PairTraces(OnlineRule):
    question: LinearQuestion
    answer: LinearAnswer
    optimizer: Transformation

    @property
    def hyperparameters(self) -> dict[str, float | None]:
        return super().hyperparameters | {"lam": None}

    def no_memory(self, w: Array, x: Features, y: Array) -> Array:
        return jnp.zeros((len(reachable(self.question)), *w.shape))

    @checked
    def step(
        self, state: LearnerState, experience: Experience, hyperparameters: Hyperparameters
    ) -> tuple[LearnerState, Info]:
        question, answer = self.question, self.answer
        state, experience = begun(question, answer, state, experience)
        w, x = state.weights, state.x
        y, c, x_next, z = self.until_target(state, experience)

        # e[j, ..., i, :] is the trace from node i to nodes[j, i], and nodes[0, i] is i itself.
        nodes, q = _links_among(question)
        e = hyperparameters["lam"] * jnp.einsum("l...im,lji->j...im", state.memory, q)
        e = e.at[0].set(answer.add_outer(e[0], x, answer.slope(y)))
        e = jnp.einsum("j...im,ji->j...im", e, c[nodes])
        chex.assert_shape(e, (len(nodes), *w.shape))

        def rule(base: Array, alpha: Array | float) -> Array:
            return base + alpha * jnp.einsum("j...im,ji->...im", e, (z - y)[nodes])

        alpha, loss = hyperparameters["alpha"], squared(z - y, c)
        w_next, optimizer = update(self, rule, alpha, state, experience, loss)
        y_next = answer.predict(w_next, x_next)
        return LearnerState(w_next, x_next, y_next, optimizer, e), Info(y_next, z - y, c)


def _links_among(question: LinearQuestion) -> tuple[np.ndarray, Array]:
    """The nodes that each node leads to, `[most, n]`, and Q among them, `[most, most, n]`."""
    reach = reachable(question)
    nodes, real = np.maximum(reach, 0), reach >= 0
    no_data = jnp.zeros(len(question.space.observations))
    q = jax.jacobian(question.target, argnums=1)(no_data, jnp.zeros(len(question)))
    return nodes, q[nodes[:, None], nodes[None]] * (real[:, None] & real[None]).astype(float)
