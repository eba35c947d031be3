"""What every learner has in common."""

import abc
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array
from jax.tree_util import Partial

from jtdnet import checks
from jtdnet.arrays import PyTree, is_traced, pytree, static
from jtdnet.checks import InputError
from jtdnet.network.answers import Answer, forget
from jtdnet.network.questions import Question
from jtdnet.space import Experience

Hyperparameters = Mapping[str, Any]
Optimizer: TypeAlias = optax.GradientTransformation | Callable[[Any], Any] | None


class Info(NamedTuple):
    """What a step reports, with a number for each node."""

    prediction: Array
    """y after learning from the step."""
    error: Array
    """z - y, for the prediction made before the step."""
    condition: Array


class Learner(abc.ABC):
    """`init` and `step` are pure functions, and a state is a pytree of stable shape."""

    question: Question

    @property
    def stream_shape(self) -> tuple[int, ...]:
        """The leading axes of one step's experience: `(streams,)` if several share the weights."""
        return ()

    @property
    def passes(self) -> float:
        """Roughly how often a step goes through the weights; sweeps pace themselves by it."""
        return 1

    @property
    def bounded(self) -> bool:
        """Whether the predictions are confined to [0, 1]."""
        return False

    def check_policy(self, policy: np.ndarray) -> None:  # noqa: B027
        """Raises if this learner cannot learn from a world with this policy."""

    @property
    @abc.abstractmethod
    def hyperparameters(self) -> dict[str, float | None]:
        """The numbers that `step` takes, with their defaults; None where there is no default."""

    @abc.abstractmethod
    def init(self, key: Array, start_state: Array | None = None) -> PyTree: ...

    @abc.abstractmethod
    def step(
        self, state: PyTree, experience: Experience, hyperparameters: Hyperparameters
    ) -> tuple[PyTree, Info]: ...


class LearnerState(NamedTuple):
    weights: PyTree
    x: PyTree
    y: Array
    optimizer: PyTree
    memory: PyTree
    """What the rule keeps of earlier steps, such as traces."""


class Step(NamedTuple):
    """All that is known when the weights change."""

    state: LearnerState
    experience: Experience
    hyperparameters: Hyperparameters
    c: Array
    error: Array


@pytree
class NetworkLearner(Learner):
    """Equation (8), in order. Each subclass says how the error changes the weights."""

    question: Question
    answer: Answer
    optimizer: optax.GradientTransformation | None

    @property
    def hyperparameters(self) -> dict[str, float | None]:
        return {"alpha": None if self.optimizer is None else 1.0}

    @property
    def bounded(self) -> bool:
        return self.answer.bounded

    def init(self, key: Array, start_state: Array | None = None) -> LearnerState:
        weights, x, y = self.answer.init(self.question, key, start_state)
        optimizer = () if self.optimizer is None else self.optimizer.init(weights)
        return LearnerState(weights, x, y, optimizer, self.empty_memory(weights, x))

    def step(
        self, state: LearnerState, experience: Experience, hyperparameters: Hyperparameters
    ) -> tuple[LearnerState, Info]:
        y = forget(state.y, experience)
        c = forget(self.condition(experience, y), experience)
        x_next = self.answer.encode(self.question, state.x, experience, y)
        y_tilde = self.answer.predict(state.weights, x_next)
        error = self.question.target(experience.observation, y_tilde) - y

        step, alpha = Step(state, experience, hyperparameters, c, error), hyperparameters["alpha"]
        if self.optimizer is None:
            weights, memory = self.add_update(state.weights, alpha, step)
            optimizer = state.optimizer
        else:
            zeros = jax.tree.map(jnp.zeros_like, state.weights)
            gradient, memory = self.add_update(zeros, -1.0, step)
            weights, optimizer = descend(self.optimizer, state, gradient, alpha)
        y_next = self.answer.predict(weights, x_next)
        return LearnerState(weights, x_next, y_next, optimizer, memory), Info(y_next, error, c)

    def condition(self, experience: Experience, y: Array) -> Array:
        return self.question.condition(experience.action, y)

    def empty_memory(self, weights: PyTree, x: PyTree) -> PyTree:
        return ()

    @abc.abstractmethod
    def add_update(self, base: PyTree, alpha: Array | float, step: Step) -> tuple[PyTree, PyTree]:
        """`base` plus `alpha` times the step's change of weights, and the next memory."""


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
        state, info = self.step_function(state, experience, hyperparameters)
        for name, values in zip(Info._fields, info, strict=True):
            checks.shaped(f"the learner's Info.{name}", values, (len(self.question),))
        return state, Info(*(jnp.asarray(values, float) for values in info))


def custom_learner(
    question: Question,
    init: Callable[[Array], PyTree],
    step: Callable[[PyTree, Experience, Hyperparameters], tuple[PyTree, Info]],
    hyperparameters: Mapping[str, float | None] | None = None,
) -> Learner:
    """Your own rule. `hyperparameters` names the numbers that `step` takes, with their defaults."""
    defaults = {"alpha": None} if hyperparameters is None else hyperparameters
    return CustomLearner(question, init, step, tuple(defaults.items()))


def as_optimizer(optimizer: Optimizer) -> optax.GradientTransformation | None:
    """An optax transformation or schedule, as a pytree."""
    if optimizer is None:
        return None
    if callable(optimizer):
        optimizer = optax.sgd(optimizer)
    if not isinstance(optimizer, optax.GradientTransformation):
        raise InputError(
            f"optimizer must be an optax transformation or schedule, not {optimizer!r}"
        )
    return optax.GradientTransformation(
        *(f if isinstance(f, Partial) else Partial(f) for f in optimizer)
    )


def descend(
    optimizer: optax.GradientTransformation, state: PyTree, gradient: PyTree, alpha: Array
) -> tuple[PyTree, PyTree]:
    """The next `state.weights` and `state.optimizer`. Alpha scales the optimizer's update."""
    updates, optimizer_state = optimizer.update(gradient, state.optimizer, state.weights)
    scaled = jax.tree.map(lambda update: alpha * update, updates)
    return optax.apply_updates(state.weights, scaled), optimizer_state


def empty_window(example: PyTree, length: int) -> PyTree:
    return jax.tree.map(lambda leaf: jnp.zeros((length, *leaf.shape), leaf.dtype), example)


def checked_hyperparameters(learner: Learner, given: Hyperparameters) -> dict[str, Any]:
    """Every number that the learner takes, defaults included."""
    for name in given:
        checks.position("hyperparameter", name, list(learner.hyperparameters))
    values = {**learner.hyperparameters, **given}
    for name, value in values.items():
        if value is None:
            raise InputError(f"this learner needs a value for {name}")
        if np.ndim(value) != 0:
            raise InputError(f"{name} must be one number; use jax.vmap to try several")
        if is_traced(value):
            continue
        if np.asarray(value).dtype.kind not in "iuf" or not np.isfinite(value):
            raise InputError(f"{name} must be a finite number, not {value!r}")
        if name == "alpha" and not 0 <= value <= 1e30:
            raise InputError(f"alpha must be 0 or more, and at most 1e30, not {value}")
        if name == "lam":
            checks.fraction("lambda", float(value))
    return values
