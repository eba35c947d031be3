"""A learner made of the user's own functions."""

from collections.abc import Callable, Mapping

import jax.numpy as jnp
from jax import Array

from jtdnet.common import checks
from jtdnet.common.arrays import PyTree, pytree, static
from jtdnet.learners.parts.base import Hyperparameters, Info, Learner, with_defaults
from jtdnet.network.intake import checked_step
from jtdnet.network.questions import Question
from jtdnet.network.space import Experience


@pytree
class CustomLearner(Learner):
    question: Question
    init_function: Callable[[Array], PyTree] = static()
    step_function: Callable[..., tuple[PyTree, Info]] = static()
    defaults: tuple[tuple[str, float | None], ...] = static()

    @property
    def hyperparameters(self) -> dict[str, float | None]:
        return dict(self.defaults)

    def init(self, key: Array, start_state: Array | None = None) -> PyTree:
        return self.init_function(key)

    def step(
        self, state: PyTree, experience: Experience, hyperparameters: Hyperparameters
    ) -> tuple[PyTree, Info]:
        experience = checked_step(self.question.space, experience, self.stream_shape)
        state, info = self.step_function(state, experience, with_defaults(self, hyperparameters))
        fields = {}
        for name, values in zip(Info._fields, info, strict=True):  # a plain tuple will do
            checks.shaped(f"the learner's Info.{name}", values, (len(self.question),))
            fields[name] = jnp.asarray(values, float)
        return state, Info(**fields)


def custom_learner(
    question: Question,
    init: Callable[[Array], PyTree],
    step: Callable[[PyTree, Experience, Hyperparameters], tuple[PyTree, Info]],
    hyperparameters: Mapping[str, float | None] | None = None,
) -> Learner:
    """A learner from your own functions, which runs and sweeps like any other.

    Args:
        question: The question network that it answers.
        init: `init(key) -> state`, where the state is any pytree.
        step: `step(state, experience, hyperparameters) -> (state, Info)`. The state keeps its
            shapes and dtypes, and each field of the `Info` is `[nodes]`.
        hyperparameters: The names of the numbers that `step` takes, each with its default or None;
            `{"alpha": None}` by default.

    Returns:
        A `Learner`.

    Example:
        >>> def step(y, experience, numbers):
        ...     error = experience.observation - y
        ...     y = y + numbers["alpha"] * error
        ...     return y, jt.Info(y, error, jnp.ones(1))
        >>> mean = jt.custom_learner(jt.chain(jt.ring().space, 1), lambda key: jnp.zeros(1), step)
        >>> y, info = mean.step(jnp.zeros(1), jt.Experience(0, jnp.ones(1)), {"alpha": 0.25})
        >>> y.tolist()
        [0.25]
    """
    defaults = {"alpha": None} if hyperparameters is None else hyperparameters
    return CustomLearner(question, init, step, tuple(defaults.items()))
