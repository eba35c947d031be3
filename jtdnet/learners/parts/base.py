"""What every learner has in common."""

import abc
import functools
from collections.abc import Callable, Mapping
from typing import Any, ClassVar, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jtdnet.common import checks, printing
from jtdnet.common.arrays import PyTree, is_traced
from jtdnet.common.checks import InputError
from jtdnet.learners.parts.off_policy import with_previous
from jtdnet.network.intake import checked_step
from jtdnet.network.questions import Question
from jtdnet.network.space import Experience

Hyperparameters = Mapping[str, Any]
Step = TypeVar("Step", bound=Callable[..., Any])
NOT_ENDED: Any = np.False_
_SHOWN = "rule", "truncation", "interval", "streams", "memory", "off_policy"


class Info(NamedTuple):
    """What a step reports. Each field is `[nodes]`, after an axis of streams if there are several.

    Attributes:
        prediction: y after learning from the step.
        error: z - y, for the prediction made before the step.
        condition: c, how far each node was held to its target.
    """

    prediction: Array
    error: Array
    condition: Array


class Learner(abc.ABC):
    """A learning rule, as made by `td`, `td_lambda`, `bptt` and the others.

    `init` and `step` are pure functions, and a state is a pytree of stable shape and dtype, so they
    work under `jit`, `vmap`, `scan` and `grad`.

    Attributes:
        question: The question network that it learns to answer.
        hyperparameters: The numbers that `step` takes, with their defaults.

    Example:
        >>> learner = jt.td(jt.chain(jt.ring().space, 1))
        >>> state = learner.init(jax.random.key(0))
        >>> seen = jt.Experience(action=0, observation=jnp.ones(1))
        >>> state, info = jax.jit(learner.step)(state, seen, {"alpha": 0.5})
        >>> info.error.tolist(), info.prediction.tolist()
        ([1.0], [0.5])
    """

    question: Question
    step_sizes: ClassVar[tuple[str, ...]] = ("alpha",)
    """The hyperparameters that may not be negative."""

    def __repr__(self) -> str:
        numbers = (n if v is None else f"{n}={v:g}" for n, v in self.hyperparameters.items())
        shown = printing.settings(self, *_SHOWN)
        answer = getattr(self, "answer", getattr(self, "cell", None))
        return printing.lines(
            f"{type(self).__name__} learner{' with ' * bool(shown)}{', '.join(shown)}",
            f"question: {printing.named('node', self.question.names)}",
            f"answer: {answer!r}" if answer is not None else "",
            f"takes: {', '.join(numbers) or 'no numbers'}",
        )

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
    def init(self, key: Array, start_state: Array | None = None) -> PyTree:
        """The state before the first step. The feature "state" needs the world's `start_state`."""

    @abc.abstractmethod
    def step(
        self, state: PyTree, experience: Experience, hyperparameters: Hyperparameters
    ) -> tuple[PyTree, Info]:
        """Learns from one step's experience. A hyperparameter with a default may be left out."""


class LearnerState(NamedTuple):
    weights: PyTree
    x: PyTree
    y: Array
    optimizer: PyTree
    memory: PyTree
    """What the rule keeps of earlier steps, such as traces."""
    ended: Array = NOT_ENDED
    """Whether the last step was a true end."""
    seen: Array | None = None
    """The last observation, if a target policy needs it."""


def empty_window(example: PyTree, length: int) -> PyTree:
    return jax.tree.map(lambda leaf: jnp.zeros((length, *leaf.shape), leaf.dtype), example)


def checked(step: Step) -> Step:
    """The door of a rule's `step`, which carries a true end and the observation to the next."""

    @functools.wraps(step)
    def door(
        self: Learner, state: PyTree, experience: Experience, hyperparameters: Hyperparameters
    ) -> tuple[PyTree, Info]:
        experience, numbers = checked_inputs(self, state, experience, hyperparameters)
        if self.question.off_policy:
            experience = with_previous(experience, state.seen)
        state, info = step(self, state, after_end(experience, state.ended), numbers)
        if self.question.off_policy:
            state = state._replace(seen=experience.observation)
        return state._replace(ended=ending(experience)), info

    return door  # type: ignore[return-value]


def after_end(experience: Experience, ended: Array) -> Experience:
    """Marks what follows a true end as `first`. Steps without any episodes stay without."""
    if experience.first is not None:
        return experience._replace(first=experience.first | ended)
    episodic = experience.terminal is not None or experience.start is not None
    if not episodic and (is_traced(ended) or not np.any(ended)):
        return experience
    return experience._replace(first=jnp.asarray(ended))


def ending(experience: Experience) -> Array:
    if experience.terminal is None:
        return jnp.zeros(experience.action.shape, bool)
    return experience.terminal


def checked_inputs(
    learner: Learner, state: PyTree, experience: Experience, given: Hyperparameters
) -> tuple[Experience, dict[str, Array]]:
    """A step's arguments, checked and in the dtypes that a rule computes in."""
    if not hasattr(state, "y"):
        raise InputError("the state must come from this learner's `init` or `step`")
    checks.shaped("state.y", state.y, (*learner.stream_shape, len(learner.question)))
    experience = checked_step(learner.question.space, experience, learner.stream_shape)
    values = with_defaults(learner, given)
    return experience, {name: jnp.asarray(values[name], float) for name in learner.hyperparameters}


def with_defaults(learner: Learner, given: Hyperparameters) -> dict[str, Any]:
    """`given`, with a default for each number that it lacks."""
    if not isinstance(given, Mapping):
        raise InputError(f"hyperparameters must be a dict such as {{'alpha': 0.1}}, not {given!r}")
    for name in given:
        checks.position("hyperparameter", name, list(learner.hyperparameters))
    values = {**learner.hyperparameters, **given}
    for name in learner.hyperparameters:
        _check_number(name, values[name])
        if np.shape(values[name]) not in ((), (1,), (len(learner.question),)):
            raise InputError(f"{name} must be one number; use jax.vmap or run_many to try several")
    return values


def checked_hyperparameters(learner: Learner, given: Hyperparameters) -> dict[str, Any]:
    """Every number that the learner takes, defaults included, each within its range."""
    values = with_defaults(learner, given)
    for name, value in values.items():
        if np.ndim(value) != 0:
            raise InputError(f"{name} must be one number; use jax.vmap or run_many to try several")
        if is_traced(value):
            continue
        if not np.isfinite(value):
            raise InputError(f"{name} must be a finite number, not {value!r}")
        if name in learner.step_sizes and not 0 <= value <= 1e30:
            raise InputError(f"{name} must be 0 or more, and at most 1e30, not {value}")
        if name == "lam":
            checks.fraction("lambda", float(value))
    return values


def _check_number(name: str, value: Any) -> None:
    if value is None:
        raise InputError(f"this learner needs a value for {name}")
    if not is_traced(value) and np.asarray(value).dtype.kind not in "iuf":
        raise InputError(f"{name} must be a finite number, not {value!r}")
